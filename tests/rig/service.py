"""Watches in what order an engine serves its requests. Stock vLLM is held to the same rules."""

from contextlib import contextmanager

from vllm.v1.core.sched.interface import PauseState
from vllm.v1.request import RequestStatus

from tests.rig.worker import starting

# vLLM admits nothing in a step that preempts, or while a look-up waits for a copy.
_MOST_STEPS_PASSED_OVER = 20


class OutOfOrder(AssertionError):
    pass


def urgency(request):
    return request.priority, request.arrival_time


class Service:
    def __init__(self, engine):
        self._engine = engine
        self._passed_over = None, 0
        self.hits = {}  # the cached tokens with which each request first ran, in that order
        self.batches = []  # the tokens of each request, in each step that computes
        self.num_steps = self.num_streamed_steps = 0
        self.progress_at = 0.0

    @contextmanager
    def watching(self):
        """Around `schedule`, whose output goes in the list."""
        outputs, before = [], list(self._engine.scheduler.running)
        num_reset = len(self._engine.scheduler.reset_preempted_req_ids)
        loaded = {request.request_id for request in self._engine.scheduler.kv_holding_waiting}
        yield outputs
        (output,) = outputs
        self.num_steps += 1
        for new in output.scheduled_new_reqs:
            self.hits.setdefault(new.req_id, new.num_computed_tokens)
        if output.num_scheduled_tokens:
            self.batches.append(output.num_scheduled_tokens)
            self.progress_at = self._engine.world.now
            self.num_streamed_steps += not self._engine.is_stock and output.ema_plan.streams
        self._check_victims(before, output)
        self._check_admission(output)
        if len(output.preempted_req_ids or ()) > num_reset:
            self._check_nothing_starts(output, loaded)

    def _check_nothing_starts(self, output, loaded):
        """A step that preempts admits only requests whose blocks a connector has `loaded`."""
        metadata = output.kv_connector_metadata
        if {name for name, *_ in starting(output)} - loaded or (metadata and metadata.load_jobs):
            raise OutOfOrder("it started a request in a step that preempts")

    def _check_victims(self, before, output):
        """vLLM takes the last running request or, under its priority policy, the least urgent."""
        if self._engine.setup.policy == "priority":
            before.sort(key=urgency)
        preempted = output.preempted_req_ids or ()
        stopped = [r.status != RequestStatus.RUNNING or r.request_id in preempted for r in before]
        if stopped != sorted(stopped):
            order = [request.request_id for request in before]
            raise OutOfOrder(f"it stopped request {order[stopped.index(True)]} of {order}")

    def _check_admission(self, output):
        """The most urgent request must not wait for less urgent ones while there is room for it."""
        engine, scheduler = self._engine, self._engine.scheduler
        if engine.setup.policy != "priority":
            return
        idle = (r for r in scheduler.requests.values() if r.request_id not in self._last_batch())
        first = min(idle, key=urgency, default=None)
        has_room = (
            first is not None
            and first.status == RequestStatus.WAITING
            and scheduler.pause_state == PauseState.UNPAUSED
            and not scheduler.kv_holding_waiting
            and len(self._last_batch()) < engine.setup.max_running
            and 2 * output.total_num_scheduled_tokens < engine.setup.step_tokens
            and self._blocks(first) < engine.block_pool.get_num_free_blocks()
        )
        earlier, num_steps = self._passed_over
        self._passed_over = first, has_room * (1 + num_steps * (first is earlier))
        if self._passed_over[1] > _MOST_STEPS_PASSED_OVER:
            raise OutOfOrder(f"request {first.request_id} waits, though it is first and has room")

    def _last_batch(self):
        return self.batches[-1] if self.batches else {}

    def _blocks(self, request):
        """No fewer than vLLM asks for."""
        setup = self._engine.setup
        each = -(-request.num_tokens // setup.block_tokens) + 2 + setup.num_drafts
        return len(setup.groups) * each
