"""vLLM's engine loop around its real scheduler, with EMA or as stock."""

import random
import threading
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import count

from vllm import SamplingParams
from vllm.v1.outputs import DraftTokenIds
from vllm.v1.request import Request, RequestStatus

from ema_node.spec.links import Link
from ema_node.spec.plan import Plan
from ema_node.spec.sizing import plan_geometry
from ema_node.vllm import groups
from ema_node.vllm.long_requests import Refusal
from ema_node.vllm.scheduler import use_for
from tests.rig import setups
from tests.rig.service import Service
from tests.rig.worker import Worker, hashes_of, starting

_SPARE_TOKENS = 16  # a step in flight may compute beyond a request's last token


class Refused(Exception):
    """The engine does not start, and says why."""


def tokens(seed, count):
    return random.Random(seed).choices(range(10, 250), k=count)


class Engine:
    new_worker = Worker

    def __init__(self, world, number, role, setup, is_stock=False):
        self.world, self.number, self.setup, self.is_stock = world, number, setup, is_stock
        self.alive = True
        config, planned = setups.configure(setup)
        self.geometry = _geometry(world.spec, role, setup)
        self.groups = groups.describe(config, planned)
        self.ranks = [self.new_worker(self, 0)]
        if not is_stock:
            self._start_ema(role, config, planned)
        self.scheduler = setups.new_scheduler(setup, config, planned)
        self.block_pool = self.scheduler.kv_cache_manager.block_pool
        self.service = Service(self)
        self.requests, self.scripts = {}, {}
        self._hasher = setups.block_hasher(config, planned)
        self._results, self._steps = deque(), count(1)
        self._num_in_flight, self._has_scheduled = 0, False

    @property
    def is_long(self):
        """Whether a request may be longer than the cache, which stock vLLM refuses."""
        return sum(group.most_blocks for group in self.groups) >= self.setup.num_blocks

    @property
    def is_busy(self):
        return bool(self._num_in_flight) or self.scheduler.has_requests()

    @property
    def lent(self):
        return {peer: account.lent for peer, account in self.member.lender.accounts.items()}

    def maps(self, peer):
        return peer in self.ranks[0].mapped

    def new_request(self, prompt, output, priority=0, **options):
        name = str(len(self.requests))
        self.scripts[name] = self.script_of(prompt, output)
        self.requests[name] = request = Request(
            name,
            list(prompt),
            SamplingParams(max_tokens=len(output), ignore_eos=True),
            None,
            block_hasher=self._hasher,
            priority=priority,
            arrival_time=float(len(self.requests)),
            **options,
        )
        return request

    def script_of(self, prompt, output):
        """The tokens that the worker is to sample, and the KV that it is to find."""
        script = [*prompt, *output, *[9] * _SPARE_TOKENS]
        return script, hashes_of(script)

    def submit(self, prompt, output, priority=0, **options):
        request = self.new_request(prompt, output, priority, **options)
        if not self.is_stock:
            self.scheduler.expect(request)
        self.scheduler.add_request(request)
        return request

    def abort(self, requests):
        names = [request.request_id for request in requests]
        self.scheduler.finish_requests(names, RequestStatus.FINISHED_ABORTED)

    def schedule(self):
        self._has_scheduled = self.scheduler.has_requests()
        if not self._has_scheduled:
            return
        with self.service.watching() as outputs:
            outputs.append(output := self.scheduler.schedule())
        output.num_known = {name: self.requests[name].num_tokens for name, *_ in starting(output)}
        self._num_in_flight += 1
        self.latest_output = output
        plan = Plan(next(self._steps)) if self.is_stock else output.ema_plan
        self.ranks[0].steps.append((plan, output))

    def finish_step(self, meanwhile):
        """Under async scheduling, one step stays in flight while another can be scheduled."""
        if self._num_in_flight <= (self.setup.is_async and self._has_scheduled):
            return
        while not self._results:
            self.ranks[0].execute()
            meanwhile()
        self._num_in_flight -= 1
        self._update(*self._results.popleft())

    def on_step_done(self, plan, result):
        self._results.append(result)

    def _update(self, output, result):
        self.scheduler.update_from_output(output, result)
        if self.setup.num_drafts and not self.setup.is_async:
            drafts = [[9] * self.setup.num_drafts for _ in result.req_ids]
            self.scheduler.update_draft_token_ids(DraftTokenIds(result.req_ids, drafts))

    def _start_ema(self, role, config, planned):
        self.member = self.world.new_member(self, role, groups.traits(config, self.groups))
        self.pool = self.member.pool
        if self.is_long:
            refusal = Refusal()
            refusal.error = ValueError("too long")
            refusal.lift(self.member, config, self.groups, partial(self.world.pin, self))
            if refusal.error:
                raise Refused(refusal.cause)
        use_for(config.scheduler_config, self.member, threading.RLock(), start=lambda member: None)


def _geometry(spec, role, setup):
    geometry = plan_geometry(
        spec,
        role,
        Link(450e9, 10e-6),
        num_layers=setup.num_layers,
        page_bytes=setup.block_tokens * setup.token_bytes,
        own_blocks=setup.num_blocks,
        granularity=setup.granularity,
    )
    return replace(geometry, parts_per_page=setup.parts_per_page)
