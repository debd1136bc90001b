"""Builds vLLM's real scheduler and connector for an engine that has no model."""

import copy
import json
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
from vllm.engine.arg_utils import EngineArgs
from vllm.model_executor.models import registry
from vllm.utils.hashing import sha256
from vllm.v1 import kv_cache_interface as kv
from vllm.v1.core import single_type_kv_cache_manager as managers
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.structured_output import StructuredOutputManager

from ema_node.vllm import releases

RELEASE = releases.installed().number
FULL, SLIDING, STATE = "full attention", "sliding window", "recurrent state"
_OFFLOADED_BLOCK_BYTES = 4096
_MODEL = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "hidden_size": 64,
    "num_attention_heads": 1,
    "num_hidden_layers": 1,
    "vocab_size": 256,
}


@dataclass(frozen=True)
class Setup:
    """An engine's model and flags."""

    groups: tuple[str, ...] = (FULL,)
    num_blocks: int = 64
    num_layers: int = 8
    block_tokens: int = 4
    token_bytes: int = 1  # in one layer
    granularity: int = 1
    parts_per_page: int = 1
    sliding_window: int = 8
    match_tokens: int | None = None  # --prefix-match-unit
    retention: int | None = 0
    max_model_len: int = 160
    step_tokens: int = 64
    prompt_step_tokens: int = 0  # --long-prefill-token-threshold
    max_running: int = 32
    is_async: bool = True
    policy: str = "fcfs"
    num_drafts: int = 0
    offloaded_blocks: int = 0
    offloads_output: bool = False

    @property
    def can_borrow(self):
        """A real engine only lends if it offloads and a hit may end inside a block."""
        return not (self.offloaded_blocks and self.match_tokens)


def configure(setup):
    """Return vLLM's configuration, and the cache that it has planned."""
    config = copy.copy(_base_config(setup.num_drafts, bool(setup.offloaded_blocks)))
    for part in ("model_config", "cache_config", "scheduler_config", "kv_transfer_config"):
        setattr(config, part, copy.copy(getattr(config, part)))
    config.model_config.max_model_len = setup.max_model_len
    vars(config.scheduler_config).update(
        async_scheduling=setup.is_async,
        policy=setup.policy,
        max_num_batched_tokens=setup.step_tokens,
        max_num_scheduled_tokens=None,
        max_num_seqs=setup.max_running,
        long_prefill_token_threshold=setup.prompt_step_tokens,
    )
    vars(config.cache_config).update(
        block_size=setup.block_tokens,
        num_gpu_blocks=setup.num_blocks,
        prefix_match_unit=setup.match_tokens,
        prefix_cache_retention_interval=setup.retention,
    )
    if STATE in setup.groups:
        config.cache_config.mamba_block_size = setup.block_tokens
        if RELEASE < (0, 35):
            config.cache_config.mamba_cache_mode = "align"
    if setup.offloaded_blocks:
        config.kv_transfer_config.kv_connector_extra_config = {
            "cpu_bytes_to_use": setup.offloaded_blocks * _OFFLOADED_BLOCK_BYTES,
            "offload_prompt_only": not setup.offloads_output,
        }
    return config, _planned_cache(setup)


def new_scheduler(setup, config, planned):
    arguments = config, planned, StructuredOutputManager(config), setup.block_tokens
    return config.scheduler_config.get_scheduler_cls()(
        *arguments, hash_block_size=planned.hash_block_size
    )


def block_hasher(config, planned):
    lookahead = [config.num_hash_lookahead_tokens] if RELEASE >= (0, 35) else []
    return get_request_block_hasher(planned.hash_block_size, sha256, *lookahead)


def _planned_cache(setup):
    groups = [_group(setup, kind, f"layer{index}") for index, kind in enumerate(setup.groups)]
    size = setup.num_blocks * _OFFLOADED_BLOCK_BYTES
    tensors = [kv.KVCacheTensor(size, group.layer_names, 1, 1) for group in groups]
    planned = kv.KVCacheConfig(setup.num_blocks, tensors, groups)
    planned.prefix_cache_retention_interval = setup.retention
    planned.hash_block_size = setup.match_tokens or setup.block_tokens
    planned.cache_hit_alignment_tokens = planned.hash_block_size
    return planned


def _group(setup, kind, layer):
    size = setup.block_tokens
    attention = {"block_size": size, "num_kv_heads": 1, "head_size": 64, "dtype": torch.bfloat16}
    state = {"block_size": size, "shapes": ((128 * size,),), "dtypes": (torch.bfloat16,)}
    drafts = {"num_speculative_blocks": setup.num_drafts}
    window = {"sliding_window": setup.sliding_window}
    if RELEASE < (0, 35):
        if kind == STATE:
            spec = kv.MambaSpec(**state, **drafts, mamba_cache_mode="align")
        elif kind == SLIDING:
            spec = kv.SlidingWindowSpec(**attention, **window)
        else:
            spec = kv.FullAttentionSpec(**attention)
        return kv.KVCacheGroupSpec([layer], spec)
    if kind == STATE:
        config = managers.MambaManager.layer_config(
            kv.MambaSpec(**state),
            **drafts,
            enable_prefix_caching=True,
            num_prefill_checkpoint_blocks=0,
            prefill_checkpoint_alignment=None,
        )
    elif kind == SLIDING:
        config = managers.SlidingWindowManager.layer_config(kv.AttentionSpec(**attention), **window)
    else:
        config = managers.FullAttentionManager.layer_config(kv.AttentionSpec(**attention))
    return kv.KVCacheGroup.from_layers({layer: config})


@cache
def _base_config(num_drafts, is_offloading):
    init_none_hash(sha256)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.json").write_text(json.dumps(_MODEL))
        drafter = {"method": "eagle", "model": folder, "num_speculative_tokens": num_drafts}
        arguments = EngineArgs(
            folder,
            skip_tokenizer_init=True,
            dtype="float32",
            block_size=32,
            enforce_eager=True,
            enable_prefix_caching=True,
            speculative_config=drafter if num_drafts else None,
            kv_offloading_size=0.25 if is_offloading else None,
        )
        # vLLM would start a process to look at the model's class, which takes ten seconds.
        with patch.object(registry, "_run_in_subprocess", lambda inspect: inspect()):
            return arguments.create_engine_config()
