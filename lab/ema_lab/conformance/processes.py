"""Real attention over KV that lives in other processes, which reclaim it or die."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ema_lab.conformance.attention import Engine, expect_all_local_results
from ema_lab.conformance.kit import Kit
from ema_lab.conformance.lender import BLOCKS, CLEAN, TAKEN
from ema_lab.conformance.node import Node, Process
from ema_lab.conformance.suite import Suite, Unavailable, expect, expect_equal, wait_for
from ema_node.lend.lender import DEATH_GRACE_S

SHARING, KILLED_BORROWER, KILLED_LENDER = Suite(), Suite(), Suite()
_SPECS = {
    "default": {},
    "SlabMajor": {"layout": "SlabMajor"},
    "LayerMajor": {"layout": "LayerMajor"},
    "OnDemand": {"prefetch": "OnDemand"},
}
_BUSY_S = 8 * DEATH_GRACE_S


@contextmanager
def _borrowing_from_both(kit: Kit, node: Node) -> Iterator[Engine]:
    engine = Engine(kit, node.socket)
    with engine.cache:
        engine.wait_for_offers(2)
        engine.step_until_borrowing()
        peers = engine.runtime.status().peers
        expect(all(peer.borrowed_bytes for peer in peers), f"only one stream copies: {peers}")
        yield engine


def _reclaim(
    lenders: list[Process],
    count: int,
    hold_s: float = 0,
    meanwhile: Callable[[], None] = lambda: None,
) -> bool:
    """Have all hold so many blocks at once, and return whether none then found a borrower's KV."""
    for lender in lenders:
        lender.tell(count)
    for lender in lenders:
        expect_equal(lender.answer(meanwhile), TAKEN)
    time.sleep(hold_s)
    for lender in lenders:
        lender.tell("look")
    return {lender.answer(meanwhile) for lender in lenders} == {CLEAN}


@SHARING.add(spec=list(_SPECS))
def results_equal_all_local_through_a_reclaim(kit: Kit, node: Node, spec: str) -> None:
    node.set_spec(_SPECS[spec])
    lenders = node.lenders(kit)
    with _borrowing_from_both(kit, node) as engine:
        is_clean = _reclaim(lenders, BLOCKS - 4, meanwhile=lambda: engine.step(advance=False))
        expect(is_clean, "a lender found the borrower's KV in reclaimed memory")
        results = engine.finish()
    expect_all_local_results(kit, [0], results)
    expect(engine.num_preempted, "the reclaim took nothing from the borrower")


@KILLED_BORROWER.add()
def a_killed_borrower_leaves_nothing_in_its_slabs(kit: Kit, node: Node) -> str | None:
    """If its queued work ran on, its write-backs would land long after the slabs were zeroed."""
    node.set_spec({})
    lenders, busy_s = node.lenders(kit), _BUSY_S if kit.queues_work else 0
    borrower = node.start("borrower", kit, busy_s)
    left_s = float(borrower.answer()) - time.monotonic()
    borrower.kill()
    expect(
        _reclaim(lenders, BLOCKS, hold_s=1.5 * busy_s),
        f"a killed borrower's KV was in its lender's memory after the {DEATH_GRACE_S} s of grace",
    )
    if not busy_s:
        return None
    if left_s < 3 * DEATH_GRACE_S:
        raise Unavailable("the host did not run far enough ahead of the GPU to tell")
    return f"write-backs that waited behind {left_s:.1f} s of work never arrived"


@KILLED_LENDER.add()
def a_killed_lenders_slabs_move_to_another_and_are_unmapped(kit: Kit, node: Node) -> None:
    node.set_spec({})
    lenders = node.lenders(kit)
    with _borrowing_from_both(kit, node) as engine:
        moved_bytes = engine.runtime.status().moved_bytes
        lenders[1].kill()

        def is_unmapped() -> bool:
            engine.step(advance=False)
            return engine.cache.usage().peers == ("lender-1",)

        wait_for("the dead lender to be unmapped", is_unmapped)
        expect(engine.runtime.status().moved_bytes > moved_bytes, "no block was moved")
        results = engine.finish()
    expect_all_local_results(kit, [0], results)
