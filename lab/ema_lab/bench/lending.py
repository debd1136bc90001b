"""What lending costs the lender, while it is busy and when it wakes."""

import asyncio
from contextlib import suppress
from functools import partial

from ema_cli.errors import Failure
from ema_lab.bench.figures import in_turn, percentile
from ema_lab.bench.servers import Servers
from ema_lab.bench.sweep import Point
from ema_lab.bench.turns import Contender, run_in_turns
from ema_lab.clock import Clock
from ema_lab.lab import Engine, Lab
from ema_lab.load import Run, run_load
from ema_lab.scenario import Scenario

_LIGHT_LOAD = 1 / 3  # which leaves about half of a cache to lend
_HEAD_START_S = 0.2  # the lender is busy first, so that its run times no wake-up


def light_point(scenario: Scenario, round_: int) -> Point:
    return Point.of(scenario, _LIGHT_LOAD, round_, num_requests=None)


async def measure_lender(
    lab: Lab, servers: Servers, own: Point, neighbours: Point, turn: int
) -> dict[str, float]:
    """Each lender runs beside an overloaded neighbour, which competes for the memory bus."""

    async def overload(neighbour: Engine, clock: Clock) -> None:
        await clock.sleep(_HEAD_START_S)
        while True:
            await neighbours.run(neighbour, clock)

    async def run_beside(lender: Engine, neighbour: Engine, clock: Clock) -> Run:
        overloading = asyncio.create_task(overload(neighbour, clock))
        try:
            return await own.run(lender, clock)
        finally:
            overloading.cancel()  # vLLM aborts requests whose client has gone
            with suppress(asyncio.CancelledError):
                await overloading

    await lab.wait_until_repaid(servers.lender)
    pairs = ((servers.lender, servers.borrower), (servers.stock_lender, servers.static))
    lender, stock = (
        Contender([one.process, other.process], partial(run_beside, one, other))
        for one, other in pairs
    )
    runs = await run_in_turns(in_turn(turn, lender, stock))
    return {
        "lender_vs_static": runs[stock].seconds / runs[lender].seconds,
        "lent_bytes_while_busy": lab.status(servers.lender).lent_bytes,
    }


async def measure_reclaim(lab: Lab, servers: Servers, expected: Run) -> dict[str, float]:
    """The lender wakes while its memory is in use, and grows until it needs all of it.

    `expected` is what stock answers to the burst that both get.
    """
    borrower, lender, scenario = servers.borrower, servers.lender, lab.scenario
    await lab.wait_until_repaid(lender)
    before = await lab.settled_status(borrower), await lab.settled_status(lender)
    borrowing = asyncio.create_task(run_load(borrower.url, scenario.burst()))
    await lab.wait_until_streaming(borrower, lender, unless=borrowing)
    waking = run_load(lender.url, scenario.burst(scenario.clients_at(1)))
    runs = await asyncio.gather(borrowing, waking)
    after = await lab.settled_status(borrower), await lab.settled_status(lender)
    counts = zip(before[0].reclaim_steps, after[0].reclaim_steps, strict=True)
    steps = [step for step, (old, new) in enumerate(counts) for _ in range(new - old)]
    if not steps:
        raise Failure("the lender recalled nothing")
    reclaim_s = after[1].reclaim_s - before[1].reclaim_s
    return {
        "reclaim_steps_p99": percentile(steps, 0.99),
        "reclaim_mean_s": reclaim_s / (after[1].reclaims - before[1].reclaims),
        "recalls": len(steps),
        "wrong_runs": sum(run.outputs != expected.outputs[: len(run.outputs)] for run in runs),
    }
