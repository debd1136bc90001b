"""Has vLLM's cache allocated in EMA's memory, with the block count and the bytes of stock.

If anything stands in the way, vLLM allocates as it does without EMA.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import torch

from ema_node.memory.backend import Backend, BackendError
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.streaming.cache_memory import CacheMemory
from ema_node.streaming.side import allocate_cache
from ema_node.vllm import extensible, groups, layers, releases
from ema_node.vllm.layers import StreamedLayers
from ema_node.vllm.obstacles import why_only_lending
from ema_node.vllm.support import unsupported_cache


class Allocation:
    """Once vLLM has set up its cache, either `memory` is set or `reason` says why not."""

    def __init__(self, worker: Any, backend: Backend, spec: SliceSpec, role: Role) -> None:
        self._worker = worker
        self._allocate: Callable[..., CacheMemory] = partial(allocate_cache, backend)
        self._spec, self._role = spec, role
        self.memory: CacheMemory | None = None
        self.reason = "vLLM set up no KV cache"
        self.obstacle: str | None = None  # why the engine can only lend
        self.groups: list[groups.Group] = []
        self.layers = StreamedLayers()
        self.layer_starts: list[int] = []  # the addresses at which vLLM's own tensors should be
        worker.initialize_from_config = partial(self._initialize, worker.initialize_from_config)

    def _initialize(self, stock: Callable[[Any], None], config: Any) -> None:
        worker, release = self._worker, releases.installed()
        with ExitStack() as hooks:
            is_supported = self._attempt(partial(self._check, config))
            if is_supported and release.is_extensible(worker.vllm_config):
                worker.extend_kv_cache = partial(self._extend, worker.extend_kv_cache)
            elif is_supported and self._attempt(partial(self._allocate_fixed, config.num_blocks)):
                module = import_module(release.runner_of(worker).allocates_in)
                hooks.enter_context(patch.object(module, "allocate_kv_cache", self._layer_views))
            stock(config)

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except Exception as error:  # noqa: BLE001 - nothing has changed yet, so stock can run
            self.reason = str(error) if isinstance(error, BackendError) else repr(error)
            return False
        return True

    def _check(self, config: Any) -> None:
        vllm_config, model = self._worker.vllm_config, self._worker.get_model()
        if reason := unsupported_cache(vllm_config, config):
            raise BackendError(reason)
        self.groups = groups.describe(vllm_config, config)
        self.obstacle = why_only_lending(vllm_config, config, model)
        if self.obstacle is None:
            self.layers = layers.find(vllm_config, config, model)
        layout = vllm_config.cache_config.get_resolved_kv_cache_layout()
        # In other layouts a block holds all of its layers, so to a borrower it is a single row.
        rows = groups.row_of_layers(config).values() if layout.is_layer_compact else [0]
        self._allocate = partial(
            self._allocate,
            replace(self._spec, max_expansion=1) if self.obstacle else self._spec,
            self._role,
            num_layers=1 + max(rows),
            page_bytes=config.kv_cache_tensors[0].block_stride,
        )

    def _allocate_fixed(self, num_blocks: int) -> None:
        if self._worker.device.type == "cuda":
            torch.cuda.empty_cache()  # stock's cache could reuse what profiling left with torch
        self.memory = self._allocate(own_blocks=num_blocks)
        self.layer_starts = self.memory.layer_starts(0).tolist()

    def _layer_views(
        self,
        kv_cache_config: Any,
        device: torch.device,
        layout: Any,
        kernel_block_sizes: list[int] | None = None,
        allocate: None = None,  # only the extensible cache passes one
    ) -> dict[str, torch.Tensor]:
        """Stands in for vLLM's `allocate_kv_cache`: the same views, of EMA's memory."""
        from vllm.v1.kv_cache_interface import create_kv_cache_views

        assert self.memory is not None
        raw, stride = self.memory.tensor(0), self.memory.layer_stride(0)
        views: dict[str, torch.Tensor] = {}
        rows = groups.row_of_layers(kv_cache_config)
        specs = {
            name: (spec, kernel_block_sizes[index] if kernel_block_sizes else None)
            for index, group in enumerate(kv_cache_config.kv_cache_groups)
            for name, spec in releases.installed().specs_of(group).items()
        }
        for tensor in kv_cache_config.kv_cache_tensors:
            spec, kernel_block_size = specs[tensor.layers[0]]
            if layout.is_layer_compact:
                tensor = replace(
                    tensor, layer_stride=stride, offset=rows[tensor.layers[0]] * stride
                )
            shaped = create_kv_cache_views(
                raw, spec, kv_cache_config.num_blocks, layout, tensor, kernel_block_size
            )
            views.update(zip(tensor.layers, shaped, strict=True))
        return views

    def _extend(self, stock: Callable[[int], None], num_blocks: int) -> None:
        """vLLM has reserved addresses, captured its graphs over them, and measured what memory is
        left. It now finds its blocks already backed, by memory that can be shared and cut."""
        cache = self._worker.model_runner.extensible_kv_cache

        def allocate() -> None:
            self.layer_starts = extensible.layer_starts(cache)
            self.memory = extensible.back(cache, num_blocks, self._allocate)

        self._attempt(allocate)
        stock(num_blocks)
