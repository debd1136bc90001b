"""Random interleavings of steps, messages, orders, deaths and cut links, from fixed seeds.

Every step checks the pool's integrity, and every byte that it reads. EMA_TEST_PLAYS says how many
seeds there are. A test's name holds its seed.
"""

import dataclasses
import os
import random
from collections import Counter

import pytest

from ema_node.cache import integrity
from ema_node.spec.links import Link
from ema_node.spec.memory_slice import (
    BorrowPolicy,
    Contribution,
    Layout,
    OnTimeout,
    Prefetch,
    ReclaimPolicy,
    Role,
    SliceSpec,
)
from tests.slices.engine import MOST_NEW_BLOCKS, STEP_S
from tests.slices.world import World

SHAPES = [
    {"layers": 8, "page_bytes": 2, "own_blocks": 34},
    {"layers": 8, "page_bytes": 2, "own_blocks": 34, "granularity": 8},
    {"layers": 13, "page_bytes": 1, "own_blocks": 50, "granularity": 4},
    {"layers": 4, "page_bytes": 3, "own_blocks": 22, "granularity": 2},
    {"layers": 6, "page_bytes": 1, "own_blocks": 20, "granularity": 16},  # too small to cut
    # As on a GPU: the mapping unit is several blocks, and neither they nor the layers start on one.
    {"layers": 32, "page_bytes": 3, "own_blocks": 75, "granularity": 16},
    {"layers": 18, "page_bytes": 5, "own_blocks": 67, "granularity": 32},
]
SPEC_VALUES = {
    "contribution": [Contribution(), Contribution(), Contribution(200), Contribution(fraction=1)],
    "max_expansion": [1.1, 1.25, 2, 2, 2, 4],
    "layout": list(Layout),
    "layer_group_size": [None, 1, 2, 64],
    "slab_blocks": [None, 2, 4, 5],
    "prefetch": list(Prefetch),
    "preemption_cooldown_s": [0, 2],
    "reclaim_policy": [*[ReclaimPolicy.ON_DEMAND] * 5, ReclaimPolicy.NEVER],
    "reclaim_timeout_s": [1, 10, 1000],
    "on_timeout": list(OnTimeout),
    "host_memory": [None, None, None, 0, 200],
    "borrow_policy": list(BorrowPolicy),
    "max_step_s": [*[None] * 7, 1.5 * STEP_S],
}
LINK = Link(1e9, latency_s=5e-5)  # fetches run through gaps, and short copies are worth sorting
MOST_ENGINES = 4
MOST_IN_FLIGHT = 2  # as under async scheduling
ODDS = {"deliver": 200, "order": 250, "execute": 400, "schedule": 200, "tick": 50, "submit": 90}
ODDS |= {"grow": 50, "finish": 50, "change load": 12, "join": 3, "kill": 0.5, "cut": 0.5}
ODDS |= {"change spec": 0.5, "end job": 60, "abort": 10, "permit": 1, "change speed": 3}
QUICK_SEEDS = range(32)
LONG_SEEDS = range(len(QUICK_SEEDS), int(os.environ.get("EMA_TEST_PLAYS", 80)))


def random_spec(rng):
    return SliceSpec(**{name: rng.choice(values) for name, values in SPEC_VALUES.items()})


def join(world, rng):
    role = rng.choice([Role.BOTH] * 4 + [Role.LEND, Role.BORROW])
    engine = {"readdresses": rng.random() < 0.6, "num_states": rng.choice([0, 0, 0, 1, 3])}
    engine |= {"pauses": rng.random() < 0.6, "lists_reads": rng.random() < 0.5}
    engine["has_connector"] = rng.random() < 0.25
    world.join(role, LINK, rng.random() < 0.5, **engine, **rng.choice(SHAPES))


def some_cached(engine, rng, count):
    """Few cached blocks are outside own memory, so half the draws are among those alone."""
    blocks, pool = sorted(engine.cached), engine.pool
    if rng.random() < 0.5:
        own = range(pool.window.addresses.start)
        blocks = [x for x in blocks if pool.addresses([x])[0] not in own] or blocks
    return rng.sample(blocks, min(len(blocks), count))


def schedule_within_limit(engine, to_store):
    """A limit that falls below what is streamed is reached only as blocks are freed."""
    pool, limits = engine.pool, engine.member.limits
    gained = max(pool.num_active - pool.own.capacity, pool.window.num_active - pool.window_blocks)
    engine.schedule(to_store)
    assert pool.num_active - pool.own.capacity <= max(gained, limits.most_gain)


def act(world, rng, busy):
    engine = rng.choice(list(world.engines.values()))
    rank = rng.choice(engine.ranks)
    match rng.choices(list(ODDS), list(ODDS.values()))[0]:
        case "deliver" if links := world.deliverable():
            world.deliver(*rng.choice(links))
        case "order":
            world.carry_out(rank)
        case "execute" if rank.steps:
            rank.execute()
        case "schedule" if engine.num_in_flight < MOST_IN_FLIGHT:
            count = engine.has_connector * rng.choice([0, 0, 1, 4])
            schedule_within_limit(engine, some_cached(engine, rng, count))
        case "change speed":
            engine.streaming_s = rng.choice([0, 0, 10 * STEP_S])
            engine.block_s = rng.choice([0, 0, STEP_S / 100])
        case "tick":
            world.tick(rng.choice([0.01, 0.1, 0.1, 1.0]))
        case "submit" if engine in busy and len(engine.waiting) < 8:
            for request in engine.submit(*(rng.randint(1, 9) for _ in range(rng.randint(1, 4)))):
                hits = some_cached(engine, rng, rng.choice([0, 0, 2, 5]))
                request.prefix = [engine.cached[block] for block in hits]
                request.copies_last_hit = rng.random() < 0.3
                request.is_loaded = engine.has_connector and rng.random() < 0.2
                engine.member.expect(request.wanted)
        case "grow" if engine.running:
            request = rng.choice(engine.running)
            request.wanted = min(request.wanted + 1, MOST_NEW_BLOCKS)
        case "finish" if engine.running:
            engine.drop(rng.choice(engine.running))
        case "abort" if engine.paused:
            engine.drop(rng.choice([each for each in engine.waiting if each in engine.paused]))
        case "end job" if engine.jobs:
            engine.end_job(rng.choice(engine.jobs))
        case "permit":
            engine.member.permit(rng.choice([*Role, Role.BOTH, None]))
        case "change load":
            busy ^= {engine}
            if rng.random() < 0.5:
                engine.clear()
        case "join" if len(world.engines) < MOST_ENGINES:
            join(world, rng)
        case "kill" if len(world.engines) > 2:
            world.kill(engine)
        case "cut" if world.links:
            world.cut(*rng.choice(list(world.links)))
        case "change spec":
            world.set_spec(random_spec(rng))


def check_one_owner(world):
    for lender in world.engines.values():
        lent = [slab for slabs in lender.lent.values() for slab in slabs]
        assert len(lent) == len(set(lent))
        blocks = {block for slab in lent for block in lender.geometry.blocks_of(slab)}
        assert blocks.isdisjoint(lender.pool.addresses(lender.references))
        assert max(blocks, default=0) < lender.pool.window.addresses.start
        for borrower in world.engines.values():
            if source := borrower.member.borrower.sources.get(lender.number):
                assert source.slabs | source.draining <= lender.lent[borrower.number]


def check_no_leak(engine):
    pool, sources = engine.pool, engine.member.borrower.sources.values()
    assert pool.own.num_lent == engine.member.lender.num_out * engine.geometry.slab_blocks
    assert pool.num_used == len(engine.references)
    assert pool.window.num_homes <= sum(len(s.slabs) * s.packing.blocks_per_slab for s in sources)


def check_holds_nothing_useless(world):
    """Under steady overload, less than one slab's worth of what an engine holds is unused."""
    for engine in world.engines.values():
        sources = engine.member.borrower.sources.values()
        last_slabs = [source.packing.blocks_per_slab for source in sources if source.slabs]
        if engine.waiting and not engine.pool.num_free:  # a hybrid's request needs several blocks
            window = engine.pool.window
            num_unused = window.num_homes - window.num_active + window.num_guests
            assert num_unused < max(last_slabs, default=1)


def check_share_comes_back(world, lender):
    """However busy the others are, it can use all of its own memory within a few steps."""
    steady = {"borrow_policy": BorrowPolicy.ALWAYS, "max_step_s": None}
    world.set_spec(
        dataclasses.replace(world.spec, reclaim_policy=ReclaimPolicy.ON_DEMAND, **steady)
    )
    for engine in world.engines.values():
        engine.clear()
        engine.submit(*[1] * 90)
    lender.clear()
    world.run(12)
    # The last tick may have lowered a link's bound. One step then shrinks the window to suit it,
    # and the next returns what only the larger window could use.
    for _ in range(2):
        for engine in world.engines.values():
            engine.schedule()
        world.settle()
    check_holds_nothing_useless(world)
    (request,) = lender.submit(lender.geometry.own_blocks - lender.num_states)
    world.run(4)
    assert request in lender.running
    assert lender.num_lent == 0


def play(seed):
    rng = random.Random(seed)
    world = World(random_spec(rng), num_ranks=rng.choice([1, 1, 2]))
    world.most_host_chunks = rng.choice([8, 1000, 1000])
    world.host_link = rng.choice([LINK, world.host_link])
    for _ in range(3):
        join(world, rng)
    busy = {world.engines[1]}
    for _ in range(4000):
        act(world, rng, busy)
        check_one_owner(world)
        for engine in world.engines.values():
            check_no_leak(engine)
    return world


def test_every_field_of_the_spec_is_varied():
    assert list(SPEC_VALUES) == [field.name for field in dataclasses.fields(SliceSpec)]


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.long) for seed in LONG_SEEDS)]
)
def test_each_slab_has_one_owner_none_leaks_and_lenders_get_their_share_back(seed):
    world = play(seed)
    world.settle()
    check_share_comes_back(world, next(iter(world.engines.values())))

    for engine in world.engines.values():
        engine.clear()
    world.run(15)
    for engine in world.engines.values():
        assert engine.num_borrowed == engine.member.lender.num_out == engine.pool.window.level == 0
        assert engine.pool.num_free == engine.geometry.own_blocks
        engine.pool.drop_prefixes()
        integrity.check(engine.pool)
        assert engine.pool.host.num_used == 0


def test_the_random_runs_reach_all_that_can_happen_to_a_block():
    engines = [engine for seed in QUICK_SEEDS for engine in play(seed).engines.values()]
    assert set(sum((engine.seen for engine in engines), Counter())) == {
        *("hits", "streamed hits", "host hits", "state hits", "planned copies"),
        *("stores", "loads", "readdressings", "blocks resumed from the host"),
    }
    assert any(engine.member.recalls.num_preemptions for engine in engines)
    assert any(engine.member.limits.governor.num_returns for engine in engines)
    assert any(engine.member.lender.num_reclaims for engine in engines)
    assert any(engine.seen["streamed hits"] for engine in engines if engine.num_states)
    assert any(engine.pool.pending.num_moved for engine in engines if not engine.readdresses)
