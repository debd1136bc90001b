"""Random interleavings of steps, messages, orders, deaths and cut links, from fixed seeds."""

import random

import pytest

from ema_node.slices.sizing import Link
from ema_node.slices.spec import Layout, Role, SliceSpec
from tests.slices.world import World

SHAPES = [(4, 2, 34), (4, 2, 34), (6, 1, 50), (3, 3, 22)]  # layers, page bytes, own blocks
LINK = Link(1e9, latency_s=1e-8)  # fetches run through gaps of a few blocks
MOST_ENGINES = 4
MOST_IN_FLIGHT = 2  # as under async scheduling
ODDS = {"deliver": 250, "order": 200, "execute": 200, "schedule": 150, "tick": 60, "submit": 45}
ODDS |= {"grow": 40, "finish": 25, "clear": 6, "join": 3, "kill": 1, "cut": 1}


def join(world, rng):
    role = rng.choice([Role.BOTH] * 4 + [Role.LEND, Role.BORROW])
    world.join(role, *rng.choice(SHAPES), link=LINK, switched=rng.random() < 0.5)


def act(world, rng):
    engine = rng.choice(list(world.engines.values()))
    match rng.choices(list(ODDS), list(ODDS.values()))[0]:
        case "deliver" if links := world.deliverable():
            world.deliver(*rng.choice(links))
        case "order" if world.can_carry_out(engine):
            world.carry_out(engine)
        case "execute" if engine.in_flight:
            engine.execute()
        case "schedule" if len(engine.in_flight) < MOST_IN_FLIGHT:
            engine.schedule(world.now)
        case "tick":
            world.tick(rng.choice([0.01, 0.1, 0.1, 1.0]))
        case "submit" if len(engine.waiting) < 8:
            for request in engine.submit(*(rng.randint(1, 9) for _ in range(rng.randint(1, 4)))):
                engine.member.expect(world.now, request.wanted)
        case "grow" if engine.running:
            request = rng.choice(engine.running)
            request.wanted = min(request.wanted + 1, 16)
        case "finish" if engine.running:
            engine.drop(rng.choice(engine.running))
        case "clear":
            engine.clear()
        case "join" if len(world.engines) < MOST_ENGINES:
            join(world, rng)
        case "kill" if len(world.engines) > 2:
            world.kill(engine)
        case "cut" if world.links:
            world.cut(*rng.choice(list(world.links)))


def check_one_owner(world):
    for lender in world.engines.values():
        lent = [slab for slabs in lender.lent.values() for slab in slabs]
        assert len(lent) == len(set(lent))
        in_use = {block for request in lender.running for block in request.blocks}
        assert not any(in_use.intersection(lender.geometry.blocks_of(slab)) for slab in lent)
        for borrower in world.engines.values():
            if slice_ := borrower.member.borrower.slices.get(lender.number):
                assert slice_.loans.keys() | slice_.draining <= lender.lent[borrower.number]


def check_no_leak(engine):
    pool, geometry = engine.pool, engine.geometry
    out_blocks = engine.member.ledger.num_out * geometry.slab_blocks
    assert pool.own.num_free + pool.own.num_used + out_blocks == geometry.own_blocks
    blocks = [block for request in engine.running for block in request.blocks]
    assert len(blocks) == len(set(blocks)) == pool.num_used


def check_share_comes_back(world, lender):
    """However busy the others are, it can use all of its own memory within a few steps."""
    for engine in world.engines.values():
        engine.submit(*[6] * 12)
    lender.clear()
    world.run(12)
    (request,) = lender.submit(lender.geometry.own_blocks)
    world.run(4)
    assert request in lender.running
    assert lender.num_lent == 0


def play(seed):
    rng = random.Random(seed)
    spec = SliceSpec(
        slab_blocks=rng.choice([2, 4, 5]),
        layout=rng.choice(list(Layout)),
        preemption_cooldown_s=rng.choice([0, 2]),
    )
    world = World(spec)
    for _ in range(3):
        join(world, rng)
    for _ in range(2500):
        act(world, rng)
        check_one_owner(world)
        for engine in world.engines.values():
            check_no_leak(engine)
    return world


@pytest.mark.parametrize("seed", range(100))
def test_each_slab_has_one_owner_none_leaks_and_lenders_get_their_share_back(seed):
    world = play(seed)
    world.settle()
    check_share_comes_back(world, next(iter(world.engines.values())))

    for engine in world.engines.values():
        engine.clear()
    world.run(15)
    for engine in world.engines.values():
        assert engine.num_borrowed == engine.member.ledger.num_out == 0
        assert engine.pool.num_free == engine.geometry.own_blocks
        assert engine.pool.elastic.num_homeless == engine.geometry.elastic_blocks


def test_the_random_runs_reach_moves_preemptions_and_reclaims():
    members = [engine.member for seed in range(6) for engine in play(seed).engines.values()]
    assert sum(member.borrower.num_moved_blocks for member in members) > 0
    assert sum(member.borrower.num_preemptions for member in members) > 0
    assert sum(member.ledger.num_reclaims for member in members) > 0
