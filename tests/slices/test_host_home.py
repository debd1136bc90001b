"""With host memory, a lender keeps its prefixes and a recall costs a borrower no recomputing."""

from dataclasses import replace
from functools import partial

import pytest

from ema_node.spec.places import HOST
from tests.slices.engine import STEP_S
from tests.slices.scenes import SPEC, link_for
from tests.slices.world import World

OWN_BLOCKS = 34


def pair(host_memory=None, **borrower):
    world = World(replace(SPEC, host_memory=host_memory, preemption_cooldown_s=0))
    return world, world.join(pauses=True, **borrower), world.join(pauses=True)


def cache_prompts(world, engine, *sizes):
    """Return the marks that each left in the cache."""
    prompts = []
    for size in sizes:
        (request,) = engine.submit(size)
        world.run(3)
        prompts.append(tuple(request.marks[:-1]))
        engine.drop(request)
    return prompts


def hits(world, engine, prompt):
    before, (request,) = engine.seen["hits"], engine.submit(len(prompt) + 1)
    request.prefix = prompt
    world.run(3)  # each step checks what it reads
    engine.drop(request)
    return engine.seen["hits"] - before


def burst(world, borrower):
    borrower.submit(*[4] * 16)
    world.run(12)
    num_borrowed = borrower.num_borrowed
    borrower.clear()
    world.run(8)
    return num_borrowed


@pytest.mark.parametrize(("host_memory", "borrows"), [(None, True), (0, False)])
def test_a_lender_keeps_its_prefixes_through_bursts_next_door(host_memory, borrows):
    world, borrower, lender = pair(host_memory)
    prompts = cache_prompts(world, lender, 9, 9, 9, 9)
    for _ in range(3):
        assert (burst(world, borrower) >= 6) == borrows
        assert [hits(world, lender, prompt) for prompt in prompts] == [8] * 4


def test_with_no_host_memory_a_lender_lends_its_blank_blocks_until_it_would_evict():
    world, borrower, lender = pair(host_memory=0)
    prompts = cache_prompts(world, lender, 9)
    borrower.submit(*[4] * 16)
    world.run(6)
    assert lender.num_lent >= 5
    prompts += cache_prompts(world, lender, 9, 9)
    assert [hits(world, lender, prompt) for prompt in prompts] == [8] * 3


def test_a_lender_hits_its_prefixes_while_their_slabs_are_still_lent():
    world, borrower, lender = pair()
    prompts = cache_prompts(world, lender, 9, 9, 9, 9)
    borrower.submit(*[4] * 16)
    world.run(12)
    assert [hits(world, lender, prompt) for prompt in prompts] == [8] * 4
    assert lender.seen["host hits"] > 0
    assert lender.num_lent > 0


def test_a_lender_evicts_what_stock_would_and_nothing_else():
    world, borrower, lender = pair()
    prompts = cache_prompts(world, lender, 9, 9, 9, 9)
    burst(world, borrower)
    prompts += cache_prompts(world, lender, 9)
    kept = set(lender.cached.values())
    assert [len(kept.intersection(prompt)) for prompt in prompts] == [1, 8, 8, 8, 8]


def test_host_memory_is_taken_only_when_it_is_needed():
    world, borrower, lender = pair()
    cache_prompts(world, lender, 9, 9, 9, 9)
    borrower.submit(4, 4)
    world.run(8)
    assert borrower.pool.host.num_chunks == lender.pool.host.num_chunks == 0


def test_an_engine_takes_no_more_than_the_size_that_it_is_given():
    world, borrower, _ = pair(host_memory=5 * 64)
    burst(world, borrower)
    assert borrower.pool.host.num_slots * borrower.geometry.block_bytes == 5 * 64


def saturated(world, borrower):
    borrower.submit(*[4] * 14)
    world.run(8)
    assert borrower.pool.window.num_active > 16
    borrower.waiting.clear()
    return list(borrower.running)


@pytest.mark.parametrize("num_states", [0, 1])
def test_a_full_recall_preempts_nothing_and_requests_resume_oldest_first(num_states):
    world, borrower, lender = pair(num_states=num_states)
    requests = saturated(world, borrower)
    (own,) = lender.submit(OWN_BLOCKS)
    world.run(3)
    assert own in lender.running
    assert borrower.member.recalls.steps_taken[2:] == [0] * 15
    for finished, request in enumerate(requests):
        num_running = len(requests) - finished - len(borrower.paused)
        assert borrower.paused == set(requests[finished + num_running :])
        assert num_running >= min(len(requests) - finished, OWN_BLOCKS // (4 + num_states) - 2)
        borrower.drop(request)
        world.run(1)
    assert borrower.num_preemptions == 0


def test_a_lender_waits_for_no_copy_of_a_block_that_is_no_longer_written():
    world, borrower, lender = pair()
    requests = saturated(world, borrower)
    lender.submit(OWN_BLOCKS)
    lender.schedule()
    world.settle()
    plan = borrower.schedule()
    assert borrower.num_borrowed == 0
    runs = [move.copies for move in plan.moves if move.copies]
    slow_bytes = sum(run.num_bytes[run.peers == HOST].sum() for run in runs)
    assert slow_bytes <= len(requests) * borrower.geometry.page_bytes


def test_requests_that_grow_after_a_recall_are_paused_and_not_preempted():
    world, borrower, lender = pair()
    requests = saturated(world, borrower)
    lender.submit(OWN_BLOCKS)
    for _ in range(6):
        world.run(2)
        for request in set(requests) - borrower.paused:
            request.wanted += 1
    assert len(requests[0].blocks) > 8
    assert [*borrower.running, *borrower.waiting] == requests
    assert borrower.num_preemptions == 0


@pytest.mark.parametrize("grew_on_loan", [True, False])
def test_with_no_loan_a_full_cache_preempts_as_stock_unless_a_loan_filled_it(grew_on_loan):
    world, borrower, lender = pair()
    requests = saturated(world, borrower)
    lender.submit(OWN_BLOCKS)
    world.run(3)
    for request in requests[: -7 if grew_on_loan else None]:
        borrower.drop(request)
    world.run(12)
    requests = requests[-7:] if grew_on_loan else borrower.submit(*[4] * 7)
    world.run(3)
    assert borrower.running == requests
    assert not borrower.pool.window.level
    assert not borrower.paused
    for request in requests:
        request.wanted += 1
    world.run(3)
    assert bool(borrower.paused) == grew_on_loan
    assert bool(borrower.member.meter.full_preemptions) != grew_on_loan


def test_with_the_host_full_a_recall_preempts_as_it_does_with_none():
    world, borrower, lender = pair()
    world.most_host_chunks = 3
    saturated(world, borrower)
    (own,) = lender.submit(OWN_BLOCKS)
    world.run(3)
    assert own in lender.running
    assert borrower.member.recalls.num_preemptions > 0
    assert borrower.member.saving.problem == "no room"


@pytest.mark.parametrize(("hidden_slabs", "num_running"), [(0, OWN_BLOCKS // 4), (4, 12)])
def test_an_engine_with_no_peer_streams_what_the_link_to_the_host_hides(hidden_slabs, num_running):
    world = World(SPEC)
    world.host_link = link_for(hidden_slabs)
    engine = world.join(pauses=True)
    engine.submit(*[4] * 20)
    world.run(10)
    assert len(engine.running) == num_running
    assert bool(engine.pool.host.num_chunks) == bool(hidden_slabs)


@pytest.mark.parametrize("most_chunks", range(1, 6))
def test_an_engine_streams_from_all_the_host_memory_that_it_sets_aside_for_that(most_chunks):
    world = World(SPEC)
    world.host_link, world.most_host_chunks = link_for(4), most_chunks
    engine = world.join(pauses=True)
    engine.submit(*[1] * 80)
    world.run(20)
    assert engine.pool.window.num_homes == engine.pool.window.num_active


def test_a_loan_of_host_memory_goes_back_if_it_does_not_pay():
    world = World(SPEC)
    world.host_link = link_for(4)
    engine = world.join(pauses=True)
    engine.member.borrower.times.lone_token_s = STEP_S
    engine.submit(*[4] * 20)
    world.run(20)
    assert engine.member.borrower.sources[HOST].slabs
    engine.streaming_s = 2 * STEP_S
    world.run(30)
    assert engine.num_borrowed == engine.pool.window.level == 0


def test_an_engine_leaves_the_host_for_a_peer():
    world = World(SPEC)
    world.host_link = link_for(4)
    engine = world.join(pauses=True)
    engine.submit(*[4] * 12)
    world.run(10)
    lender = world.join()
    world.run(6)
    assert (len(engine.running), engine.paused) == (12, set())
    assert engine.num_borrowed == lender.num_lent > 0


def test_an_engine_that_falls_idle_as_its_host_memory_arrives_still_lends():
    """No step will zero those chunks, so no order may wait for one that does."""
    world = World(SPEC)
    world.host_link = link_for(4)
    idle = world.join(pauses=True)
    idle.submit(*[4] * 20)
    world.run()  # the link is measured
    idle.schedule()
    idle.clear()
    world.settle()
    assert idle.pool.host.num_chunks > 0
    borrower = world.join()
    borrower.submit(*[4] * 12)
    world.run(10)
    assert len(borrower.running) == 12


def guaranteed(world, engine, num_blocks):
    return engine.member.guarantee(num_blocks, partial(world.pin, engine))


@pytest.mark.parametrize("num_states", [0, 2, 22])
@pytest.mark.parametrize("lender_does", ["nothing", "wake", "die"])
def test_a_request_longer_than_the_cache_runs_on_whatever_its_lender_does(lender_does, num_states):
    world, engine, lender = pair(num_states=num_states)
    assert guaranteed(world, engine, 54) is None
    (request,) = engine.submit(10)
    while request.wanted < 54 - num_states:
        request.wanted += 1
        world.run(2)
        if request.wanted + num_states == 50 and lender_does == "wake":
            lender.submit(OWN_BLOCKS)
        elif request.wanted + num_states == 50 and lender_does == "die":
            world.kill(lender)
    assert (len(request.marks), engine.paused) == (request.wanted, set())
    assert engine.num_preemptions == 0
    assert (HOST in engine.member.borrower.sources) == (lender_does != "nothing")


@pytest.mark.parametrize(
    ("num_blocks", "host_memory", "most_chunks", "cause"),
    [
        (80, None, 99, "maxExpansion"),
        (54, 640, 99, "raise hostMemory"),
        (54, None, 5, "no room; raise the limit"),
    ],
)
def test_a_guarantee_that_cannot_be_given_says_why(num_blocks, host_memory, most_chunks, cause):
    world, engine, _ = pair(host_memory)
    world.most_host_chunks = most_chunks
    assert cause in guaranteed(world, engine, num_blocks)
