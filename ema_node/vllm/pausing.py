"""A paused request is a waiting request that keeps its KV, on the host if need be.

It waits in vLLM's own queue, where a preempted one would. The scheduler and the workers keep its
block tables, and the pool holds its blocks in place of vLLM's references. Once it is at the head of
the queue and its blocks fit, it runs on from where it stopped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.request_queue import SchedulingPolicy
from vllm.v1.request import RequestStatus

from ema_node.member.demand import RESUME_TOKENS
from ema_node.member.member import Member
from ema_node.spec.places import Ints
from ema_node.vllm.block_tables import Tables
from ema_node.vllm.demand import Estimates

# The step waits for these to cross from the host, so many requests resume over several steps.
_MOST_BLOCKS_A_STEP = 2048


class _Held(NamedTuple):
    blocks: list[Any]  # vLLM's, in the order in which it would free them
    ids: Ints
    was_crowded_out: bool  # by other requests, and not by a recall


class Paused:
    """`preempt` is given a running request that is in no queue, and frees its blocks at once."""

    def __init__(
        self, scheduler: Any, member: Member, estimates: Estimates, preempt: Callable[[Any], None]
    ) -> None:
        self._scheduler, self._member, self._pool = scheduler, member, member.pool
        self._estimates, self._preempt = estimates, preempt
        self._block_pool = scheduler.kv_cache_manager.block_pool
        self.requests: dict[Any, _Held] = {}
        self.resumed: dict[str, Tables] = {}  # since the last step, with their blocks' ids

    def pause(self, request: Any, only_if_borrowing: bool = False) -> bool:
        """For a running request that is in no queue, and not in the step being scheduled."""
        if not self._member.may_pause or request.resumable:  # which may yet wait for more input
            return False
        if request.has_encoder_inputs and request.is_prefill_chunk:
            return False  # it would keep the encoder's cache from requests that go before it
        tables = self._scheduler.kv_cache_manager.get_blocks(request.request_id).blocks
        blocks = [block for table in tables for block in reversed(table) if not block.is_null]
        ids = np.array([block.block_id for block in blocks], np.int64)
        if not self._member.pause(ids, only_if_borrowing):
            return False
        self._block_pool.free_blocks(blocks)
        self.requests[request] = _Held(blocks, ids, was_crowded_out=only_if_borrowing)
        request.status = RequestStatus.PREEMPTED
        self.resumed.pop(request.request_id, None)
        self._scheduler._inflight_prefills.discard(request)
        self._scheduler.waiting.prepend_request(request)
        return True

    def resume(self) -> None:
        """Before vLLM schedules its running requests, which these then join."""
        scheduler, estimates = self._scheduler, self._estimates
        num_more = estimates.started_blocks()
        num_more += estimates.growth_blocks(scheduler.running, RESUME_TOKENS)
        most_active = self._pool.num_active + _MOST_BLOCKS_A_STEP
        while self._pool.num_active < most_active and (request := self._next()) is not None:
            if not self._has_lora_slot(request):
                return
            # With no room for it to grow, its blocks would go straight back to the host.
            num_more += estimates.missing_blocks(request)
            is_alone = not (scheduler.running or scheduler.kv_holding_waiting)
            if not self._pool.can_claim(self.requests[request].ids, 0 if is_alone else num_more):
                return
            num_more += estimates.growth_blocks([request], RESUME_TOKENS)
            if (held := self.requests[request]).was_crowded_out:
                self._member.note_resuming(held.ids)
            self._take_from_queue(request)
            self.resumed[request.request_id] = scheduler.kv_cache_manager.get_block_ids(
                request.request_id
            )
            scheduler.running.append(request)
            if request.is_prefill_chunk:
                scheduler._inflight_prefills.add(request)

    def make_room_for_row(self) -> None:
        """A worker has a fixed number of rows. If paused requests keep the last from one that goes
        before them, the least urgent loses its KV."""
        scheduler = self._scheduler
        num_free = scheduler.max_num_active_reqs - len(scheduler.running)
        has_no_row = 0 < num_free <= len(self.requests)
        if has_no_row and (scheduler.kv_holding_waiting or self._next() is None):
            self.drop(self.in_order()[-1])
            self._member.meter.full_preemptions += 1

    def in_order(self) -> list[Any]:
        return [request for request in self._scheduler.waiting if request in self.requests]

    def drop(self, request: Any) -> None:
        """Preempt it after all."""
        self._take_from_queue(request)
        self._preempt(request)

    def restore_blocks(self, request: Any) -> None:
        """Give vLLM its references back. Unless they fit, it must free them at once."""
        blocks, ids, _ = self.requests.pop(request)
        self._block_pool.hold_again(blocks)
        self._pool.release(ids)

    def _take_from_queue(self, request: Any) -> None:
        waiting = self._scheduler.waiting
        if waiting.peek_request() is request:
            waiting.pop_request()
        else:
            waiting.remove_request(request)
        self.restore_blocks(request)
        request.status = RequestStatus.RUNNING

    def _next(self) -> Any:
        """The paused request that is next in vLLM's order, if no other goes before it."""
        scheduler = self._scheduler
        if not self.requests:
            return None
        if scheduler.pause_state == PauseState.PAUSED_NEW:  # only those that have started may run
            return self.in_order()[0]
        heads = [queue.peek_request() for queue in self._estimates.queues if queue]
        head = min(heads) if scheduler.policy == SchedulingPolicy.PRIORITY else heads[0]
        return head if head in self.requests else None

    def _has_lora_slot(self, request: Any) -> bool:
        if not (request.lora_request and (config := self._scheduler.lora_config)):
            return True
        requests = (request, *self._scheduler.running)
        in_use = {each.lora_request.lora_int_id for each in requests if each.lora_request}
        return bool(len(in_use) <= config.max_loras)
