"""Placements that the rules reach only now and then."""

from ema_node.cache import integrity
from tests.slices.engine import ints
from tests.slices.scenes import SPEC
from tests.slices.world import World


def borrower_that_places_at_once(*sizes):
    world = World(SPEC)
    borrower, _ = world.join(readdresses=False, pauses=True), world.join()
    requests = borrower.submit(*sizes)
    world.run(4)
    return world, borrower, requests


def test_a_block_that_a_closing_window_leaves_in_own_memory_keeps_no_copy_on_the_host():
    world, borrower, (first, at_the_top, streamed) = borrower_that_places_at_once(8, 26, 8)
    pool, top = borrower.pool, at_the_top.blocks[-1]
    borrower.drop(first)
    at_the_top.wanted += 1
    world.run(2)
    assert pool.blocks.one.is_saved[top]
    borrower.drop(streamed)
    pool.free([at_the_top.blocks.pop()])
    pool.shrink(0, ints([]), keeps_addresses=True)
    assert not pool.blocks.one.is_saved[top]


def test_an_engine_hears_of_no_new_address_for_a_block_that_moved_while_it_was_paused():
    _, borrower, (first, streamed) = borrower_that_places_at_once(30, 12)
    pool, ids = borrower.pool, ints(streamed.blocks)
    borrower.drop(first)
    assert pool.hold(ids)
    pool.free(streamed.blocks)
    pool.shrink(0, ints([]), keeps_addresses=True)
    pool.claim(streamed.blocks)
    pool.release(ids)
    pool.place_now()
    assert pool.place().readdressing is None
    integrity.check(pool)


def test_an_engine_that_cannot_change_its_block_tables_pauses_nothing():
    """A paused guest would hold own memory that the pool counts as free."""
    _, borrower, (_, streamed) = borrower_that_places_at_once(30, 12)
    member, ids = borrower.member, ints(streamed.blocks)
    member.traits = member.traits._replace(can_readdress=False)
    assert not member.pause(ids)
    member.traits = member.traits._replace(can_readdress=True)
    assert member.pause(ids)
