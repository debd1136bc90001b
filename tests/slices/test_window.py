"""The window comes out of the engine's own cache, in proportion to the loan, while it borrows."""

from dataclasses import replace

import pytest

from ema_node.spec.memory_slice import ReclaimPolicy
from tests.slices.scenes import SPEC, link_for, overloaded
from tests.slices.world import World


def test_an_engine_that_is_not_borrowing_can_use_every_block():
    _, borrower, _ = overloaded(sizes=(34,))
    assert borrower.num_borrowed > 0  # asked for ahead of need, and not yet used
    assert (borrower.pool.num_used, borrower.pool.window_blocks) == (34, 0)


def test_the_window_grows_and_shrinks_with_the_loan_and_preempts_nothing():
    world = World(SPEC)
    borrower, _ = (world.join(own_blocks=480) for _ in range(2))
    borrower.submit(*[20] * 24)
    sizes = []
    for _ in range(4):
        borrower.submit(*[20] * 5)
        world.run(3)
        sizes.append((borrower.pool.window.num_active, borrower.pool.window_blocks))
    for _ in range(5):
        for request in borrower.running[:5]:
            borrower.drop(request)
        world.run(8)
        sizes.append((borrower.pool.window.num_active, borrower.pool.window_blocks))
    assert [cost for _, cost in sizes] == [8, 16, 24, 32, 24, 16, 8, 0, 0]
    assert all(cost <= 2 * max(streamed, 32) / 16 + 4 for streamed, cost in sizes)
    assert borrower.num_preemptions == 0


def test_a_limit_that_falls_below_the_gain_leaves_room_only_in_own_memory():
    """A hybrid may choose a smaller window, whose own blocks must not count as room to grow."""
    world = World(SPEC)
    borrower, _ = (world.join(own_blocks=480, num_states=1) for _ in range(2))
    borrower.submit(*[20] * 36)
    world.run(8)
    pool = borrower.pool
    smaller = borrower.geometry.windows[pool.window.level - 1]
    while pool.window.num_active > len(smaller):
        borrower.drop(max(borrower.running, key=lambda x: sum(pool.addresses(x.blocks))))
    pool.limit_gain(0)
    num_in_own = pool.num_active - pool.window.num_active
    assert pool.num_active > pool.own.capacity
    assert pool.num_free == pool.own.capacity - pool.window_blocks - num_in_own


def test_blocks_that_move_to_own_memory_are_streamed_no_longer():
    world, borrower, lender = overloaded(sizes=(34, 16))
    borrower.drop(borrower.running[0])
    lender.submit(34)
    world.run(2)
    assert not borrower.schedule().streams
    assert (borrower.pool.num_free, borrower.member.recalls.num_preemptions) == (18, 0)


def test_an_engine_whose_demand_falls_brings_its_blocks_home_unasked():
    world, borrower, lender = overloaded(sizes=(34, 16))
    borrower.drop(borrower.running[0])
    world.run(8)
    assert not borrower.schedule().streams
    assert lender.num_lent == 0


def test_after_a_full_recall_a_saturated_engine_has_all_of_its_own_blocks():
    world, borrower, lender = overloaded(sizes=(1,) * 60)
    lender.submit(34)
    world.run(2)
    assert (len(borrower.running), borrower.pool.window.level) == (34, 0)


def test_an_engine_that_cannot_readdress_keeps_its_addresses_and_its_window_until_they_are_freed():
    world, borrower, lender = overloaded(sizes=(34, 16), readdresses=False)
    borrower.drop(borrower.running[0])
    (request,) = borrower.running
    table = list(request.table)
    lender.submit(34)
    world.run(8)
    assert (request.table, borrower.num_borrowed) == (table, 0)
    assert borrower.pool.window.level > 0
    borrower.clear()
    lender.clear()
    world.run(8)
    assert borrower.pool.num_free == 34


def test_nothing_is_borrowed_that_would_not_pay_for_the_smallest_window():
    world = World(SPEC)
    borrower, lender = world.join(own_blocks=2000), world.join(own_blocks=14, link=link_for(999))
    borrower.submit(*[100] * 30)
    world.run(4)
    assert borrower.geometry.window_blocks(1) > 12
    assert lender.num_lent == 0


def test_an_engine_whose_highest_slabs_cannot_be_recalled_does_not_borrow():
    world, _, lender = overloaded(replace(SPEC, reclaim_policy=ReclaimPolicy.NEVER))
    third = world.join()
    lender.submit(*[1] * 10)
    world.run(4)
    assert third.lent[lender.number] == set()


@pytest.mark.parametrize(
    ("shape", "spec", "cause"),
    [({"layers": 3}, SPEC, "fewer than 4 layers"), ({}, replace(SPEC, max_expansion=1), "maxExp")],
)
def test_an_engine_that_has_no_window_says_why_and_still_lends(shape, spec, cause):
    world = World(spec)
    lender = world.join(**shape)
    world.spec = SPEC
    borrower = world.join(page_bytes=1, layers=8)
    borrower.submit(*[4] * 16)
    world.run(4)
    assert cause in lender.member.not_borrowing
    assert lender.num_lent > 0
