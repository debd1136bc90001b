"""A light engine that checks its own tokens, and can be told to misbehave.

A token is a checksum of every value that the request has in every layer of the cache. The same
sum is kept without the cache, so one wrong byte, wherever it came from, is a wrong token.
With one rank it is on the public API. With more, each is a process, and holds values of its own.
"""

import random
import sys
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch

from ema_lab.conformance.ranked import RankedCache
from ema_node import ElasticKVCache
from ema_node.member import saving
from tests.faults import traps
from tests.faults.rank import RankDied, RankProcess

BLOCK_TOKENS, VOCABULARY, STEP_S = 4, 50_021, 0.01
WRONG_TOKEN = "wrong token"


@dataclass(frozen=True)
class Shape:
    num_layers: int
    num_blocks: int
    token_values: int
    num_ranks: int = 1
    pauses: bool = False


@dataclass
class Request:
    name: str
    tokens: list
    length: int
    computed: int = 0
    table: list | None = None  # read no more often than the API requires


class Engine:
    def __init__(self, name, shape, socket, seed, loaded):
        self._shape, self._rng = shape, random.Random(seed)
        saving._RETRY_S = 1.0  # or one refused pin would outlast the next twenty faults
        ranks = [RankProcess] * shape.num_ranks
        self.cache = (ElasticKVCache if len(ranks) == 1 else partial(RankedCache, ranks))(
            num_layers=shape.num_layers,
            num_blocks=shape.num_blocks,
            block_tokens=BLOCK_TOKENS,
            block_shape=(BLOCK_TOKENS, shape.token_values),
            dtype=torch.int32,
            socket=socket,
            name=name,
            renumber=seed % 2 == 0,
            pause=shape.pauses,
        )
        self._renumbers = seed % 2 == 0 or shape.pauses
        self._waiting, self._running = deque(), {}
        self._next_burst_at = 0.0
        self._loaded = loaded
        self._submitted = self._finished = self._steps_on_several_streams = 0

    def serve(self, commands):
        """Step while there is work, and between steps carry out what arrives on `commands`."""
        with suppress(RankDied):  # which ends the engine, as it does vLLM
            while True:
                busy = self._waiting or self._running
                if commands.poll(0 if busy else STEP_S):
                    name, *arguments = commands.recv()
                    commands.send(getattr(self, name)(*arguments))
                if busy:
                    self._step()
                elif self._loaded and time.monotonic() > self._next_burst_at:
                    self.top_up(self._rng.choice([0.3, 1.2, 1.8]))

    def top_up(self, share_of_cache):
        """Submit requests until the unfinished ones need this much."""
        tokens = share_of_cache * self._shape.num_blocks * BLOCK_TOKENS
        tokens -= sum(request.length for request in (*self._waiting, *self._running.values()))
        while tokens > 0:
            prompt = self._rng.choices(range(VOCABULARY), k=self._rng.randrange(20, 40))
            length = len(prompt) + self._rng.randrange(10, 30)
            self._waiting.append(Request(str(self._submitted), prompt, length))
            self._submitted += 1
            tokens -= length

    def _step(self):
        cache, running, waiting = self.cache, self._running, self._waiting
        for name in cache.rebalance(sum(request.length for request in waiting)):
            waiting.appendleft(running.pop(name))
            waiting[0].computed = 0
        ready = [request for request in running.values() if request.name not in cache.paused]
        for request in ready if self._renumbers else ():
            request.table = cache.block_table(request.name)
        while waiting and cache.reserve(waiting[0].name, waiting[0].length):
            ready.append(request := waiting.popleft())
            running[request.name], request.table = request, cache.block_table(request.name)
        batch = {r.name: range(r.computed, len(r.tokens)) for r in ready}
        for request, *totals in zip(ready, *self._forward(batch), strict=True):
            if totals != [self._expected(request.tokens, rank) for rank in range(len(totals))]:
                print(WRONG_TOKEN, file=sys.stderr, flush=True)  # in case it is killed next
            request.computed = len(request.tokens)
            request.tokens.append(sum(totals) % VOCABULARY)
            if len(request.tokens) == request.length:
                cache.free(running.pop(request.name).name)
                self._finished += 1
        self._next_burst_at = time.monotonic() + self._rng.uniform(0.1, 1.0)

    def _forward(self, batch):
        """By rank, a checksum for each request."""
        tables = [self._running[name].table for name in batch]
        new_tokens = [self._running[name].tokens[new.start :] for name, new in batch.items()]
        work = partial(_checksums, list(zip(tables, batch.values(), new_tokens, strict=True)))
        if self._shape.num_ranks > 1:
            return self.cache.forward(batch, work)
        with self.cache.step(batch) as layers:
            streamer = self.cache._side.streamer
            is_streaming = streamer._plan.step == self.cache._member.pool.step
            self._steps_on_several_streams += is_streaming and len(streamer._transfers) > 1
            return [work(0, layers)]

    def _expected(self, tokens, rank):
        layers = range(1, self._shape.num_layers + 1)
        weighted = sum(n * (token + rank * VOCABULARY) for n, token in enumerate(tokens, 1))
        weights = len(tokens) * (len(tokens) + 1) // 2
        return self._shape.token_values * sum((weighted + weights * i) * i for i in layers)

    # What the harness can ask.

    def report(self):
        return {
            "submitted": self._submitted,
            "finished": self._finished,
            "steps_on_several_streams": self._steps_on_several_streams,
            "status": self.cache._runtime.status(),
        }

    def set_loaded(self, loaded):
        self._loaded = loaded

    def has_all_its_memory(self):
        if self.cache.reserve("all", self._shape.num_blocks * BLOCK_TOKENS):
            self.cache.free("all")
            return True
        return False

    def cut(self, what):
        """Break a socket from outside the code that owns it."""
        runtime = self.cache._runtime
        with runtime.lock:
            pairs = [pair.channel for pair in runtime._pairs.by_number.values()]
            channels = list(filter(None, pairs if what == "peer" else [runtime._broker._channel]))
            if channels:
                self._rng.choice(channels).cut()
        return bool(channels)

    def arm(self, point, signal_number, rank=0, target=None):
        """Send the signal the next time that it gets to this point, to itself or else to `target`.

        Copies and zeroing are a rank's work, so there it is that rank's process which sends it.
        """
        if point in traps.ON_THE_SCHEDULER_SIDE:
            traps.arm(self, point, signal_number, target)
        else:
            self._on_rank(rank, traps.arm, point, signal_number, target)

    def refuse_pins(self, after, rank):
        self._on_rank(rank, traps.refuse_pins, after)

    def _on_rank(self, rank, function, *arguments):
        if self._shape.num_ranks == 1:
            function(self, *arguments)
        else:
            self.cache.ranks[rank].call(function, *arguments)
            self.cache.ranks[rank].result()


def _checksums(requests, rank, layers):
    """Write each request's new tokens, and sum all that it has in this rank's cache."""
    time.sleep(STEP_S)
    if not requests:
        return []
    slots, owners, weights, new_slots, new_tokens = [], [], [], [], []
    for owner, (table, new, tokens) in enumerate(requests):
        mine = [table[n // BLOCK_TOKENS] * BLOCK_TOKENS + n % BLOCK_TOKENS for n in range(new.stop)]
        slots += mine
        owners += [owner] * new.stop
        weights += range(1, new.stop + 1)
        new_slots += mine[new.start :]
        new_tokens += tokens
    slots, owners, weights, new_slots = map(torch.tensor, (slots, owners, weights, new_slots))
    values = torch.tensor(new_tokens, dtype=torch.int32)[:, None] + rank * VOCABULARY
    totals = torch.zeros(len(requests), dtype=torch.int64)
    for index, layer in enumerate(layers, 1):
        layer.flatten(0, 1)[new_slots] = values + index
        totals.index_add_(0, owners, layer.flatten(0, 1)[slots].sum(dim=1) * weights * index)
    return totals.tolist()
