"""Set-ups that can lend but not borrow. Each says why.

To borrow, the layers of one cache group must write their KV through the hook, once each and in
order, and read it only through the block table. The self-check then proves that they do.
"""

import inspect
from typing import Any

from vllm.model_executor.layers.attention.attention import Attention
from vllm.model_executor.layers.attention.mla_attention import MLAAttention

from ema_node.spec.sizing import MIN_GROUPS
from ema_node.vllm import groups, layers, releases, seams
from ema_node.vllm.layers import StreamedLayers
from ema_node.vllm.releases import Features, Kind

_ATTENTION_BACKENDS = {
    *("CPU_ATTN", "FLASH_ATTN", "FLASHINFER", "TRITON_ATTN"),
    *("FLASH_ATTN_DIFFKV", "TRITON_ATTN_DIFFKV", "TRITON_FLASH_ATTN", "TRITON_FLASHINFER"),
    *("AMX_MLA", "CPU_MLA", "CUTLASS_MLA", "FLASH_ATTN_MLA", "FLASHINFER_MLA", "FLASHMLA"),
    *("TOKENSPEED_MLA", "TRITON_MLA"),
}
# Other drafters keep addresses of the cache, or have as many layers as a whole model.
_DRAFTERS = (None, "ngram", "ngram_gpu", "suffix", "eagle", "eagle3", "mtp")
# A model needs one of these to write or read KV without calling its attention layer.
_WAYS_ROUND_THE_HOOK = {
    *("kv_cache", "get_attention_context", "unified_attention_with_output"),
    *("prepare_mqa_query", "fused_qk_norm_rope_kv_insert"),
}


def why_only_lending(config: Any, kv_cache_config: Any, model: Any) -> str | None:
    found = groups.describe(config, kv_cache_config)
    streamed = layers.find(config, kv_cache_config, model)
    if not streamed.writers:
        return "its model has no layer of full attention, and only those grow with the context"
    feature = releases.first_in_use(
        {
            **_of_config(config, found),
            "this kind of cache group": any(group.kind is Kind.OTHER for group in found),
            **_of_layers(streamed),
            **_of_model(model, streamed),
        }
    )
    if feature is None and len(streamed.writers) < MIN_GROUPS:
        return (
            f"its cache has fewer than {MIN_GROUPS} layers of full attention in a group, so the "
            "window would cost as much as it adds"
        )
    return feature and f"{feature} cannot use borrowed memory"


def why_never_short(config: Any, kv_cache_config: Any) -> str | None:
    """Once the cache is sized: whether the engine's own limits keep it from ever filling it."""
    num_requests = config.scheduler_config.max_num_seqs
    longest_blocks = sum(group.most_blocks for group in groups.describe(config, kv_cache_config))
    if num_requests * longest_blocks >= kv_cache_config.num_blocks:
        return None
    return f"its own cache holds its --max-num-seqs of {num_requests} at --max-model-len"


def why_drafter_does_not_fit(streamed: StreamedLayers, window_slots: int) -> str | None:
    if (count := len(streamed.writers) - streamed.num_hooked) <= window_slots // 2:
        return None
    return f"its drafter's {count} layers do not fit the window; raise layerGroupSize to {count}"


def _of_config(config: Any, found: list[groups.Group]) -> Features:
    model, cache, passes = (
        config.model_config,
        config.cache_config,
        config.compilation_config.pass_config,
    )
    method = config.speculative_config and config.speculative_config.method
    offloading = config.kv_transfer_config and config.kv_transfer_config.kv_connector_extra_config
    layout = cache.get_resolved_kv_cache_layout()
    return {
        **releases.installed().bars_borrowing(config),
        "a model that does not generate token by token": (
            model.runner_type != "generate" or model.is_diffusion
        ),
        "an encoder-decoder model": model.is_encoder_decoder,
        f"speculation by {method}": method not in _DRAFTERS,
        f"the {layout.name} cache layout": not layout.is_layer_compact,
        "fusing RoPE with the KV write": (
            passes.fuse_rope_kvcache
            or passes.fuse_qk_norm_rope_kvcache
            or (passes.fuse_rope_kvcache_cat_mla and model.use_mla)
        ),
        # FlashInfer's prefill then reads every entry of a block table, stale ones too. One that
        # was a streamed address may lie beyond the memory that is mapped.
        "an FP8 cache with disable_flashinfer_q_quantization": (
            config.attention_config.disable_flashinfer_q_quantization
            and cache.cache_dtype.startswith("fp8")
        ),
        # These two keep data of their own for each block.
        "ReplaySSM": cache.use_replayssm,
        "returning routed experts": config.aux_output_config.enabled,
        # The connector expects every block of such a chunk, or of such a prefix, at its address.
        "offloading in chunks of several blocks": (
            offloading and offloading.keys() & {"block_size", "blocks_per_chunk"}
        ),
        "offloading with --prefix-match-unit": (
            config.kv_transfer_config and cache.prefix_match_unit and len(found) > 1
        ),
        "offloading with hits on part of a block": (
            config.kv_transfer_config and groups.partial_hit_blocks(config, found)
        ),
    }


def _of_layers(streamed: StreamedLayers) -> Features:
    every = [layer for layer, _ in streamed.all]
    # Sparse, chunked and sink attention are subclasses, or classes of a model's own.
    if others := {type(layer) for layer in every} - {Attention, MLAAttention}:
        return {kind.__name__: True for kind in others}
    backends = {layer.attn_backend.get_name() for layer in every} - _ATTENTION_BACKENDS
    return {
        f"the {', '.join(sorted(backends))} attention back end": backends,
        "attention that does not write KV through vLLM's own operator": any(
            layer.use_direct_call
            or (type(layer) is Attention and layer.attn_backend.forward_includes_kv_cache_update)
            for layer in every
        ),
        "layers that share one implementation": len({id(x.impl) for x in every}) != len(every),
        # By the time that they run, only the last layer is still in the window.
        "sharing the KV of any but the last layer of full attention": any(
            row < streamed.num_hooked - 1 for _, row in streamed.readers
        ),
    }


def _of_model(model: Any, streamed: StreamedLayers) -> Features:
    """From the loaded model's code. Some have a stock attention layer but write KV themselves."""
    ours = {id(layer) for layer, _ in streamed.all}
    owners = {
        type(module)
        for module in model.modules()
        if any(id(child) in ours for child in module.children())
    }
    return {
        f"{owner.__name__}, which reaches into the KV cache itself,": any(
            seams.names_in(method.__code__) & _WAYS_ROUND_THE_HOOK
            for _, method in inspect.getmembers(owner, inspect.isfunction)
        )
        for owner in owners
    }
