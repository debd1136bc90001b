"""What vLLM's scheduler and block pool do over EMA's pool, one feature at a time."""

import math
import pickle
import random
from dataclasses import replace
from unittest.mock import patch

import pytest
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.request import Request

from ema_node.borrow.recalls import Stopped
from ema_node.member.demand import Needs
from tests.rig.engine import tokens
from tests.rig.node import SPEC, Node
from tests.rig.scripted import fill, overload, pair

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

BLOCK, USABLE_BLOCKS = 4, 63


def cached_tokens(engine, request):
    """As of the next step, which first hears of the prefixes that are gone."""
    engine.block_pool.forget(engine.pool.blocks.report_evicted())
    return engine.scheduler.kv_cache_manager.get_computed_blocks(request)[1]


def addresses(engine, request):
    (ids,) = engine.scheduler.kv_cache_manager.get_block_ids(request.request_id)
    return engine.pool.addresses(ids)


def test_a_lender_preempts_nothing_while_a_loan_is_out():
    node, borrower, lender = pair(spec=replace(SPEC, reclaim_timeout_s=60))
    requests = [lender.submit(tokens(seed, 2), tokens(seed, 75)) for seed in range(3)]
    overload(node, borrower)
    node.run(100, frozen=[borrower])
    assert not any(request.is_finished() for request in requests)
    node.drain(lender)
    assert [request.num_preemptions for request in requests] == [0, 0, 0]


def test_memory_is_asked_for_as_requests_arrive_but_not_for_a_long_queue():
    node, borrower, lender = pair(step_tokens=128, max_running=128)
    for seed in range(100):
        borrower.submit(tokens(seed, 120), [20])
    node.pass_messages()
    assert any(lender.lent.values())
    assert borrower.member.demand.blocks < 6 * 128 // BLOCK


def test_a_prefix_is_still_hit_once_its_slab_has_been_lent():
    node, borrower, lender = pair()
    request = fill(lender)
    node.drain(lender)
    overload(node, borrower)
    node.run_until(lambda: lender.pool.own.num_lent > USABLE_BLOCKS / 2)
    twin = lender.submit(request.prompt_token_ids, [20])
    node.run_until(twin.is_finished)
    assert lender.service.hits[twin.request_id] == 61 * BLOCK


def test_kv_events_tell_of_the_prefixes_that_are_lost_and_of_no_others():
    def removed():
        events = lender.block_pool.take_events()
        return sum(len(e.block_hashes) for e in events if type(e).__name__ == "BlockRemoved")

    node, borrower, lender = pair()
    lender.block_pool.enable_kv_cache_events = True
    lender.scheduler.kv_cache_manager.take_events = list  # so that the scheduler leaves them
    first = fill(lender)
    node.drain(lender)
    overload(node, borrower)
    node.run_until(lambda: lender.pool.own.num_lent > USABLE_BLOCKS / 2)
    assert (cached_tokens(lender, first), removed()) == (61 * BLOCK, 0)
    node.run_until(lender.submit(tokens(2, 31 * BLOCK), [20]).is_finished)
    node.run_until(lambda: cached_tokens(lender, first) <= (USABLE_BLOCKS - 31) * BLOCK)
    assert removed() == 61 - cached_tokens(lender, first) // BLOCK


def test_a_prefix_in_a_borrowed_slab_is_hit_until_the_slab_goes_back():
    node, borrower, lender = pair(spec=replace(SPEC, host_memory=0), max_model_len=250)
    borrower.submit(tokens(1, 240), tokens(1, 10))
    node.run(4)
    request = borrower.submit(tokens(2, 15 * BLOCK + 1), tokens(2, 2))
    node.run_until(request.is_finished)
    assert borrower.service.num_streamed_steps
    assert cached_tokens(borrower, request) == 15 * BLOCK
    node.run_until(lambda: not any(lender.lent.values()))
    assert cached_tokens(borrower, request) < 4 * BLOCK


def test_nearly_all_free_memory_is_lendable_after_mixed_length_decoding():
    node, borrower, lender = pair()
    rng = random.Random(0)
    for seed in range(60):
        lender.submit(tokens(seed % 9, rng.randrange(3, 25)), tokens(seed, rng.randrange(1, 20)))
    node.drain(lender)
    lender.submit(tokens(99, 5), tokens(99, 6))
    overload(node, borrower)
    node.run_until(lambda: lender.pool.own.num_lent >= USABLE_BLOCKS - 9)


def test_a_plan_reaches_a_worker_in_another_process():
    node, borrower, _ = pair()
    overload(node, borrower)
    assert pickle.loads(pickle.dumps(borrower.latest_output)).ema_plan.streams


def test_the_usage_gauge_is_of_the_memory_that_an_engine_could_attain():
    node, borrower, lender = pair()
    lender.submit(tokens(1, BLOCK + 1), [20, 21])
    node.run(1)
    attainable = round(2 / lender.scheduler.kv_cache_manager.usage)
    assert 1.5 * USABLE_BLOCKS < attainable < 2 * USABLE_BLOCKS
    for seed in range(8):
        borrower.submit(tokens(seed, 48), tokens(seed, 100))
    node.run(20, frozen=[lender])
    assert lender.pool.own.num_lent
    assert lender.scheduler.kv_cache_manager.usage == 2 / USABLE_BLOCKS
    assert borrower.scheduler.kv_cache_manager.usage < 0.8 < borrower.pool.num_used / USABLE_BLOCKS


@pytest.mark.parametrize("is_recalled", [False, True])
def test_the_prefix_cache_can_be_reset_while_requests_stream_or_are_paused(is_recalled):
    node, borrower, lender = pair()
    requests = overload(node, borrower)
    if is_recalled:
        fill(lender, num_steps=20)
        node.run_until(lambda: borrower.pool.num_held)
    assert not borrower.scheduler.reset_prefix_cache()
    assert borrower.scheduler.reset_prefix_cache(reset_running_requests=True)
    assert not any(cached_tokens(borrower, request) for request in requests)
    assert list(borrower.scheduler.waiting) == requests
    node.drain(borrower)


def test_preemptions_are_counted_by_cause():
    node, borrower, lender = pair(spec=replace(SPEC, host_memory=0))
    requests, member = overload(node, borrower), borrower.member
    node.run_until(lambda: member.meter.full_preemptions)
    fill(lender)
    node.run_until(lambda: member.recalls.num_preemptions)
    counted = member.meter.full_preemptions + member.recalls.num_preemptions
    assert counted == sum(request.num_preemptions for request in requests)


def test_a_halted_engine_gives_all_back_and_keeps_its_requests_kv():
    node, borrower, lender = pair()
    requests = overload(node, borrower)
    borrower.scheduler.set_pause_state(PauseState.PAUSED_ALL)
    node.drain(borrower)
    assert not any(lender.lent.values())
    borrower.scheduler.set_pause_state(PauseState.UNPAUSED)
    node.run(5)
    assert not any(request.num_preemptions for request in requests)


def test_paused_requests_finish_while_no_new_one_is_admitted():
    node, borrower, lender = pair()
    requests = overload(node, borrower, count=4) + overload(node, borrower, count=4)[:1]
    fill(lender, num_steps=20)
    node.run_until(lambda: borrower.pool.num_held)
    paused = list(borrower.scheduler._paused.requests)
    borrower.scheduler.set_pause_state(PauseState.PAUSED_NEW)
    new = borrower.submit([20], [21])
    node.drain(borrower)
    assert all(request.is_finished() for request in paused + requests[:1])
    assert not new.num_computed_tokens


def test_an_urgent_request_takes_the_workers_row_of_a_paused_one():
    node, borrower, lender = pair(policy="priority", max_running=7)
    requests = overload(node, borrower, priority=5)
    fill(lender, num_steps=40)
    node.run(8)
    assert len(borrower.scheduler.running) + len(borrower.scheduler._paused.requests) == 7
    urgent = borrower.submit([20], [21])
    assert node.run_until(urgent.is_finished) <= 3
    assert [request.num_preemptions for request in requests] == [0] * 6 + [1, 0]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_prompt_that_is_preempted_out_of_its_step_leaves_no_uncomputed_prefix(is_async):
    """The priority policy takes the least urgent request, even one that the step has scheduled."""
    flags = {"policy": "priority", "step_tokens": 16, "prompt_step_tokens": 8}
    node = Node(replace(SPEC, host_memory=0))
    engine = node.start(num_blocks=32, max_model_len=120, is_async=is_async, **flags)
    slow = engine.submit(tokens(1, 80), tokens(1, 2), priority=5)
    node.run(1)
    urgent = engine.submit(tokens(2, 80), tokens(2, 2))
    node.run_until(lambda: slow.num_computed_tokens == 64)
    node.run(1)
    assert slow.num_preemptions == 1
    assert cached_tokens(engine, slow) <= 64
    node.run_until(lambda: slow.is_finished() and urgent.is_finished())


def test_an_engine_with_requests_that_cannot_be_preempted_stops_borrowing():
    node, borrower, _ = pair()
    overload(node, borrower)
    borrower.submit([20], [21], resumable=True)
    node.run(1)
    assert borrower.pool.window.num_homes == 0


@pytest.mark.parametrize("resumable", [False, True])
def test_a_request_that_may_wait_for_more_input_is_never_paused(resumable):
    node, engine, _ = pair()
    overload(node, engine)
    engine.scheduler.running[-1].resumable = resumable
    assert engine.scheduler._stop_request() is (Stopped.PREEMPTED if resumable else Stopped.PAUSED)


def test_a_request_that_waits_with_blocks_in_hand_recalls_what_it_needs():
    node, borrower, lender = pair()
    session = lender.submit(tokens(1, 5), tokens(1, 30), resumable=True)
    overload(node, borrower)
    more = Request(session.request_id, [5] * 150, session.sampling_params, None, resumable=True)
    lender.scheduler.add_request(more)
    lender.ranks[0]._forward = lambda output, *_: [[7] for _ in output.num_scheduled_tokens]
    with patch("ema_node.member.demand.STALL_S", math.inf):  # the last resort must not be needed
        node.run_until(lambda: session.num_computed_tokens > 150)
    assert lender.member.lender.num_reclaims


def test_a_lender_that_is_stuck_for_a_reason_that_ema_cannot_see_recalls_everything():
    node, borrower, lender = pair()
    overload(node, borrower)
    lender.scheduler._estimates.needs = lambda *_: Needs()
    assert node.run_until(fill(lender).is_finished) < 40


def test_blocks_that_come_home_change_their_addresses_and_keep_their_prefixes():
    node, borrower, lender = pair(step_tokens=256)
    fillers = [borrower.submit(tokens(seed, 120), tokens(seed, 30)) for seed in (4, 5)]
    request = borrower.submit(tokens(2, 15 * BLOCK + 1), tokens(2, 90))
    node.run_until(lambda: request.num_output_tokens)
    assert max(addresses(borrower, request)) > USABLE_BLOCKS
    borrower.abort(fillers)
    fill(lender)
    node.run_until(lambda: not borrower.pool.window.level)
    twin = borrower.submit(request.prompt_token_ids, tokens(3, 9))
    node.run(3)
    assert addresses(borrower, twin)[:15] == addresses(borrower, request)[:15]
    assert max(addresses(borrower, request)) <= USABLE_BLOCKS
    assert request.num_preemptions == 0


def test_only_a_request_that_a_full_cache_paused_counts_as_spared_from_recomputing():
    node, borrower, lender = pair()
    spared = []
    borrower.member.limits.estimate.record_spared = spared.append
    requests = [borrower.submit(tokens(seed, 36), tokens(seed, 12)) for seed in range(8)]
    node.run_until(lambda: all(request.num_output_tokens for request in requests))
    fill(lender)
    node.run_until(lambda: borrower.member.meter.pauses)
    paused = [request for request in requests if request in borrower.scheduler.waiting]
    borrower.abort([request for request in requests if request not in paused])
    node.drain(borrower, lender)
    assert paused
    assert not spared
    overload(node, borrower)
    node.drain(borrower)
    assert min(spared) >= BLOCK / 2
