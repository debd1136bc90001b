"""Keeps steps that stream out of CUDA graphs whose replay would skip the per-layer hook.

A full graph runs no Python. A piecewise one does, between its pieces, provided that vLLM splits
it at the KV write, which is the default. Otherwise such steps run with no graph at all.
"""

from typing import Any

from vllm.config import CompilationMode, CUDAGraphMode


def modes_that_skip_hooks(compilation: Any) -> set[Any]:
    splits_at_kv_write = (
        compilation.mode == CompilationMode.VLLM_COMPILE
        and not compilation.use_inductor_graph_partition
        and compilation.splitting_ops_contain_kv_cache_update()
    )
    return {CUDAGraphMode.FULL} | (set() if splits_at_kv_write else {CUDAGraphMode.PIECEWISE})


class GraphSwitch:
    """Create it after vLLM has captured its graphs."""

    def __init__(self, worker: Any) -> None:
        self._barred = barred = modes_that_skip_hooks(worker.vllm_config.compilation_config)
        if worker.use_v2_model_runner:
            self._chooser, self._attribute = worker.model_runner.cudagraph_manager, "_candidates"
            self._stock = self._chooser._candidates
            self._streaming: Any = {
                size: [graph for graph in graphs if graph.cg_mode not in barred]
                for size, graphs in self._stock.items()
            }
        else:
            self._chooser, self._attribute = worker.model_runner.cudagraph_dispatcher, "dispatch"
            self._stock = self._chooser.dispatch
            self._streaming = self._dispatch_v1

    def set_streaming(self, streaming: bool) -> None:
        setattr(self._chooser, self._attribute, self._streaming if streaming else self._stock)

    def _dispatch_v1(self, *args: Any, invalid_modes: set[Any] | None = None, **kwargs: Any) -> Any:
        return self._stock(*args, invalid_modes=self._barred | (invalid_modes or set()), **kwargs)
