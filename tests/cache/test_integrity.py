"""The check that the other tests rely on notices each kind of damage to a pool."""

import pytest

from ema_node.cache import integrity
from ema_node.cache.blocks import ABSENT, ACTIVE, BLANK, CACHED, NOWHERE, PARKED, SAVED
from ema_node.cache.tiers import GUEST
from tests.slices.scenes import SPEC
from tests.slices.world import World

# Each is an array of the pool's, the block or address at which to write in it, and a value.
DAMAGE = {
    "the counts are right": ("is_used", "streamed", False),
    "a block is active while it is used or pinned": ("pins", "cached", 1),
    "any other is parked while it is held": ("state", "cached", PARKED),
    "an active block has an address": ("address", "streamed", NOWHERE),
    "a pinned block is in own memory": ("is_pinned_in_use", "streamed", True),
    "a block with contents has a place": ("address", "cached", NOWHERE),
    "the tiers know every address": ("own.blocks", "cached address", NOWHERE),
    "own memory and its blocks agree": ("own.states", "cached address", ACTIVE),
    "own memory is lent, window or usable": ("own.states", "last own address", BLANK),
    "only a guest's home is taken by no block": ("own.states", "last own address", ACTIVE),
    "unsaved prefixes are listed": ("own.states", "last own address", CACHED),
    "a saved prefix has its copy": ("own.states", "cached address", SAVED),
    "only a saved prefix keeps a copy": ("is_saved", "cached", True),
    "the window and its blocks agree": ("window.states", "streamed address", CACHED),
    "an address is usable while it has a home": ("window.states", "streamed address", ABSENT),
    "homes are bound within the window": ("window.homes", "cached address", 0),
    "no home has two addresses": ("window.homes", "streamed addresses", 0),
    "a guest is active": ("window.slabs", "cached address", GUEST),
    "no home is lost": ("window.homes", "streamed address", NOWHERE),
    "streamed blocks are counted": ("window.states", "streamed address", BLANK),
    "no slot has two blocks": ("host_slot", "all streamed", 0),
    "no slot is lost": ("is_saved", "cached", True),
}


@pytest.fixture
def pool():
    """It streams some blocks, which have copies on the host, and has just cached one of its own."""
    world = World(SPEC)
    borrower, _ = world.join(pauses=True), world.join()
    first, _ = borrower.submit(30, 16)
    world.run(6)
    borrower.pool.free(first.blocks[:1], cached=True)
    integrity.check(borrower.pool)
    return borrower.pool


@pytest.mark.parametrize("rule", DAMAGE)
def test_damage_is_named(pool, rule):
    name, where, value = DAMAGE[rule]
    (cached,), streamed = pool.own.in_state(CACHED), pool.window.in_state(ACTIVE)
    index = {
        "cached address": cached,
        "cached": pool.own.blocks[cached],
        "streamed address": streamed[0],
        "streamed": pool.window.blocks[streamed[0]],
        "streamed addresses": streamed,
        "all streamed": pool.window.blocks[streamed],
        "last own address": -1,
    }[where]
    tier, _, column = name.rpartition(".")
    getattr(getattr(pool, tier) if tier else pool.blocks.all, column)[index] = value
    with pytest.raises(integrity.Corrupt, match=rule):
        integrity.check(pool)


def test_more_held_blocks_than_the_host_has_room_for_are_noticed(pool):
    active = pool.blocks.in_state(ACTIVE)
    assert not pool.hold(active)
    pool.blocks.all.holds[active], pool.num_held = 1, len(active)
    with pytest.raises(integrity.Corrupt, match="every paused request has room on the host"):
        integrity.check(pool)
