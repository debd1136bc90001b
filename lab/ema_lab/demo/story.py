"""The demo's two acts: a borrower against stock vLLM, and then a lender that wakes."""

import asyncio
import statistics
from dataclasses import dataclass
from functools import partial

from ema_lab.bench.figures import in_turn
from ema_lab.bench.turns import Contender, run_in_turns
from ema_lab.counters import STEP_LOG_ARGUMENTS, STEP_LOG_ENVIRONMENT
from ema_lab.demo.counts import Counts, Totals, count_between, read_totals
from ema_lab.demo.display import Display
from ema_lab.lab import Engine, Lab
from ema_lab.load import Request, Run, run_load
from ema_lab.scenario import BLOCK_TOKENS

ROUNDS = 2  # the fewest that show how noisy the speed is


@dataclass(frozen=True)
class Outcome:
    device: str
    dtype: str
    stock: Counts
    ema: Counts
    alone_tokens_per_s: float  # stock's
    shared_tokens_per_s: float
    speed_ratios: list[float]  # of EMA over stock, in each round
    borrowed_bytes: int
    reclaimed_bytes: int
    reclaim_s: float
    tokens_identical: bool


async def tell(lab: Lab, display: Display) -> Outcome:
    display.announce("Starting two vLLM servers with EMA, and a stock one to compare (a minute)")
    num_blocks = lab.scenario.own_blocks // 2  # half the benchmark's, for half the work
    load = lab.scenario.growing_burst(2 * num_blocks)
    stock, busy, neighbour = await _start_engines(lab, num_blocks, load)

    async with display.following():
        display.announce(
            f"1. Stock and 'busy' each get {len(load)} requests that grow to twice their cache"
        )
        await lab.wait_until_repaid(neighbour)  # for the warm-up
        before = await _read_totals(lab, stock, busy)
        rounds = [await _race(stock, busy, load, round_, display) for round_ in range(ROUNDS)]
        after = await _read_totals(lab, stock, busy)
        borrowed_bytes = display.peak_borrowed_bytes

        display.announce("2. The same again, but 'neighbour' wakes up and needs its memory")
        await lab.wait_until_repaid(neighbour)
        running = asyncio.create_task(run_load(busy.url, load))
        lent_bytes = await lab.wait_until_streaming(busy, neighbour, unless=running)
        waking = run_load(neighbour.url, lab.scenario.growing_burst(num_blocks))
        interrupted, woken = await asyncio.gather(running, waking)
        lender = await lab.settled_status(neighbour)

    alone, shared = zip(*rounds, strict=True)
    expected = alone[0].outputs
    return Outcome(
        device=lab.device,
        dtype=lab.dtype,
        stock=count_between(before[0], after[0], load, ROUNDS),
        ema=count_between(before[1], after[1], load, ROUNDS),
        alone_tokens_per_s=statistics.harmonic_mean([run.tokens_per_s for run in alone]),
        shared_tokens_per_s=statistics.harmonic_mean([run.tokens_per_s for run in shared]),
        speed_ratios=[round(theirs.seconds / ours.seconds, 3) for theirs, ours in rounds],
        borrowed_bytes=borrowed_bytes,
        reclaimed_bytes=lent_bytes if lender.reclaims else 0,
        reclaim_s=lender.reclaim_s / max(1, lender.reclaims),
        tokens_identical=all(
            run.outputs == expected[: len(run.outputs)] for run in (*shared, interrupted, woken)
        ),
    )


async def _start_engines(
    lab: Lab, num_blocks: int, load: list[Request]
) -> tuple[Engine, Engine, Engine]:
    """All three have the same flags. Stock and the borrower take turns on one device."""
    start = partial(
        lab.start_engine,
        num_blocks=num_blocks,
        vllm=(*STEP_LOG_ARGUMENTS, "--max-model-len", str(num_blocks * BLOCK_TOKENS // 3)),
        environment=STEP_LOG_ENVIRONMENT,
    )
    # It makes the borrower borrow, so that no timed run is the first to do so.
    warm_up = [Request(request.prompt, 8) for request in load]
    engines = start("stock", 0, ema=None), start("busy", 0, ema=[]), start("neighbour", 1, ema=[])
    with lab.sharing_cores(*engines):
        await lab.wait_until_serving(*engines)
        await lab.wait_until_paired(*engines[1:])
        await asyncio.gather(*(run_load(e.url, warm_up) for e in engines[:2]))
    return engines


async def _race(
    stock: Engine, busy: Engine, load: list[Request], round_: int, display: Display
) -> tuple[Run, Run]:
    """Run the load on both in short turns, so that whatever slows the machine slows both."""
    contenders = [
        Contender([engine.process], partial(run_load, engine.url, load, None))
        for engine in (stock, busy)
    ]
    runs = await run_in_turns(in_turn(round_, *contenders))
    alone, shared = (runs[contender] for contender in contenders)
    display.announce(
        f"   Round {round_ + 1} of {ROUNDS}: stock took {alone.seconds:.1f} s, "
        f"and 'busy' {shared.seconds:.1f} s"
    )
    return alone, shared


async def _read_totals(lab: Lab, stock: Engine, busy: Engine) -> tuple[Totals, Totals]:
    pauses = (await lab.settled_status(busy)).pauses
    return await read_totals(stock), await read_totals(busy, pauses)
