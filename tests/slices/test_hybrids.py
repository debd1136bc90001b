"""Engines whose requests also have blocks that must stay in own memory."""

import pytest

from tests.slices.scenes import SPEC
from tests.slices.world import World

OWN_BLOCKS = 34


def hybrid_beside_a_lender(num_states):
    world = World(SPEC)
    return world, world.join(num_states=num_states), world.join()


@pytest.mark.parametrize(("num_states", "size"), [(1, 4), (3, 3), (3, 1)])
def test_a_hybrid_runs_more_requests_than_its_own_cache_holds(num_states, size):
    world, hybrid, _ = hybrid_beside_a_lender(num_states)
    hybrid.submit(*[size] * 30)
    world.run(6)
    assert len(hybrid.running) > OWN_BLOCKS // (num_states + size)
    assert hybrid.member.meter.fetched_bytes > 0
    assert hybrid.member.meter.full_preemptions == 0


def test_attention_makes_room_for_states_however_much_of_own_memory_it_has_filled():
    world, hybrid, _ = hybrid_beside_a_lender(num_states=3)
    (first,) = hybrid.submit(OWN_BLOCKS - 3)
    world.run(2)
    assert (hybrid.pool.num_used, hybrid.pool.window.level) == (OWN_BLOCKS, 0)
    later = hybrid.submit(*[1] * 5)
    world.run(4)
    assert hybrid.running == [first, *later]


def test_states_in_the_way_of_the_window_move_down_and_keep_their_contents():
    world, hybrid, _ = hybrid_beside_a_lender(num_states=2)
    _, last = hybrid.submit(OWN_BLOCKS - 5, 1)
    world.run(2)
    before = last.table[:2]
    hybrid.submit(*[8] * 3)
    world.run(4)  # every step checks what it reads
    assert max(before) >= hybrid.pool.window.addresses.start > max(last.table[:2])


def test_a_hybrid_whose_states_fill_its_cache_borrows_only_what_can_move_out():
    world, hybrid, _ = hybrid_beside_a_lender(num_states=15)
    hybrid.submit(*[2] * 10)
    world.run(10)
    assert len(hybrid.running) == 2
    assert hybrid.num_borrowed == 2  # for four blocks of attention, and the window


def test_a_full_recall_leaves_a_hybrid_all_of_its_own_cache():
    world, hybrid, lender = hybrid_beside_a_lender(num_states=2)
    hybrid.submit(*[4] * 12)
    world.run(6)
    (request,) = lender.submit(OWN_BLOCKS)
    world.run(4)
    assert request in lender.running
    assert (hybrid.pool.window.level, len(hybrid.running)) == (0, OWN_BLOCKS // 6)


def test_a_prefix_that_was_cached_where_the_window_opens_is_not_hit():
    world, hybrid, _ = hybrid_beside_a_lender(num_states=1)
    hybrid.submit(OWN_BLOCKS - 1)
    world.run(2)
    hybrid.member.expect(16)
    world.settle()
    pool = hybrid.pool
    top = pool.own.blocks[-1]
    pool.take(10)
    pool.free([top], cached=True)
    pool.place()
    assert pool.window.addresses.start < OWN_BLOCKS
    assert top in pool.blocks.report_evicted()
