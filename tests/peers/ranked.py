"""A cache with a memory side for each of several ranks, as under tensor parallelism."""

import math
from contextlib import contextmanager
from functools import partial

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.peers.agent import Agent
from ema_node.peers.broker_client import fetch_spec
from ema_node.peers.ledger import Ledger
from ema_node.peers.settings import Settings
from ema_node.slices.spec import Role
from ema_node.streaming.side import MemorySide, allocate_cache


class Rank:
    """One in the ledger's own process. `orders` is the ledger's end of its channel."""

    def __init__(self, backend, spec, role, shape, channel=None):
        block_shape, dtype = shape["block_shape"], shape["dtype"]
        memory = allocate_cache(
            backend,
            spec,
            role,
            num_layers=shape["num_layers"],
            page_bytes=math.prod(block_shape) * dtype.itemsize,
            own_blocks=shape["num_blocks"],
        )
        if channel is None:
            self.orders, channel = map(Channel, socket_pair())
        self.side = MemorySide(backend, memory, channel)
        self._layers_by_level = [
            [layer.view(dtype).view(-1, *block_shape) for layer in memory.blocks(level)]
            for level in range(len(memory.geometry.windows))
        ]

    def start(self, plan, level, work):
        with self.side.streamer.step(plan):
            self._result = work and work(self._each_layer(level, plan.streams))

    def result(self):
        return self._result

    def close(self):
        self.side.close()

    def _each_layer(self, level, streams):
        for index, layer in enumerate(self._layers_by_level[level]):
            if streams:
                self.side.streamer.before_layer(index)
            yield layer


class RankedCache(Ledger):
    """Each of `makers` is given the spec, the role and the shape, and returns a rank."""

    def __init__(self, makers, *, socket, name, role="both", renumber=False, pause=False, **shape):
        settings = Settings(str(socket or ""), name, Role(role))
        spec = fetch_spec(settings.socket)
        self.ranks = [make(spec, settings.role, shape) for make in makers]
        agent = Agent(settings, spec, *(rank.orders for rank in self.ranks))
        super().__init__(agent, shape["block_tokens"], renumber, pause)

    @classmethod
    def on(cls, backends, **options):
        return cls([partial(Rank, backend) for backend in backends], **options)

    def forward(self, tokens, work):
        """Call `work(rank, layers)` on every rank, and return the results."""
        with self._planned(tokens) as (plan, level):
            return self._run(plan, level, work)

    @contextmanager
    def step(self, tokens):
        """As `ElasticKVCache`'s, for a step that computes nothing."""
        with self._planned(tokens) as (plan, _):
            self._run_moves(plan)
            yield

    def _run(self, plan, level, work):
        for number, rank in enumerate(self.ranks):
            rank.start(plan, level, work and partial(work, number))
        return [rank.result() for rank in self.ranks]

    def _run_moves(self, plan):
        self._run(plan, 0, None)

    def _close_memory(self):
        for rank in self.ranks:
            if isinstance(rank, Rank):  # one in another process ends with this process
                rank.close()
