"""Imports vLLM, and then forks an engine for each connection. See `stepped.py`."""

import gc
import math
import os
import signal
import sys
import traceback
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from multiprocessing.connection import Listener

from tests import agents
from tests.engines.same_tokens import NUM_CANDIDATES, Position

# What any engine would import as it starts.
_IMPORTS = (
    "vllm.v1.engine.llm_engine",
    "vllm.v1.engine.core",
    "vllm.v1.core.sched.async_scheduler",
    "vllm.v1.worker.cpu_worker",
    "vllm.v1.worker.gpu.model_runner",
    "vllm.model_executor.layers.fused_moe",
    "vllm.v1.attention.backends.cpu_attn",
)


@dataclass
class Step:
    """What the scheduler put in one step."""

    num_requests: int
    num_tokens: int
    num_block_copies: int  # vLLM's own, for copy-on-write
    num_streamed_writers: int = 0  # requests whose last token goes to a streamed block


class Engine:
    def start(self, log, variables, arguments):
        output = os.open(log, os.O_WRONLY | os.O_APPEND)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.environ.update(variables)
        from vllm import EngineArgs
        from vllm.model_executor.models import registry
        from vllm.v1.engine.llm_engine import LLMEngine

        registry._run_in_subprocess = lambda inspect: inspect()  # which would import vLLM again
        self.engine = LLMEngine.from_engine_args(EngineArgs(**arguments))
        self.core = self.engine.engine_core.engine_core
        self.scheduler = self.core.scheduler
        self._outputs, self._steps, self._hits = {}, [], {"own": 0, "streamed": 0}
        self._num_streamed_copies = 0
        self._watch_scheduler()

    def about(self):
        import vllm

        config, cache = self.engine.vllm_config, self.scheduler.kv_cache_config
        return {
            "version": vllm.__version__,
            "v1_runner": not getattr(config, "use_v2_model_runner", True),
            "is_async": self.core.batch_queue is not None,
            "block_tokens": config.cache_config.block_size,
            "num_blocks": cache.num_blocks,
            "group_layers": [len(group.layer_names) for group in cache.kv_cache_groups],
        }

    def add(self, requests, salt="same"):
        """Greedy requests, which hit only the prefixes of the same `salt`. Returns their names."""
        from vllm import SamplingParams

        names = []
        for request in requests:
            names.append(name := str(len(self._outputs)))
            self._outputs[name] = None
            prompt = {"prompt_token_ids": list(request.prompt), "cache_salt": salt}
            if hasattr(request, "image"):
                prompt["multi_modal_data"] = {"image": request.image()}
                (prompt,) = self.engine.renderer.render_cmpl([prompt])
            sampling = SamplingParams(
                temperature=0,
                max_tokens=request.output_tokens,
                ignore_eos=True,
                logprobs=NUM_CANDIDATES,
                detokenize=False,
            )
            self.engine.add_request(name, prompt, sampling)
        return names

    def step(self):
        """Returns whether any request is left."""
        for output in self.engine.step():
            self._outputs[output.request_id] = output
        return self.is_busy()

    def is_busy(self):
        return self.engine.has_unfinished_requests() or self.scheduler.has_requests()

    def outputs(self, names):
        """As far as they have got."""
        return [_positions(self._outputs[name]) for name in names]

    def names(self):
        return list(self._outputs)

    def drop_prefixes(self):
        """All but those in vLLM's offloaded cache."""
        assert self.engine.reset_prefix_cache(reset_connector=False)

    def abort(self, names):
        self.engine.abort_request(names)

    def cached_tokens(self, names):
        return [self._outputs[name].num_cached_tokens for name in names]

    def generate(self, requests, salt="same"):
        names = self.add(requests, salt)
        while self.step():
            pass
        return self.outputs(names)

    def steps(self):
        return [vars(step) for step in self._steps]

    def hit_blocks(self):
        """How many blocks prefix hits have found in own memory, and how many streamed."""
        return self._hits

    def num_streamed_copies(self):
        """Copies on write from or to a streamed block, which EMA makes in vLLM's place."""
        return self._num_streamed_copies

    def status(self):
        """As of now, unlike the broker's. None if the engine runs as stock."""
        return self._runtime and self._runtime.status()

    def cache_shape(self):
        """The layers are those of all ranks."""
        geometry, num_ranks = self._member.pool.geometry, self._runtime.num_ranks
        return geometry.num_layers * num_ranks, geometry.own_blocks, geometry.page_bytes

    def is_offered_memory(self):
        with self._runtime.lock:
            sources = self._member.borrower.sources.values()
            return any(
                source.peer.offer.spare_slabs and source.bound.hideable_bytes for source in sources
            )

    def awaits_memory(self):
        """A grant, host memory, or a copy to the host."""
        with self._runtime.lock:
            member = self._member
            if member.saving._is_copying or member.saving._next_pin_at == math.inf:
                return True
            return any(source.num_asked or source.checking for source in member.borrower.peers)

    def wait_until_quiet(self):
        """Until it has done all that it can without another step."""
        agents.wait_until_quiet(self._runtime)

    def has_prefixes_to_save(self):
        with self._runtime.lock:
            return bool(self._member.pool.own.unsaved)

    def spare_slabs_once_idle(self):
        """None for as long as it keeps memory for a demand that has passed."""
        with self._runtime.lock:
            member = self._member
            spare = sum(map(member.lender.spare_slabs, member.lender.accounts.values()))
            return None if member.demand.peak_blocks else spare

    def awaits_a_return(self):
        with self._runtime.lock:
            return any(account.recalls for account in self._member.lender.accounts.values())

    def in_workers(self, function, *args):
        """Runs `function(worker, *args)` on each rank."""
        return self.core.collective_rpc(function, args=args)

    def call(self, function, *args):
        """Runs `function(self, *args)`, which must be importable."""
        return function(self, *args)

    @property
    def _member(self):
        return getattr(self.scheduler, "member", None)

    @property
    def _runtime(self):
        return self._member and self._member._transport

    def _watch_scheduler(self):
        pool, schedule = self.scheduler.kv_cache_manager.block_pool, self.scheduler.schedule
        hits = []

        def watched_schedule(*args, **kwargs):
            output = schedule(*args, **kwargs)
            while hits:  # which have their places only now
                self._hits["streamed" if self._is_streamed(hits.pop()) else "own"] += 1
            if tokens := output.num_scheduled_tokens:
                copies = len(output.kv_cache_block_copies or ())
                self._steps.append(step := Step(len(tokens), sum(tokens.values()), copies))
                if self._member:
                    step.num_streamed_writers = sum(map(self._writes_streamed, tokens))
            return output

        def watched_touch(blocks, *args, stock=pool.touch, **kwargs):
            hits.extend(block.block_id for block in blocks if not block.is_null)
            return stock(blocks, *args, **kwargs)

        def watched_place(stock, copies):
            plan = stock(copies)
            self._num_streamed_copies += sum(any(map(self._is_streamed, x)) for x in copies)
            return plan

        self.scheduler.schedule, pool.touch = watched_schedule, watched_touch
        if self._member:
            self._member.pool.place = partial(watched_place, self._member.pool.place)

    def _writes_streamed(self, name):
        position = self.scheduler.requests[name].num_computed_tokens - 1
        table = self.scheduler._streamed.req_to_blocks[name]
        return self._is_streamed(table[position // self._member.traits.block_tokens].block_id)

    def _is_streamed(self, block):
        pool = self._member and self._member.pool
        return bool(pool and pool.addresses([block])[0] in pool.window.addresses)


def _positions(output):
    if output is None:
        return []
    (completion,) = output.outputs
    return [
        Position(token, {candidate: entry.logprob for candidate, entry in top.items()})
        for token, top in zip(completion.token_ids, completion.logprobs, strict=True)
    ]


def _serve(connection):
    engine, answer = Engine(), (os.getpid(), None)
    while True:
        connection.send(answer)
        method, args, kwargs = connection.recv()
        try:
            answer = getattr(engine, method)(*args, **kwargs), None
        except Exception:  # noqa: BLE001 - the test raises it
            answer = None, traceback.format_exc()


def main(address):
    for module in _IMPORTS:
        import_module(module)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that dead engines are reaped
    listener = Listener(f"{address}.new")
    os.rename(listener.address, address)  # it appears only once it listens
    while True:
        with listener.accept() as connection:
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                try:
                    _serve(connection)
                finally:
                    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
