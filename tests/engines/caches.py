"""vLLM's description of a planned cache, written as the installed release writes it."""

import torch
from vllm.v1 import kv_cache_interface as kv
from vllm.v1.core import single_type_kv_cache_manager as managers

from ema_node.vllm import releases

BLOCK = 32
_SHAPE = {"block_size": BLOCK, "num_kv_heads": 1, "head_size": 64, "dtype": torch.bfloat16}


def group(layer_names, sliding_window=None):
    window = {"sliding_window": sliding_window} if sliding_window else {}
    if releases.installed().number < (0, 35):
        spec = (kv.SlidingWindowSpec if window else kv.FullAttentionSpec)(**_SHAPE, **window)
        return kv.KVCacheGroupSpec(layer_names, spec)
    manager = managers.SlidingWindowManager if window else managers.FullAttentionManager
    layer = manager.layer_config(kv.AttentionSpec(**_SHAPE), **window)
    return kv.KVCacheGroup.from_layers(dict.fromkeys(layer_names, layer))


def state_group(layer_names, block_tokens):
    state = {"block_size": block_tokens, "shapes": ((128 * BLOCK,),), "dtypes": (torch.bfloat16,)}
    if releases.installed().number < (0, 35):
        return kv.KVCacheGroupSpec(layer_names, kv.MambaSpec(**state, mamba_cache_mode="align"))
    layer = managers.MambaManager.layer_config(
        kv.MambaSpec(**state),
        num_speculative_blocks=0,
        enable_prefix_caching=True,
        num_prefill_checkpoint_blocks=0,
        prefill_checkpoint_alignment=None,
    )
    return kv.KVCacheGroup.from_layers(dict.fromkeys(layer_names, layer))


def cache(num_blocks, groups):
    tensors = [kv.KVCacheTensor(1, each.layer_names, 1, 1) for each in groups]
    return kv.KVCacheConfig(num_blocks, tensors, groups)
