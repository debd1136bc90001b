"""Under tensor parallelism, every rank's attention gives the results of an all-local cache.

EMA_TEST_RANKS lists placements: the borrower's devices by rank, a colon, and the lender's.
The broker pairs them by the node's own topology.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ema_deviceplugin.gpus import NodeGpus
from ema_lab.conformance.attention import Engine, expect_all_local_results
from ema_lab.conformance.caches import lenders_shape, open_cache
from ema_lab.conformance.kit import Kit
from ema_lab.conformance.lender import overwrite
from ema_lab.conformance.node import Node
from ema_lab.conformance.suite import Suite, expect, wait_for

CHECKS = Suite()
_PLACEMENTS = os.environ.get("EMA_TEST_RANKS", "0,1:2,3 0,1:2 0:2,3").split()
_BLOCKS, _KEPT = 91, 6


class _Lender:
    """It has blocks of its own in use throughout."""

    def __init__(self, kit: Kit, socket: str, sides: list[int]) -> None:
        self._kit, self._sides = kit, sides
        shape = lenders_shape(kit, sides[0], _BLOCKS)
        self.cache = open_cache(kit, sides, **shape, socket=socket, name="lender", role="lend")
        expect(self.cache.reserve("kept", _KEPT), "an empty cache has no room")
        self.overwrite("kept", 7, was=0)

    def overwrite(self, sequence: str, value: float, was: float) -> None:
        is_intact = overwrite(self._kit, self._sides, self.cache, sequence, value, was)
        expect(is_intact, f"the lender's {sequence!r} blocks hold other values than {was}")

    def try_to_take_all(self) -> bool:
        self.cache.rebalance(waiting_tokens=_BLOCKS - _KEPT)
        return self.cache.reserve("rest", _BLOCKS - _KEPT)


@contextmanager
def _borrowing(kit: Kit, placement: str) -> Iterator[tuple[Engine, _Lender]]:
    """When the body has ended, the engine finishes and its results are compared."""
    borrowers, lenders = ([int(n) for n in each.split(",")] for each in placement.split(":"))
    kit.spread(1 + max(borrowers + lenders))
    with Node(NodeGpus().route_afresh) as node:
        lender = _Lender(kit, node.socket, lenders)
        engine = Engine(kit, node.socket, borrowers)

        def is_paired() -> bool:
            member = node.members().get("borrower")
            expect(not (member and member.unpaired), f"no pair: {member and member.unpaired}")
            return bool(member and member.status.peers)

        with lender.cache, engine.cache:
            wait_for("the broker to pair them", is_paired)
            engine.wait_for_offers(1)
            engine.step_until_borrowing()
            yield engine, lender
            results = engine.finish()
    expect_all_local_results(kit, borrowers, results)


@CHECKS.add(placement=_PLACEMENTS)
def results_equal_all_local_through_a_reclaim(kit: Kit, placement: str) -> None:
    with _borrowing(kit, placement) as (engine, lender):

        def is_reclaimed() -> bool:
            engine.step(advance=False)
            return lender.try_to_take_all()

        wait_for("the reclaim", is_reclaimed)
        lender.overwrite("rest", torch.nan, was=0)
        engine.finish()
        expect(engine.num_preempted, "the reclaim took nothing from the borrower")
        lender.overwrite("kept", 0, was=7)


@CHECKS.add(placement=_PLACEMENTS)
def results_equal_all_local_when_borrowed_blocks_move_home(kit: Kit, placement: str) -> None:
    """The lender goes, and the sequences that ended first have left room."""
    with _borrowing(kit, placement) as (engine, lender):
        moved_bytes = engine.runtime.status().moved_bytes
        engine.end(5)
        lender.cache.close()

        def is_unmapped() -> bool:
            engine.step(only=())
            return not engine.cache.usage().peers

        wait_for("the lender to be unmapped", is_unmapped)
        expect(engine.runtime.status().moved_bytes > moved_bytes, "no block was moved")
