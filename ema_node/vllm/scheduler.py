"""vLLM's own scheduler, between a member's `begin_step` and `end_step`."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.request_queue import SchedulingPolicy
from vllm.v1.core.sched.scheduler import Scheduler

from ema_node.borrow.estimate import Batch
from ema_node.borrow.recalls import Stopped
from ema_node.cache.streams import Write
from ema_node.member.member import Member
from ema_node.vllm import addresses, groups
from ema_node.vllm.blocks import Lock, make_elastic
from ema_node.vllm.demand import Estimates
from ema_node.vllm.obstacles import why_never_short
from ema_node.vllm.pausing import Paused
from ema_node.vllm.steps import PLAN_ATTRIBUTE, RESUMED_ATTRIBUTE

Start = Callable[[Member], None]  # lets the member meet its peers


def use_for(scheduler_config: Any, member: Member, lock: Lock, start: Start) -> None:
    """Have the engine that is starting build an elastic scheduler, synchronous or not as stock.

    Setting `scheduler_cls` would do, but vLLM would then warn of lost performance.
    """
    elastic = _elastic_class(scheduler_config.get_scheduler_cls())

    def get_scheduler_cls() -> Callable[..., Any]:
        del vars(scheduler_config)["get_scheduler_cls"]
        return partial(elastic, member, lock, start)

    vars(scheduler_config)["get_scheduler_cls"] = get_scheduler_cls


@cache
def _elastic_class(stock: type) -> type:
    return type(f"Elastic{stock.__name__}", (ElasticScheduler, stock), {})


class ElasticScheduler(Scheduler):  # type: ignore[misc]
    max_num_active_reqs: int
    defer_block_free: bool
    _pause_state: Any

    def __init__(self, member: Member, lock: Lock, start: Start, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.member, self._pool, self._lock = member, member.pool, lock
        found = groups.describe(self.vllm_config, self.kv_cache_config)
        managers = list(self.kv_cache_manager.coordinator.single_type_managers)
        self._streamed = managers.pop((groups.streamed(found) or found[0]).index)
        self._block_pool = self.kv_cache_manager.block_pool
        make_elastic(self._block_pool, member, lock, pinning=managers)
        self._estimates = Estimates(self, found)
        self._paused = Paused(self, member, self._estimates, self._preempt_now)
        self._connector = None
        if self.connector:
            from ema_node.vllm.connector import Connector

            self._connector = Connector(self, member.pool, self._estimates)
        self._is_choosing_victims = self._may_pause_victim = self._has_preempted = False
        self._retained: list[tuple[Any, ...]] = []
        self._last_finished_at = 0.0
        if reason := why_never_short(self.vllm_config, self.kv_cache_config):
            member.stop_borrowing(reason)
        start(member)

    # A step.

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        member, paused, started_at = self.member, self._paused, self.member.clock()
        with self._lock:  # from vLLM's check for free blocks until they have their places
            needs = self._estimates.needs(paused.requests, member)
            self._block_pool.forget(member.begin_step(needs, self._stop_request))
            is_closed = needs.is_halted or self._has_preempted
            is_open = not is_closed and member.admits(self.policy == SchedulingPolicy.PRIORITY)
            if paused.requests and is_open:
                paused.resume()
                paused.make_room_for_row()  # which may preempt too
            with self._scheduling(is_open and not self._has_preempted):
                output = super().schedule(*args, **kwargs)
            self._end_step(output)
        output.ema_scheduled_at = started_at
        return output

    def _end_step(self, output: Any) -> None:
        member, pool, scheduled = self.member, self._pool, output.num_scheduled_tokens
        if not scheduled and self.get_num_unfinished_requests():
            member.note_waiting()
        if self._connector:
            self._connector.pin_jobs(output)
        writes = self._writes(scheduled) if scheduled else None
        num_drafts = sum(map(len, output.scheduled_spec_decode_tokens.values()))
        batch = Batch(
            len(scheduled), output.total_num_scheduled_tokens - len(scheduled) - num_drafts
        )
        plan = member.end_step(writes, copies=output.kv_cache_block_copies or (), batch=batch)
        addresses.translate(output, pool)
        if self._connector:
            self._connector.translate(output)
        setattr(output, PLAN_ATTRIBUTE, plan)
        if resumed := self._paused.resumed:
            tables = {name: addresses.tables_of(pool, ids) for name, ids in resumed.items()}
            setattr(output, RESUMED_ATTRIBUTE, tables)
            resumed.clear()
        while self._retained:
            super()._free_cow_retained_blocks(*self._retained.pop())

    def update_from_output(self, scheduler_output: Any, *args: Any, **kwargs: Any) -> Any:
        if scheduler_output.total_num_scheduled_tokens:
            # Under async scheduling, a step starts only when the one before it has finished.
            started_at = max(scheduler_output.ema_scheduled_at, self._last_finished_at)
            self._last_finished_at = self.member.clock()
            plan = getattr(scheduler_output, PLAN_ATTRIBUTE)
            with self._lock:
                self.member.finish_step(plan, self._last_finished_at - started_at)
        outputs = super().update_from_output(scheduler_output, *args, **kwargs)
        if self._connector:
            with self._lock:
                self._connector.unpin_finished()
        return outputs

    def _writes(self, num_scheduled_tokens: dict[str, int]) -> Iterator[Write]:
        """Under speculation, each is wide enough for whatever the step turns out to write.

        The count of computed tokens supposes that the drafts of the step in flight are all
        accepted, and a drafter writes beyond the tokens that are scheduled.
        """
        behind = self.num_spec_tokens and 2 * (self.num_spec_tokens + 1)
        ahead, size = self.num_lookahead_tokens, self.member.traits.block_tokens
        requests, tables = self.requests, self._streamed.req_to_blocks
        chunks: Iterable[tuple[str, int]] = num_scheduled_tokens.items()
        if self._pool.geometry.parts_per_page == 1 and not (behind or ahead):
            # A shortcut for decoding: blocks are written back whole, so one list serves them all.
            last_blocks = [
                tables[name][(requests[name].num_computed_tokens - 1) // size].block_id
                for name in num_scheduled_tokens
            ]
            yield last_blocks, 0, len(last_blocks) * size
            chunks = [chunk for chunk in chunks if chunk[1] > 1]
        for name, num_tokens in chunks:
            end = requests[name].num_computed_tokens  # this step's included
            start, end = max(0, end - num_tokens - behind), end + ahead
            blocks = tables[name][start // size : -(-end // size)]
            yield [block.block_id for block in blocks], start, end

    def _free_cow_retained_blocks(self, *args: Any) -> None:
        """A block that is copied for a partial hit needs its place until the step is planned."""
        self._retained.append(args)

    # Stopping a request, for a recall or for want of blocks.

    def _stop_request(self) -> Stopped:
        """For a recall, the one that vLLM itself would preempt."""
        if not self.running:
            return Stopped.NOTHING
        victim = self.running[-1]
        if self.policy == SchedulingPolicy.PRIORITY:
            victim = max(self.running, key=lambda request: (request.priority, request.arrival_time))
        self.running.remove(victim)
        if self._paused.pause(victim):
            return Stopped.PAUSED
        self._preempt_now(victim)
        return Stopped.PREEMPTED

    def _preempt_now(self, request: Any) -> None:
        """The step then admits nothing new, as when vLLM preempts. Neither its runner nor its
        connector expects a request to start again in the step that preempts it."""
        self._has_preempted = True
        with self._freeing_at_once():
            super()._preempt_request(request, time.monotonic(), bool(self.connector))

    @contextmanager
    def _freeing_at_once(self) -> Iterator[None]:
        """vLLM keeps blocks until the step in flight has ended, for connectors whose loads do not
        wait for it. Its offloading does wait."""
        defers, self.defer_block_free = self.defer_block_free, False
        try:
            yield
        finally:
            self.defer_block_free = defers

    def _request_blocks_can_be_freed(self, request: Any) -> bool:
        """vLLM asks before it preempts, and on a no lets the running requests wait a step."""
        if self._is_choosing_victims:
            # A hybrid frees old state only when the step in flight has ended. Preempted for want
            # of that block, a lone request would start again and meet the same end.
            is_lone = len(self.running) == 1
            if self.member.lender.is_reclaiming or self._pool.awaits_unpinning:
                return False
            if is_lone and request.num_in_flight_tokens:
                return False
            # Any other may have been scheduled already, and have blocks that its worker lacks.
            self._may_pause_victim = request is self.running[-1] and not is_lone
        return bool(super()._request_blocks_can_be_freed(request))

    def _preempt_request(self, request: Any, *args: Any, **kwargs: Any) -> None:
        """vLLM's own choice of a victim."""
        may_pause, self._may_pause_victim = self._may_pause_victim, False
        if not (may_pause and self._paused.pause(request, only_if_borrowing=True)):
            self.member.meter.full_preemptions += 1
            self._forget_uncomputed(request)
            super()._preempt_request(request, *args, **kwargs)

    def _forget_uncomputed(self, request: Any) -> None:
        """vLLM hashes blocks as it schedules their tokens. Its priority policy can then take the
        request out of that same step, and a later hit would read KV that nothing has computed."""
        self._block_pool.forget(
            [
                block.block_id
                for table in self.kv_cache_manager.get_blocks(request.request_id).blocks
                for block in table
                if (block.block_hash_num_tokens or 0) > request.num_computed_tokens
            ]
        )

    def _free_request_blocks(self, request: Any) -> None:
        self._paused.resumed.pop(request.request_id, None)
        was_choosing, self._is_choosing_victims = self._is_choosing_victims, False
        super()._free_request_blocks(request)
        self._is_choosing_victims = was_choosing

    # Paused requests, in vLLM's queue.

    @contextmanager
    def _scheduling(self, is_open: bool) -> Iterator[None]:
        """Paused requests keep their rows in the workers."""
        state, num_rows = self._pause_state, self.max_num_active_reqs
        self.max_num_active_reqs -= len(self._paused.requests)
        self._is_choosing_victims = True
        if not is_open:
            self._close_admission()
        try:
            yield
        finally:
            self._pause_state, self.max_num_active_reqs = state, num_rows
            self._is_choosing_victims = self._may_pause_victim = self._has_preempted = False
            self.deferred_waiting.difference_update(self._paused.requests)

    def _close_admission(self) -> None:
        """For the rest of this step."""
        if self._pause_state == PauseState.UNPAUSED:
            self._pause_state = PauseState.PAUSED_NEW

    def _handle_blocked_waiting_request(self, request: Any) -> Any:
        """A paused request that is still here does not fit, and nothing may pass it."""
        if request in self._paused.requests:
            self._close_admission()
            return False
        return super()._handle_blocked_waiting_request(request)

    def _holds_kv_blocks(self, request: Any) -> Any:
        return request not in self._paused.requests and super()._holds_kv_blocks(request)

    def _free_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        if request not in self._paused.requests:
            return super()._free_request(request, *args, **kwargs)
        with self._lock, self._freeing_at_once():
            self._paused.restore_blocks(request)
            return super()._free_request(request, *args, **kwargs)

    def get_num_unfinished_requests(self) -> int:
        """While vLLM admits nothing new, it counts only the requests that it has started."""
        is_draining = self._pause_state == PauseState.PAUSED_NEW
        return int(super().get_num_unfinished_requests() + is_draining * len(self._paused.requests))

    # The rest of the scheduler's interface.

    def expect(self, request: Any) -> None:
        """Called by the thread that receives requests, up to a step before `add_request`."""
        with self._lock:
            if num_blocks := self._estimates.on_arrival(request):
                self.member.expect(num_blocks)

    def add_request(self, request: Any) -> None:
        if request.resumable:
            with self._lock:
                self.member.stop_borrowing(
                    "streaming-input requests cannot be preempted as they wait"
                )
        super().add_request(request)

    def has_requests(self) -> bool:
        """With no steps it could answer no recall, so a halted engine first gives all back."""
        if self._pause_state == PauseState.PAUSED_ALL:
            with self._lock:
                if self._pool.window.level and any(s.slabs for s in self.member.borrower.peers):
                    return True
        return bool(super().has_requests())

    def reset_prefix_cache(self, reset_running_requests: bool = False, *a: Any, **kw: Any) -> Any:
        with self._lock:
            if reset_running_requests:
                for request in reversed(self._paused.in_order()):
                    self._paused.drop(request)
            if was_reset := super().reset_prefix_cache(reset_running_requests, *a, **kw):
                self._pool.drop_prefixes()
            return was_reset
