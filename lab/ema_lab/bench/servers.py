"""The five servers that the benchmark compares."""

import asyncio
from typing import NamedTuple

from ema_cli.progress import say
from ema_lab.lab import Engine, Lab
from ema_lab.load import run_load


class Servers(NamedTuple):
    """The first three take turns on one device, and the lenders on the other."""

    static: Engine
    borrower: Engine
    double: Engine
    lender: Engine
    stock_lender: Engine


async def start_servers(lab: Lab) -> Servers:
    def start(name: str, device: int, caches: int, ema: list[str] | None) -> Engine:
        blocks = caches * lab.scenario.own_blocks
        return lab.start_engine(
            name, device, blocks, ema=ema, vllm=["--enable-prompt-tokens-details"]
        )

    say("Starting five vLLM servers (a few minutes)")
    # A server that starts first gets other physical pages than a later one, and another speed.
    servers = Servers(
        static=start("static", 0, 1, ema=None),
        borrower=start("borrower", 0, 1, ema=[]),
        double=start("double", 0, 2, ema=None),
        lender=start("lender", 1, 1, ema=[]),
        stock_lender=start("stock-lender", 1, 1, ema=None),
    )
    with lab.sharing_cores(*servers):
        await lab.wait_until_serving(*servers)
        await lab.wait_until_paired(servers.borrower, servers.lender)
        for group in servers[:3], servers[3:]:  # so that the borrower finds its lender idle
            await asyncio.gather(*(run_load(e.url, lab.scenario.warm_up()) for e in group))
    return servers
