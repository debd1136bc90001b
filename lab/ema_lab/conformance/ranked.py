"""A cache with a memory side for each of several ranks, as under tensor parallelism."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch

from ema_node.blocks.plan import Plan
from ema_node.ipc.channel import Channel, socket_pair
from ema_node.memory.backend import Backend
from ema_node.peers.agent import Agent
from ema_node.peers.broker_client import fetch_spec
from ema_node.peers.ledger import Ledger
from ema_node.peers.settings import Settings
from ema_node.slices.spec import Role, SliceSpec
from ema_node.streaming.side import MemorySide, allocate_cache


class RankedCache(Ledger):
    """All its ranks are in this process, and take turns on this thread."""

    def __init__(
        self,
        backends: Sequence[Backend],
        *,
        num_layers: int,
        num_blocks: int,
        block_tokens: int,
        block_shape: Sequence[int],
        dtype: torch.dtype,
        socket: str | None,
        name: str,
        role: str,
    ) -> None:
        settings = Settings(socket or "", name, Role(role))
        spec = fetch_spec(socket) if socket else SliceSpec()
        self._sides: list[MemorySide] = []
        self._views: list[list[torch.Tensor]] = []  # by rank and level
        channels = []
        for backend in backends:
            memory = allocate_cache(
                backend,
                spec,
                settings.role,
                num_layers=num_layers,
                page_bytes=math.prod(block_shape) * dtype.itemsize,
                own_blocks=num_blocks,
            )
            ours, theirs = map(Channel, socket_pair())
            channels.append(ours)
            self._sides.append(MemorySide(backend, memory, theirs))
            levels = map(memory.blocks, range(len(memory.geometry.windows)))
            self._views.append([v.view(dtype).view(num_layers, -1, *block_shape) for v in levels])
        super().__init__(Agent(settings, spec, *channels), block_tokens, False, False)

    def forward(
        self, tokens: Mapping[str, range], work: Callable[[int, Iterator[torch.Tensor]], None]
    ) -> None:
        """Call `work` with each rank's number and layers."""
        with self._planned(tokens) as (plan, level):
            for rank, side in enumerate(self._sides):
                with side.streamer.step(plan):
                    work(rank, self._each_layer(rank, level, plan.streams))

    def _each_layer(self, rank: int, level: int, streams: bool) -> Iterator[torch.Tensor]:
        for index, layer in enumerate(self._views[rank][level]):
            if streams:
                self._sides[rank].streamer.before_layer(index)
            yield layer

    def _run_moves(self, plan: Plan) -> None:
        for side in self._sides:
            with side.streamer.step(plan):
                pass

    def _close_memory(self) -> None:
        for side in self._sides:
            side.close()
        self._views.clear()
