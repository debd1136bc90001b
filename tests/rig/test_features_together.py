"""Scenes in which two features meet, each beside stock where stock can serve it."""

from dataclasses import replace
from unittest.mock import patch

import pytest
from vllm.config import LoRAConfig
from vllm.lora.request import LoRARequest
from vllm.multimodal.inputs import MultiModalFeatureSpec, PlaceholderRange
from vllm.v1.core.encoder_cache_manager import EncoderCacheManager
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.request import RequestStatus

from tests.rig.engine import tokens
from tests.rig.node import SPEC, STEP_S, Node
from tests.rig.scripted import fill, overload, pair
from tests.rig.setups import FULL, SLIDING, STATE

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

HYBRIDS = [(FULL, SLIDING), (STATE, FULL)]


@pytest.mark.parametrize("groups", [(FULL,), *HYBRIDS])
@pytest.mark.parametrize("offloaded_blocks", [0, 2000])
@pytest.mark.parametrize("first_tokens", [100, 380, 480])
def test_a_prompt_longer_than_the_cache_finishes_when_part_of_it_is_cached(
    groups, offloaded_blocks, first_tokens
):
    flags = {"num_blocks": 96, "max_model_len": 540, "step_tokens": 32}
    node, engine, _ = pair(groups=groups, offloaded_blocks=offloaded_blocks, **flags)
    for length, is_reset in ((first_tokens, True), (480, False), (480, False)):
        request = engine.submit(tokens(1, length), tokens(2, 5))
        behind = engine.submit(tokens(length, 5), [20])
        node.drain(engine)
        assert request.is_finished()
        assert behind.is_finished()
        assert not is_reset or engine.scheduler.reset_prefix_cache()


@pytest.mark.parametrize("length", range(270, 290, 4))
def test_a_prompt_longer_than_the_cache_finishes_when_it_hits_part_of_a_block(length):
    node = Node(SPEC)
    flags = {"groups": (STATE, STATE, FULL), "match_tokens": 2, "step_tokens": 16}
    engine = node.start(max_model_len=290, **flags)
    engine.submit(tokens(1, 43), [20])
    node.drain(engine)
    request = engine.submit(tokens(1, length), [20])
    node.drain(engine)
    assert engine.service.hits[request.request_id] == 42


@pytest.mark.parametrize("groups", [(FULL,), *HYBRIDS])
def test_a_store_that_cannot_be_pinned_fails_and_is_never_loaded(groups):
    def hits():
        request = engine.submit(tokens(1, 41), tokens(2, 5))
        node.drain(engine)
        assert engine.scheduler.reset_prefix_cache()
        return engine.service.hits[request.request_id]

    node, engine, _ = pair(groups=groups, offloaded_blocks=600, max_model_len=60)
    with patch.object(engine.pool, "pin", return_value=False):
        assert hits() == 0
    assert [hits(), hits()] == [0, 40]


def test_a_borrower_loads_no_more_requests_at_once_than_its_own_cache_holds():
    """Until they run they cannot be stopped, so their prefixes would keep a recall waiting."""
    node, borrower, lender = pair(max_model_len=240, step_tokens=256, offloaded_blocks=600)
    prefixes, rest = [tokens(seed, 88) for seed in range(3)], tokens(9, 9)
    for prefix in prefixes:
        borrower.submit(prefix + rest, [20])
    node.drain(borrower)
    assert borrower.scheduler.reset_prefix_cache()
    running = [borrower.submit([*prefix, 20], tokens(3, 100)) for prefix in prefixes]
    node.run_until(lambda: all(request.num_output_tokens for request in running))
    loading = [borrower.submit(prefix + rest, tokens(4, 20)) for prefix in prefixes]
    node.run_until(lambda: loading[0].status == RequestStatus.WAITING_FOR_REMOTE_KVS)
    assert any(lender.lent.values())

    borrower.scheduler.set_pause_state(PauseState.PAUSED_ALL)
    node.run(10)
    assert node.run_until(fill(lender).is_finished) < 20
    borrower.scheduler.set_pause_state(PauseState.UNPAUSED)
    node.drain(borrower)


def test_a_paused_engine_answers_a_recall_while_a_request_loads_onto_a_borrowed_prefix():
    node, borrower, lender = pair(max_model_len=240, step_tokens=256, offloaded_blocks=600)
    prefix, rest = tokens(1, 60), tokens(2, 41)
    borrower.submit(prefix + rest, [20])
    node.drain(borrower)
    assert borrower.scheduler.reset_prefix_cache()
    borrower.submit([*prefix, 20], tokens(3, 170))
    node.run(20)
    for seed in range(3):
        borrower.submit(tokens(10 + seed, 50), tokens(seed, 150))
    node.run(25)
    loading = borrower.submit(prefix + rest, tokens(4, 20))
    node.run_until(lambda: loading.status == RequestStatus.WAITING_FOR_REMOTE_KVS)
    assert any(lender.lent.values())

    borrower.scheduler.set_pause_state(PauseState.PAUSED_ALL)
    node.run(10)
    assert node.run_until(fill(lender).is_finished) < 20
    borrower.scheduler.set_pause_state(PauseState.UNPAUSED)
    node.drain(borrower)


@pytest.mark.parametrize("steps_after_recall", [5, 40])
def test_an_urgent_request_does_not_wait_behind_paused_ones(steps_after_recall):
    def steps_to_first_token(is_stock):
        flags = {"num_blocks": 256, "max_model_len": 1000, "step_tokens": 512}
        node, borrower, lender = pair(is_stock, policy="priority", **flags)
        overload(node, borrower, priority=5)
        fill(lender, num_steps=200)
        node.run(steps_after_recall)
        assert is_stock or borrower.member.meter.pauses
        urgent = borrower.submit(tokens(99, 3), tokens(98, 2), priority=0)
        return node.run_until(lambda: urgent.num_output_tokens)

    assert steps_to_first_token(is_stock=False) <= steps_to_first_token(is_stock=True)


@pytest.mark.parametrize("groups", [(FULL,), *HYBRIDS])
@pytest.mark.parametrize(
    ("recall_at", "prompt_tokens", "flags"),
    [
        (None, 30, {"offloads_output": True}),
        (None, 82, {"step_tokens": 256}),
        (3, 120, {"step_tokens": 150}),
        (20, 90, {"step_tokens": 32, "prompt_step_tokens": 8}),
    ],
)
def test_a_borrower_has_stocks_hits_in_the_offloaded_cache(groups, recall_at, prompt_tokens, flags):
    def hits(is_stock):
        shape = {"num_blocks": 128, "max_model_len": 200, "offloaded_blocks": 4000}
        # By default a hybrid keeps its other groups only where a prompt ends. Stock would then
        # gain hits by preempting, which makes a request's output part of its prompt.
        node, borrower, lender = pair(is_stock, groups=groups, retention=None, **shape, **flags)
        first = [borrower.submit(tokens(n, prompt_tokens), tokens(n, 60)) for n in range(9)]
        if recall_at:
            node.run(recall_at)
            fill(lender, num_steps=20)
        node.drain(borrower)
        assert is_stock or borrower.service.num_streamed_steps
        assert borrower.scheduler.reset_prefix_cache()
        again = [borrower.submit(list(request.all_token_ids), [20]) for request in first]
        node.drain(borrower)
        return sum(borrower.service.hits[request.request_id] for request in again)

    assert hits(is_stock=False) >= hits(is_stock=True) > 0


@pytest.mark.parametrize(
    ("seed", "num_drafts", "step_tokens"), [(0, 0, 64), (0, 2, 32), (1, 2, 64), (4, 2, 64)]
)
def test_a_recurrent_model_stores_its_states_while_its_requests_are_paused(
    seed, num_drafts, step_tokens
):
    flags = {"groups": (STATE, STATE, FULL), "offloaded_blocks": 600, "retention": None}
    node, borrower, lender = pair(
        offloads_output=True, step_tokens=step_tokens, num_drafts=num_drafts, **flags
    )
    for n in range(16):
        borrower.submit(tokens(seed, 20) + tokens(n, 3 + (seed * 7 + 5 * n) % 60), tokens(n, 70))
    node.run(30 + seed)
    fill(lender, num_steps=60)
    node.drain(borrower)
    assert borrower.member.meter.pauses


def test_a_lender_whose_zeroing_fails_gets_its_cache_back():
    node, borrower, lender = pair()
    node.failing.add(lender)
    overload(node, borrower)
    assert node.run_until(fill(lender).is_finished) < 20


@pytest.mark.parametrize("host_memory", [None, 0])
def test_without_the_priority_policy_a_recall_stops_the_last_requests(host_memory):
    node, borrower, lender = pair(spec=replace(SPEC, host_memory=host_memory))
    requests = [borrower.submit(tokens(n, 38), tokens(n, 60), priority=-n) for n in range(8)]
    node.run(12)
    assert borrower.scheduler.running == requests
    fill(lender, num_steps=20)
    node.run(8)
    assert borrower.scheduler.running == requests[:4]


def test_a_paused_request_resumes_only_once_its_lora_adapter_has_a_slot():
    def submit(adapter, prompt, output, priority):
        lora = LoRARequest(f"adapter-{adapter}", adapter, "nowhere")
        return borrower.submit(prompt, output, priority, lora_request=lora)

    node, borrower, lender = pair(policy="priority")
    borrower.scheduler.lora_config = LoRAConfig(max_loras=2)
    requests = [submit(1 + (n == 7), tokens(n, 38), tokens(n, 60), priority=5) for n in range(8)]
    node.run(12)
    fill(lender, num_steps=5)
    node.run_until(lambda: borrower.pool.num_held)
    requests.append(submit(3, [20], tokens(9, 140), priority=0))
    node.drain(borrower)

    adapters = {request.request_id: request.lora_request.lora_int_id for request in requests}
    assert max(len({adapters[name] for name in batch}) for batch in borrower.service.batches) == 2
    assert requests[7].num_preemptions == 0


@pytest.mark.parametrize("has_image", [False, True])
def test_a_request_that_holds_the_encoders_cache_is_preempted_and_not_paused(has_image):
    node, borrower, lender = pair(prompt_step_tokens=4)
    borrower.scheduler.encoder_cache_manager = encoder_cache = EncoderCacheManager(100)
    borrower.scheduler.max_num_encoder_input_tokens = 100
    image = MultiModalFeatureSpec(None, "image", "a cat", PlaceholderRange(offset=0, length=100))
    for seed in range(4):
        borrower.submit(tokens(seed, 70), tokens(seed, 80))
    node.run(20)
    last = borrower.submit(tokens(9, 120), [20], mm_features=[image] * has_image)
    node.run_until(lambda: last.num_computed_tokens)
    fill(lender, num_steps=20)
    node.run_until(lambda: last.status == RequestStatus.PREEMPTED)

    assert last.num_preemptions == has_image
    assert not encoder_cache.get_cached_input_ids(last)
    node.drain(borrower)


def test_paused_requests_count_as_waiting():
    def counts(is_stock):
        node, borrower, lender = pair(is_stock)
        overload(node, borrower)
        fill(lender, num_steps=20)
        node.run(8)
        assert is_stock or borrower.member.meter.pauses
        return borrower.scheduler.get_request_counts()

    assert counts(is_stock=False) == counts(is_stock=True)


@pytest.mark.parametrize("offloaded_blocks", [0, 4000])
@pytest.mark.parametrize("recall_at", [2, 4, 9])
def test_requests_that_share_a_prefix_take_no_more_steps_than_stock_after_an_early_recall(
    offloaded_blocks, recall_at
):
    def steps(is_stock):
        flags = {"num_blocks": 128, "max_model_len": 400, "offloaded_blocks": offloaded_blocks}
        node, borrower, lender = pair(is_stock, **flags)
        prefix = tokens(1, 200)
        borrower.submit(prefix, [20, 21])
        node.drain(borrower)
        assert borrower.scheduler.reset_prefix_cache()
        for seed in range(6):
            borrower.submit(tokens(200 + seed, 60), tokens(seed, 90))
        node.run(50)
        for seed in range(20):
            borrower.submit(prefix + tokens(10 + seed, 12), tokens(seed, 30))
        node.run(recall_at)
        fill(lender, num_steps=20)
        return node.drain(borrower)

    assert steps(is_stock=False) <= steps(is_stock=True)


def in_one_step(node, borrower, seconds):
    """Say whether a broker would have ended the borrower meanwhile."""
    borrower.schedule()
    is_ended = any(node.run(1, [borrower]) or node.overdue() for _ in range(int(seconds / STEP_S)))
    borrower.finish_step(node.pass_messages)
    return is_ended


@pytest.mark.parametrize("cause", ["a third engine joins", "the lender serves a short request"])
def test_a_borrower_in_a_long_step_is_not_ended_while_nobody_lacks_memory(cause):
    node, borrower, lender = pair()
    overload(node, borrower, count=4)
    overload(node, borrower, count=4)
    borrower.schedule()
    if "third" in cause:
        node.start()
    else:
        lender.submit([20], [21, 22])
    node.run(8, frozen=[borrower])
    assert lender.member.lender.accounts[borrower.number].recalls
    assert not in_one_step(node, borrower, 4 * SPEC.reclaim_timeout_s)


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(("step_s", "is_ended"), [(3.5, False), (9, False), (11, True)])
def test_a_borrower_has_the_whole_timeout_for_each_step_of_a_recall(is_async, step_s, is_ended):
    node, borrower, lender = pair(is_async=is_async)
    node.start()
    overload(node, borrower)
    borrower.schedule()
    request = fill(lender)
    borrower.finish_step(node.pass_messages)
    assert any(in_one_step(node, borrower, step_s) for _ in range(4)) == is_ended
    assert is_ended or request.is_finished()
