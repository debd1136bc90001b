"""Set-ups that can neither lend nor borrow. Each runs as stock vLLM, and says why.

To lend, an engine must allocate from one pool of equal blocks, and leave the free ones alone.
`obstacles.py` has what borrowing needs beyond that.
"""

from typing import Any

from ema_node.vllm import releases

OFFLOADING_CONNECTOR = "OffloadingConnector"
# Their scales are per layer. Other formats set up scales across the whole cache, lent or not.
_FORMATS = ("NONE", "FP8_PER_TENSOR")


def unsupported_config(config: Any) -> str | None:
    """From the engine's configuration alone."""
    model, parallel, transfer = (
        config.model_config,
        config.parallel_config,
        config.kv_transfer_config,
    )
    connector = transfer and transfer.kv_connector
    features = {
        "tensor parallelism across machines": parallel.nnodes > 1,
        "pipeline or context parallelism": (
            parallel.world_size > parallel.tensor_parallel_size
            or parallel.decode_context_parallel_size > 1
        ),
        # A dense model's ranks are independent engines, and each sees a size of 1. These agree on
        # a graph in every step, so one that streams would hang or corrupt the others' collectives.
        "data parallelism whose ranks step together, as an MoE model's do,": (
            parallel.data_parallel_size > 1
        ),
        "microbatching": parallel.use_ubatching,
        "this distributed executor": parallel.distributed_executor_backend not in ("uni", "mp"),
        # They register the cache's memory with others, or use it at times that EMA cannot know.
        f"the KV connector {connector}": connector not in (None, OFFLOADING_CONNECTOR),
        "HiSparse": config.attention_config.hisparse_config is not None,
        "sleep mode": model.enable_sleep_mode,
        # With it, `release_kv_cache_memory` and `sleep` are meant to free the cache's memory.
        "vLLM's cuMem allocator": model.enable_cumem_allocator,
        "a custom scheduler": config.scheduler_config.scheduler_cls is not None,
    }
    return _first(features)


def data_parallel_rank(config: Any) -> int | None:
    """The engine's rank in a data-parallel server, or None if it is the only engine.

    An engine of an unknown release needs a name too, so no attribute is taken for granted.
    """
    parallel = getattr(config, "parallel_config", None)
    rank: int = getattr(parallel, "data_parallel_index", 0)
    # vLLM resets a dense rank's `data_parallel_size` to 1. Only this keeps the server's size.
    num_ranks = getattr(parallel, "elastic_ep_max_dp_size", None) or 1
    return rank if rank > 0 or num_ranks > 1 else None


def unsupported_cache(config: Any, kv_cache_config: Any) -> str | None:
    """From the cache that vLLM has planned for the loaded model."""
    release, tensors = releases.installed(), kv_cache_config.kv_cache_tensors
    if not tensors:
        return "the model has no KV cache"
    specs = [s for g in kv_cache_config.kv_cache_groups for s in release.specs_of(g).values()]
    formats = {spec.kv_quant_mode.name for spec in specs if hasattr(spec, "kv_quant_mode")}
    formats -= set(_FORMATS)
    layout = config.cache_config.get_resolved_kv_cache_layout()
    features = {
        **release.bars_lending(config),
        f"the {', '.join(sorted(formats))} cache format": formats,
        f"the {layout.name} cache layout": not layout.is_block_compact,
        "a cache whose layers differ in size": len({t.block_stride for t in tensors}) > 1,
        "a cache that a model lays out itself": not all(spec.has_layer_views for spec in specs),
    }
    return _first(features)


def _first(features: releases.Features) -> str | None:
    feature = releases.first_in_use(features)
    return feature and f"{feature} is not supported"
