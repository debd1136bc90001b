"""A lender in a process of its own.

Given a number on standard input, it takes so many blocks back, says so, and holds them until the
next line. It then answers whether it was shown any of the borrower's data, fills the blocks with
NaN, and lets them go again.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial

import torch

from ema_lab.conformance.caches import Cache, forward, lenders_shape, open_cache
from ema_lab.conformance.kit import KITS, Kit

BLOCKS = 39
READY, TAKEN, CLEAN, DIRTY = "ready", "taken", "clean", "dirty"


def overwrite(
    kit: Kit, sides: Sequence[int], cache: Cache, sequence: str, value: float, was: float
) -> bool:
    """Fill a sequence's blocks on every rank, and return whether they held only `was`.

    NaN passes for zero, since a lender leaves it in blocks that may not have been lent since.
    """
    blocks, wrong = cache.block_table(sequence), []

    def kernel(layer_blocks: list[torch.Tensor]) -> None:
        for block in layer_blocks:
            wrong.append((block.nan_to_num() != was).any())
            block.fill_(value)

    def work(rank: int, layers: Iterator[torch.Tensor]) -> None:
        for layer in layers:
            kit.launch(sides[rank], partial(kernel, [layer[block] for block in blocks]))
        kit.finish(sides[rank])

    forward(cache, {sequence: range(len(blocks))}, work)
    return not any(wrong)


def main(kit_name: str, socket: str, side: int) -> None:
    kit = KITS[kit_name]()
    shape = lenders_shape(kit, side, BLOCKS)
    with open_cache(
        kit, [side], **shape, socket=socket, name=f"lender-{side}", role="lend"
    ) as cache:
        print(READY, flush=True)
        for count in map(int, sys.stdin):
            while not cache.reserve("mine", count):
                cache.rebalance(waiting_tokens=count)
                time.sleep(0.002)
            print(TAKEN, flush=True)
            sys.stdin.readline()
            is_clean = overwrite(kit, [side], cache, "mine", torch.nan, was=0)
            cache.free("mine")
            cache.rebalance()
            print(CLEAN if is_clean else DIRTY, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
