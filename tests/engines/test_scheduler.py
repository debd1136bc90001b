"""vLLM's real scheduler and block pool over EMA's allocator. No model runs; tokens are made up.

The agents' messages cross real sockets, but time passes only as the engines step or wait. Each
action ends once both agents have done all that follows from it.
"""

import math
import pickle
import random
import sys
import time
from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

import pytest
from vllm import SamplingParams
from vllm.engine.arg_utils import EngineArgs
from vllm.utils.hashing import sha256
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.memory.host import HostBackend
from ema_node.peers.agent import Agent
from ema_node.peers.settings import Settings
from ema_node.slices.links import Link
from ema_node.slices.member import TICK_S, Member
from ema_node.slices.spec import Role, SliceSpec
from ema_node.streaming.side import MemorySide, allocate_cache
from ema_node.vllm import releases
from ema_node.vllm.scheduler import use_for
from tests.agents import held, wait_until_quiet
from tests.conftest import eventually
from tests.engines.caches import BLOCK, cache, group

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

LAYERS, OWN_BLOCKS = 32, 66
STEP_S, MOST_TRIES = 0.05, 5000


def row_numbers(request_ids):
    if releases.installed().number >= (0, 34):
        return {}
    return {"req_id_to_index": {request_id: row for row, request_id in enumerate(request_ids)}}


class Clock:
    """Stands in for the `time` module, and makes the members' ticks."""

    def __init__(self):
        self.agents = []
        self._now = self._ticked_at = 1000.0

    def monotonic(self):
        return self._now

    perf_counter = monotonic

    def advance(self, seconds):
        self._now += seconds

    @contextmanager
    def action(self):
        with held(*self.agents):
            yield
        wait_until_quiet(*self.agents)
        if self._now >= self._ticked_at + TICK_S:
            self._ticked_at = self._now
            for agent in self.agents:
                with agent.turn() as member:
                    Member.tick(member, self._now)
                wait_until_quiet(*self.agents)


class Engine:
    def __init__(self, config, socket, name, clock):
        spec, backend = SliceSpec(slab_blocks=4, layer_group_size=1), HostBackend()
        shape = {"num_layers": LAYERS, "page_bytes": 4096, "own_blocks": OWN_BLOCKS}
        memory = allocate_cache(backend, spec, Role.BOTH, **shape)
        scheduler_end, memory_end = map(Channel, socket_pair())
        self.side = MemorySide(backend, memory, memory_end)
        self.agent = Agent(Settings(str(socket), name), spec, scheduler_end, first_block=1)
        self.agent.member.tick = lambda now: None  # its own thread would tick in real time
        self.agent.member.meter.record_stall_sample = lambda *_: None
        self._clock = clock
        clock.agents.append(self.agent)
        use_for(config.scheduler_config, self.agent)
        planned = cache(OWN_BLOCKS, [group(["layer"])])
        self.scheduler = config.scheduler_config.get_scheduler_cls()(
            config, planned, StructuredOutputManager(config), BLOCK
        )
        self._ids = count()
        self.edits = {}

    def submit(self, seed, prompt_tokens, output_tokens, **options):
        prompt = random.Random(seed).choices(range(100, 9999), k=prompt_tokens)
        sampling = SamplingParams(max_tokens=output_tokens, ignore_eos=True)
        hasher = get_request_block_hasher(BLOCK, sha256)
        request = Request(
            str(next(self._ids)), prompt, sampling, None, block_hasher=hasher, **options
        )
        with self._clock.action():
            self.scheduler.expect(request)
            self.scheduler.add_request(request)
        return request

    def step(self):
        with self._clock.action():
            self._step()

    def _step(self):
        output = self.scheduler.schedule()
        streamer = self.side.streamer
        with streamer.step(output.ema_plan):
            for layer in range(LAYERS if output.ema_plan.streams else 0):
                streamer.before_layer(layer)
        self._clock.advance(STEP_S)
        ids = list(output.num_scheduled_tokens)
        tokens = [[] if self.scheduler.requests[i].is_prefill_chunk else [7] for i in ids]
        result = ModelRunnerOutput(ids, **row_numbers(ids), sampled_token_ids=tokens)
        self.scheduler.update_from_output(output, result)
        for request_id, position, number in getattr(output, "ema_table_edits", {}).get(0, ()):
            self.edits.setdefault(request_id, {})[position] = number

    def step_until(self, condition):
        assert any(self.step() or condition() for _ in range(MOST_TRIES)), "it never happened"

    def idle(self):
        with self._clock.action():
            self._clock.advance(TICK_S)

    def idle_until(self, condition):
        assert any(condition() or self.idle() for _ in range(MOST_TRIES)), "it never happened"

    def finish(self):
        while self.scheduler.has_requests():
            self.step()

    def cached_tokens(self, request):
        with self.agent.turn():
            return self.scheduler.kv_cache_manager.get_computed_blocks(request)[1]

    def overload(self):
        """Run until it has borrowed all that it can."""
        requests = [self.submit(seed, 300, 5000) for seed in range(100, 120)]
        self.step_until(lambda: self.agent.member.pool.streamed.num_used >= 40)
        return requests


@pytest.fixture(scope="module")
def config(model):
    config = EngineArgs(model.source, max_model_len=2048, block_size=BLOCK).create_engine_config()
    config.cache_config.num_gpu_blocks = OWN_BLOCKS
    init_none_hash(sha256)
    return config


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for name, module in list(sys.modules.items()):
        is_scheduler_side = name.startswith(("ema_node.peers.", "ema_node.vllm.scheduler"))
        if is_scheduler_side and getattr(module, "time", None) is time:
            monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr("ema_node.streaming.probe._fit", lambda *_, **__: Link(8e9))
    return clock


@pytest.fixture
def pair(config, broker, clock, plenty_of_host_memory):
    broker.set_spec({"reclaim": {"timeout": "1m"}})
    engines = [Engine(config, broker.socket, name, clock) for name in ("borrower", "lender")]
    eventually(lambda: all(engine.agent.member.borrower.sources for engine in engines))
    yield engines
    for engine in engines:
        engine.agent.close()
        engine.side.close()


def test_lender_preempts_nothing_while_a_loan_is_out(pair):
    borrower, lender = pair
    requests = [lender.submit(seed, 10, 600) for seed in range(3)]
    lender.step()
    borrower.overload()
    for _ in range(700):  # the borrower takes no step, so it cannot answer the recall
        lender.step()
    assert not any(request.is_finished() for request in requests)
    lender.step_until(lambda: borrower.step() or not lender.scheduler.has_requests())
    assert [request.num_preemptions for request in requests] == [0, 0, 0]


def test_memory_is_asked_for_as_requests_arrive_but_not_for_a_long_queue(pair):
    borrower, _ = pair
    borrower.submit(0, 10, 5000)
    borrower.step()
    borrower.idle_until(lambda: borrower.agent.member.peers[1].offer.spare_slabs)
    for seed in range(100):
        borrower.submit(seed, 2000, 1)
    assert borrower.agent.status().borrowed_bytes
    step_blocks = borrower.scheduler.max_num_scheduled_tokens // BLOCK
    assert borrower.agent.member.context.demand.blocks < 6 * step_blocks


def test_a_prefix_is_still_hit_once_its_slab_has_been_lent(pair):
    borrower, lender = pair
    request = lender.submit(1, 2000, 1)
    lender.finish()
    borrower.overload()
    lender.step()
    assert lender.agent.status().lent_bytes > lender.agent.status().own_bytes / 2
    assert lender.cached_tokens(request) == 62 * BLOCK


def test_kv_events_tell_of_the_prefixes_that_are_lost_and_of_no_others(pair):
    def removed():
        events = block_pool.take_events()
        return sum(len(e.block_hashes) for e in events if type(e).__name__ == "BlockRemoved")

    borrower, lender = pair
    block_pool = lender.scheduler.kv_cache_manager.block_pool
    block_pool.enable_kv_cache_events = True
    lender.scheduler.kv_cache_manager.take_events = list  # so that the scheduler leaves them
    first = lender.submit(1, 2000, 1)
    lender.finish()
    borrower.overload()
    lender.step()
    assert removed() == 0
    second = lender.submit(2, 1000, 1)
    lender.step_until(lambda: borrower.step() or second.is_finished())
    lender.step_until(lambda: lender.cached_tokens(first) <= (65 - 31) * BLOCK)
    assert removed() == 62 - lender.cached_tokens(first) // BLOCK


def test_a_prefix_in_a_borrowed_slab_is_hit_until_the_slab_goes_back(pair):
    borrower, _ = pair
    borrower.submit(1, 2040, 7)
    borrower.step()
    request = borrower.submit(2, 500, 3)  # its arrival asks for the loan
    borrower.idle_until(lambda: borrower.agent.member.pool.num_free >= 16)
    borrower.step()
    assert borrower.cached_tokens(request) == 15 * BLOCK
    borrower.finish()
    borrower.idle_until(lambda: not borrower.agent.status().borrowed_bytes)
    borrower.step()
    assert borrower.cached_tokens(request) <= BLOCK


def test_nearly_all_free_memory_is_lendable_after_mixed_length_decoding(pair):
    borrower, lender = pair
    rng = random.Random(0)
    for seed in range(60):
        lender.submit(seed % 9, rng.randrange(20, 200), rng.randrange(5, 150))
    lender.finish()
    lender.step_until(lambda: not lender.agent.status().borrowed_bytes)  # that load overflowed it
    lender.submit(99, 40, 50)
    lender.step()
    borrower.overload()
    borrower.step_until(lambda: lender.agent.member.pool.own.num_free <= 9)  # of 63 free


def test_a_plan_reaches_a_worker_in_another_process(pair):
    borrower, _ = pair
    borrower.overload()
    assert pickle.loads(pickle.dumps(borrower.scheduler.schedule())).ema_plan.streams


def test_the_usage_gauge_counts_usable_blocks_only(pair):
    borrower, lender = pair
    lender.submit(1, 2 * BLOCK - 5, 2)
    lender.step()
    assert lender.scheduler.kv_cache_manager.usage == 2 / 65
    borrower.overload()
    assert lender.scheduler.kv_cache_manager.usage == 2 / 65
    assert 0.8 < borrower.scheduler.kv_cache_manager.usage <= 1


def test_the_prefix_cache_can_be_reset_while_borrowing(pair):
    borrower, _ = pair
    requests = borrower.overload()
    assert not borrower.scheduler.reset_prefix_cache()
    assert borrower.scheduler.reset_prefix_cache(reset_running_requests=True)
    assert borrower.cached_tokens(requests[0]) == 0


def test_preemptions_are_counted_by_cause(pair, broker):
    borrower, lender = pair
    broker.set_spec({"reclaim": {"timeout": "1m"}, "hostMemory": 0})
    eventually(lambda: borrower.agent.member.context.spec.host_memory == 0)
    requests = borrower.overload()
    borrower.step_until(lambda: borrower.agent.status().full_preemptions)
    lender.submit(1, 2040, 2)
    lender.step()
    borrower.step_until(lambda: borrower.agent.status().recall_preemptions)
    status = borrower.agent.status()
    assert status.full_preemptions + status.recall_preemptions == sum(
        r.num_preemptions for r in requests
    )


def test_a_paused_engine_does_not_hold_up_a_recall(pair):
    borrower, lender = pair
    borrower.overload()
    borrower.scheduler.set_pause_state(PauseState.PAUSED_ALL)
    request = lender.submit(1, 2040, 2)
    lender.step_until(request.is_finished)
    assert request.num_preemptions == 0


def test_an_engine_with_requests_that_cannot_be_preempted_stops_borrowing(pair):
    borrower, _ = pair
    borrower.overload()
    borrower.submit(1, 10, 10, resumable=True)
    borrower.step()
    assert borrower.agent.member.pool.loans.num_homes == 0


def test_a_request_that_waits_with_blocks_in_hand_recalls_what_it_needs(pair):
    borrower, lender = pair
    session = lender.submit(1, 40, 30, resumable=True)
    lender.step()
    borrower.overload()
    more = Request(session.request_id, [5] * 1200, session.sampling_params, None, resumable=True)
    lender.scheduler.add_request(more)
    behind = lender.submit(2, 10, 100)
    with patch("ema_node.slices.demand.STALL_S", math.inf):  # the last resort must not be needed
        lender.step_until(lambda: borrower.step() or session.num_computed_tokens > 1200)
    lender.step_until(behind.is_finished)


def test_a_lender_that_is_stuck_for_a_reason_that_ema_cannot_see_recalls_everything(pair):
    borrower, lender = pair
    borrower.overload()
    lender.scheduler._needs.waiting_blocks = lambda: 0
    request = lender.submit(1, 2000, 2)
    lender.step_until(lambda: borrower.step() or request.is_finished())


def test_blocks_that_come_home_are_renumbered_and_keep_their_prefixes(pair):
    borrower, lender = pair
    fillers = [borrower.submit(seed, 1000, 5000).request_id for seed in (4, 5)]
    borrower.step()
    borrower.idle_until(lambda: borrower.agent.member.peers[1].offer.spare_slabs)
    request = borrower.submit(2, 500, 5000)
    borrower.idle_until(lambda: borrower.agent.member.pool.num_free >= 16)
    borrower.step_until(lambda: request.num_output_tokens)
    before = borrower.scheduler.block_table(request.request_id, 0)
    assert max(before) >= OWN_BLOCKS
    borrower.scheduler.finish_requests(fillers, RequestStatus.FINISHED_ABORTED)
    lender.submit(3, 2040, 2)
    borrower.step_until(lambda: not borrower.agent.member.pool.streamed.num_used)
    edits = borrower.edits[request.request_id]
    after = borrower.scheduler.block_table(request.request_id, 0)
    assert max(after) < OWN_BLOCKS
    assert [edits.get(position, block) for position, block in enumerate(before)] == after[
        : len(before)
    ]
    twin = borrower.submit(2, 500, 1)
    with borrower.agent.turn():
        hit, *_ = borrower.scheduler.kv_cache_manager.get_computed_blocks(twin)
    assert hit.get_block_ids()[0] == after[:15]
    assert request.num_preemptions == 0
