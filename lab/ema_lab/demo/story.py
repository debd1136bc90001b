"""The demo's three acts."""

import asyncio
from dataclasses import dataclass

from ema_lab.demo.display import Display
from ema_lab.lab import Lab
from ema_lab.load import run_load


@dataclass(frozen=True)
class Outcome:
    device: str
    alone_tokens_per_s: float
    shared_tokens_per_s: float
    borrowed_bytes: int
    reclaimed_bytes: int
    reclaim_s: float
    tokens_identical: bool


async def tell(lab: Lab, display: Display) -> Outcome:
    display.announce("Starting a broker and two vLLM servers (about a minute)")
    busy = lab.start_engine("busy", 0, lab.scenario.own_blocks, ema=[])
    neighbour = lab.start_engine("neighbour", 1, lab.scenario.own_blocks, ema=[])
    await lab.wait_until_serving(busy, neighbour)
    await lab.wait_until_paired(busy, neighbour)
    load = lab.scenario.burst()

    async with display.following():
        await lab.change_spec({"maxExpansion": 1})
        await asyncio.gather(*(run_load(e.url, lab.scenario.warm_up()) for e in (busy, neighbour)))
        display.announce(
            f"1. Borrowing is off. 'busy' gets {len(load)} requests, too many for its cache"
        )
        alone = await run_load(busy.url, load)
        display.announce(f"   {alone.tokens_per_s:.0f} tokens/s")

        await lab.change_spec({})
        display.announce("2. Borrowing is on. The same requests, while 'neighbour' is idle")
        shared = await run_load(busy.url, load)
        borrowed_bytes = display.peak_borrowed_bytes
        display.announce(f"   {shared.tokens_per_s:.0f} tokens/s")

        display.announce("3. The same again, but 'neighbour' wakes up and needs its memory")
        await lab.wait_until_repaid(neighbour)
        running = asyncio.create_task(run_load(busy.url, load))
        lent_bytes = await lab.wait_until_streaming(busy, neighbour, unless=running)
        interrupted, woken = await asyncio.gather(running, run_load(neighbour.url, load))
        lender = await lab.settled_status(neighbour)

    return Outcome(
        device=lab.device,
        alone_tokens_per_s=alone.tokens_per_s,
        shared_tokens_per_s=shared.tokens_per_s,
        borrowed_bytes=borrowed_bytes,
        reclaimed_bytes=lent_bytes if lender.reclaims else 0,
        reclaim_s=lender.reclaim_s / max(1, lender.reclaims),
        tokens_identical=alone.outputs == shared.outputs == interrupted.outputs == woken.outputs,
    )
