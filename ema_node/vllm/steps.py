"""Runs vLLM's steps by their plans. A step that touches no streamed block is stock's."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from ema_node.spec.plan import Plan
from ema_node.streaming.cache_memory import CacheMemory
from ema_node.streaming.streamer import Streamer
from ema_node.vllm.block_tables import Tables
from ema_node.vllm.layers import StreamedLayers

# Attributes that the scheduler adds to vLLM's SchedulerOutput.
PLAN_ATTRIBUTE = "ema_plan"
RESUMED_ATTRIBUTE = "ema_resumed"  # the whole block tables of requests that were paused


def is_as_planned(memory: CacheMemory, layers: StreamedLayers, starts: Sequence[int]) -> bool:
    """Whether each layer's tensor is the whole of its row, which starts at this address."""
    row_bytes = memory.geometry.own_blocks * memory.geometry.page_bytes
    return all(
        (cache.data_ptr(), len(cache) * cache.stride(0) * cache.itemsize)
        == (starts[row], row_bytes)
        for layer, row in layers.all
        for cache in [layer.kv_cache]
    )


def window_views(memory: CacheMemory, layers: StreamedLayers) -> list[Sequence[torch.Tensor]]:
    """For each level of the window, tensors like vLLM's own that reach its addresses too."""
    geometry, caches = memory.geometry, [(layer.kv_cache, row) for layer, row in layers.all]
    views: list[Sequence[torch.Tensor]] = [[cache for cache, _ in caches]]
    for level, window in list(enumerate(geometry.windows))[1:]:
        raw, stride = memory.tensor(level), memory.layer_stride(level)
        views.append(
            [
                raw.view(cache.dtype).as_strided(
                    (len(cache) // geometry.own_blocks * window.stop, *cache.shape[1:]),
                    cache.stride(),
                    row * stride // cache.itemsize,
                )
                for cache, row in caches
            ]
        )
    return views


class Steps:
    """While steps stream, each streamed layer has a hook and a view through the window.

    A drafter runs as the tokens are sampled, so with one a step ends only after that.
    """

    def __init__(
        self,
        streamer: Streamer,
        layers: StreamedLayers,
        views: Sequence[Sequence[torch.Tensor]],
        set_graphs: Callable[[bool], None],
        edit_tables: Callable[[Plan, Mapping[str, Tables]], None],
        has_drafter: bool = False,
    ) -> None:
        self._streamer = streamer
        self._layers = layers
        self._views = views
        self._set_graphs = set_graphs
        self._edit_tables = edit_tables
        self._has_drafter = has_drafter
        self._level = 0  # of the views that the layers have; they are hooked unless it is 0
        self._in_model = False
        self._unfinished = ExitStack()

    def execute(self, stock: Callable[[Any], Any], scheduler_output: Any) -> Any:
        plan: Plan | None = getattr(scheduler_output, PLAN_ATTRIBUTE, None)
        if plan is None:  # a warm-up step
            return stock(scheduler_output)
        self._edit_tables(plan, getattr(scheduler_output, RESUMED_ATTRIBUTE, {}))
        if (level := plan.level if plan.streams else 0) != self._level:
            self._switch_to(level)
        with ExitStack() as step:
            step.enter_context(self._streamer.step(plan))
            self._in_model = True
            try:
                output = stock(scheduler_output)
            finally:
                self._in_model = False
            if self._has_drafter and plan.streams:
                self._streamer.before_remaining_layers(self._layers.num_hooked)
            if self._has_drafter and output is None:
                self._unfinished = step.pop_all()
            return output

    def sample(self, stock: Callable[[Any], Any], grammar_output: Any) -> Any:
        with self._unfinished:
            return stock(grammar_output)

    def close(self) -> None:
        with self._unfinished:
            self._switch_to(0)

    def _switch_to(self, level: int) -> None:
        layers = self._layers
        for (layer, _), view in zip(layers.all, self._views[level], strict=True):
            layer.kv_cache = view
        if bool(level) != bool(self._level):
            self._set_graphs(bool(level))
            for index, impl in enumerate(x.impl for x in layers.writers[: layers.num_hooked]):
                if level:
                    impl.do_kv_cache_update = partial(self._write, index, impl.do_kv_cache_update)
                else:
                    del impl.do_kv_cache_update
        self._level = level

    def _write(self, index: int, stock: Callable[..., None], *args: Any) -> None:
        # The connector hook `wait_for_layer_load` comes after this write, which is too late.
        # vLLM also runs the model on dummy input between steps, to check its health.
        if self._in_model:
            self._streamer.before_layer(index)
        stock(*args)
