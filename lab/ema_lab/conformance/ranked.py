"""A cache with a memory side for each of several ranks, as under tensor parallelism."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, Self

import torch

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.library.ledger import Ledger
from ema_node.memory.backend import Backend
from ema_node.runtime.broker_client import fetch_spec
from ema_node.runtime.runtime import Runtime
from ema_node.runtime.settings import Settings
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.plan import Plan
from ema_node.streaming.side import MemorySide, allocate_cache

Shape = Mapping[str, Any]  # the sizes and the type, as `ElasticKVCache` names them
Work = Callable[[int, Iterator[torch.Tensor]], Any]  # takes a rank and its layers
RanksWork = Callable[[Iterator[torch.Tensor]], Any]


class Rank(Protocol):
    orders: Channel  # the ledger's end

    def start(self, plan: Plan, level: int, work: RanksWork | None) -> None: ...

    def result(self) -> Any:
        """Wait for the step that was started."""

    def close(self) -> None: ...


class LocalRank:
    """It runs each step on the caller's thread. Given no `channel`, it makes its own."""

    def __init__(
        self,
        backend: Backend,
        spec: SliceSpec,
        role: Role,
        shape: Shape,
        channel: Channel | None = None,
    ) -> None:
        block_shape, dtype, num_layers = shape["block_shape"], shape["dtype"], shape["num_layers"]
        memory = allocate_cache(
            backend,
            spec,
            role,
            num_layers=num_layers,
            page_bytes=math.prod(block_shape) * dtype.itemsize,
            own_blocks=shape["num_blocks"],
        )
        if channel is None:
            self.orders, channel = map(Channel, socket_pair())
        self.side = MemorySide(backend, memory, channel)
        levels = map(memory.blocks, range(len(memory.geometry.windows)))
        self._views = [view.view(dtype).view(num_layers, -1, *block_shape) for view in levels]

    def start(self, plan: Plan, level: int, work: RanksWork | None) -> None:
        with self.side.streamer.step(plan):
            self._result = work(self._each_layer(level, plan.streams)) if work else None

    def result(self) -> Any:
        return self._result

    def close(self) -> None:
        self.side.close()
        self._views.clear()

    def _each_layer(self, level: int, streams: bool) -> Iterator[torch.Tensor]:
        for index, layer in enumerate(self._views[level]):
            if streams:
                self.side.streamer.before_layer(index)
            yield layer


class RankedCache(Ledger):
    def __init__(
        self,
        makers: Iterable[Callable[[SliceSpec, Role, Shape], Rank]],
        *,
        socket: str | None,
        name: str,
        role: str = Role.BOTH,
        renumber: bool = False,
        pause: bool = False,
        **shape: Any,
    ) -> None:
        settings = Settings(str(socket or ""), name, Role(role))
        spec = fetch_spec(settings.socket) if socket else SliceSpec()
        self.ranks = [make(spec, settings.role, shape) for make in makers]
        runtime = Runtime(settings, *(rank.orders for rank in self.ranks))
        super().__init__(runtime, spec, shape["block_tokens"], renumber, pause)

    @classmethod
    def on(cls, backends: Iterable[Backend], **options: Any) -> Self:
        """All its ranks are in this process, and take turns."""
        return cls([partial(LocalRank, backend) for backend in backends], **options)

    def forward(self, tokens: Mapping[str, range], work: Work) -> list[Any]:
        """Return each rank's result."""
        with self._planned(tokens) as (plan, level):
            return self._run(plan, level, work)

    @contextmanager
    def step(self, tokens: Mapping[str, range]) -> Iterator[None]:
        """As `ElasticKVCache`'s, for a step that computes nothing."""
        with self._planned(tokens) as (plan, _):
            self._run_moves(plan)
            yield

    def _run(self, plan: Plan, level: int, work: Work | None) -> list[Any]:
        for number, rank in enumerate(self.ranks):
            rank.start(plan, level, partial(work, number) if work else None)
        return [rank.result() for rank in self.ranks]

    def _run_moves(self, plan: Plan) -> None:
        self._run(plan, 0, None)

    def _close_memory(self) -> None:
        for rank in self.ranks:
            rank.close()
