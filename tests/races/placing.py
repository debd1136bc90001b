"""A scene with blocks placed at random, in mixes of homes that the rules seldom choose."""

import random
from itertools import combinations

from ema_node.blocks.loans import Home, Loan
from ema_node.blocks.places import HOST, place
from ema_node.slices.spec import Role
from tests.races.shapes import cache_shape, new_world, step_shape
from tests.slices.engine import Request

KINDS = ("switched", "direct", "host", "own")
MIXES = [mix for size in range(1, len(KINDS) + 1) for mix in combinations(KINDS, size)]
NUM_REQUESTS, NUM_STEPS = 4, 5


def play(seed):
    """Return the world. Consecutive seeds go through the mixes."""
    rng = random.Random(seed)
    with new_world(rng) as world:
        cache = cache_shape(world, rng)
        engine = world.join(Role.BORROW, **cache, **step_shape(world, rng, cache))
        engine.pool._set_level(rng.randrange(1, len(engine.geometry.windows)))
        engine.member.borrower.budget.gap_blocks = rng.choice([0, 3])
        homes = [
            _homes(world, rng, engine, kind, cache)
            for kind in MIXES[seed % len(MIXES)]
            for _ in range(rng.choice([1, 1, 2]) if kind in ("switched", "direct") else 1)
        ]
        blocks = _place(rng, engine.pool, homes)
        requests = {Request(0): blocks[n::NUM_REQUESTS] for n in range(NUM_REQUESTS)}
        for _ in range(NUM_STEPS):
            _step(rng, engine, requests)
    return world


def _homes(world, rng, engine, kind, cache):
    pool, geometry = engine.pool, engine.geometry
    if kind == "own":
        return [Home(None, block) for block in range(pool.window.start)]
    if kind == "host":
        chunks, pages = range(8), range(geometry.host_chunk_blocks)
        engine.ranks[0].pin(len(chunks))
        pool.moves.dirty_chunks += chunks
        places = ([place(HOST, n, page * geometry.page_bytes) for page in pages] for n in chunks)
        loans = list(map(Loan, [HOST] * len(chunks), chunks, places))
    else:
        lender = world.join(Role.LEND, switched=kind == "switched", **cache)
        engine.clock.follow(lender.clock)  # by way of its greeting
        packing, slabs = engine.member.borrower.sources[lender.number].packing, lender.geometry
        loans = [
            Loan(lender.number, slab, packing.homes(lender.number, slab))
            for slab in range(slabs.num_slabs)
        ]
    for loan in loans:
        pool.loans.open(loan)
    return [Home(loan, at) for loan in loans for at in range(len(loan.places))]


def _place(rng, pool, homes):
    """Give short runs of block ids to each kind of home in turn, and return the ids in use."""
    free, blocks = list(pool.window), []
    while free and any(homes):
        for some in homes:
            for _ in range(min(rng.randint(1, 4), len(some), len(free))):
                block, home = free.pop(), some.pop()
                if rng.random() < 0.9:
                    pool.streamed.add(block, home)
                    blocks.append(block)
    rng.shuffle(blocks)
    return blocks


def _step(rng, engine, requests):
    """Most requests run, and now and then one goes on to more of its blocks."""
    scheduled = [request for request, blocks in requests.items() if blocks and rng.random() < 0.85]
    for request in scheduled:
        blocks = requests[request]
        if not request.blocks or rng.random() < 0.3:
            request.blocks = blocks[: rng.randint(max(1, len(request.blocks)), len(blocks))]
    engine.plan_step(scheduled)
    engine.ranks[0].execute()
