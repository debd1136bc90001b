"""Every piece of vLLM's internals that the plugin relies on, checked before any is touched.

A plugin that half applies produces wrong tokens with no error, so it is all of them or none.
`releases.py` says which of these groups each release must have.
"""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from types import CodeType


@dataclass(frozen=True)
class Seam:
    """A function that must exist, take these parameters, and mention these names."""

    module: str
    path: str
    takes: str = ""
    mentions: str = ""


@dataclass(frozen=True)
class Runner:
    """A model runner: the module whose `allocate_kv_cache` it calls, and its seams."""

    allocates_in: str
    seams: tuple[Seam, ...]


_SCHEDULER = "vllm.v1.core.sched.scheduler"
_OUTPUT = "vllm.v1.core.sched.output"
_MANAGER = "vllm.v1.core.kv_cache_manager"
_GROUP = "vllm.v1.core.single_type_kv_cache_manager"
_POOL = "vllm.v1.core.block_pool"
_ATTENTION = "vllm.model_executor.layers.attention.attention"
_MLA = "vllm.model_executor.layers.attention.mla_attention"
_BREAKABLE = "vllm.compilation.breakable_cudagraph"

ENTRY = Seam("vllm.v1.engine.core", "EngineCore._initialize_kv_caches", "vllm_config")

_PLATFORM = "vllm.platforms.interface"
GUARD = (
    Seam(
        "vllm.engine.arg_utils", "EngineArgs.create_engine_config", mentions="_resolve_device_ids"
    ),
    Seam(_PLATFORM, "Platform.logical_device_id_to_visible_device_id", "device_id"),
    Seam(_PLATFORM, "Platform.visible_device_id_to_physical_device_id", "device_id"),
)

ENGINE = (
    Seam(ENTRY.module, "EngineCore.__init__", mentions="_initialize_kv_caches get_scheduler_cls"),
    Seam(ENTRY.module, "EngineCore.shutdown"),
    Seam(ENTRY.module, "EngineCore.collective_rpc", "method args"),
    Seam(ENTRY.module, "EngineCore.preprocess_add_request", "request", "current_wave"),
    Seam("vllm.config.scheduler", "SchedulerConfig.get_scheduler_cls"),
    Seam(
        _SCHEDULER,
        "Scheduler.__init__",
        mentions="running waiting kv_holding_waiting deferred_waiting requests kv_cache_manager "
        "max_num_active_reqs max_num_scheduled_tokens num_spec_tokens num_lookahead_tokens "
        "defer_block_free connector kv_cache_config policy lora_config _inflight_prefills",
    ),
    Seam(
        _SCHEDULER,
        "Scheduler.schedule",
        mentions="allocate_slots _request_blocks_can_be_freed _preempt_request _holds_kv_blocks "
        "_handle_blocked_waiting_request _pause_state UNPAUSED max_num_active_reqs "
        "_free_cow_retained_blocks _inflight_prefills",
    ),
    Seam(_SCHEDULER, "Scheduler.update_from_output", "scheduler_output"),
    Seam(_SCHEDULER, "Scheduler.add_request", "request"),
    Seam(_SCHEDULER, "Scheduler.has_requests"),
    Seam(_SCHEDULER, "Scheduler.reset_prefix_cache", "reset_running_requests"),
    Seam(_SCHEDULER, "Scheduler.get_request_counts"),
    Seam(_SCHEDULER, "Scheduler.get_num_unfinished_requests", mentions="PAUSED_NEW"),
    Seam(
        _SCHEDULER,
        "Scheduler._update_after_schedule",
        mentions="num_computed_tokens is_prefill_chunk _inflight_prefills",
    ),
    Seam(
        _SCHEDULER,
        "Scheduler._preempt_request",
        "request timestamp drop_stale_output",
        "_free_request_blocks prepend_request",
    ),
    Seam(_SCHEDULER, "Scheduler._free_request", "request", "_free_blocks"),
    Seam(_SCHEDULER, "Scheduler._free_blocks", mentions="_free_request_blocks"),
    Seam(_SCHEDULER, "Scheduler._free_request_blocks", "request"),
    Seam(_SCHEDULER, "Scheduler._request_blocks_can_be_freed", "request", "defer_block_free"),
    # Every field by which a block's id leaves the scheduler.
    Seam(_OUTPUT, "SchedulerOutput.__init__", "new_block_ids_to_zero kv_cache_block_copies"),
    Seam(_OUTPUT, "NewRequestData.__init__", "block_ids"),
    Seam(_OUTPUT, "CachedRequestData.__init__", "new_block_ids"),
    Seam(
        "vllm.v1.request",
        "Request.__init__",
        mentions="resumable priority arrival_time num_in_flight_tokens lora_request",
    ),
    Seam(_MANAGER, "KVCacheManager.allocate_slots", "request num_external_computed_tokens"),
    Seam(_MANAGER, "KVCacheManager.get_block_ids", "request_id"),
    Seam(_MANAGER, "KVCacheManager.get_blocks", "request_id"),
    Seam(_MANAGER, "KVCacheManager.take_kv_cache_block_copies", mentions="KVCacheBlockCopy"),
    Seam(_GROUP, "SingleTypeKVCacheManager.__init__", mentions="req_to_blocks block_pool"),
    Seam(_GROUP, "SingleTypeKVCacheManager.allocate_new_blocks", mentions="get_new_blocks"),
    Seam("vllm.v1.core.kv_cache_utils", "KVCacheBlock.__init__", "block_id pool"),
    Seam(_POOL, "BlockPool.cache_full_blocks", mentions="block_hash_num_tokens"),
    Seam(_POOL, "BlockPool.__init__", mentions="blocks free_block_queue null_block KVCacheBlock"),
    Seam(_POOL, "BlockPool.get_new_blocks", mentions="free_block_queue popleft_n"),
    Seam(_POOL, "BlockPool.touch", mentions="free_block_queue remove"),
    Seam(_POOL, "BlockPool.free_blocks", mentions="free_block_queue prepend_n append_n"),
    Seam(_POOL, "BlockPool.get_num_free_blocks", mentions="free_block_queue num_free_blocks"),
    Seam(_POOL, "BlockPool.evict_blocks", "block_ids"),
    Seam(_POOL, "BlockPool.get_usage"),
)

LENGTH_CHECK = "_check_enough_kv_cache_memory"  # its module differs between releases
CACHED_HEAD = (Seam(_POOL, "BlockPool.reset_prefix_cache", mentions="reset_cached_head"),)

WORKER = (
    Seam("vllm.v1.worker.gpu_worker", "Worker.initialize_from_config", "kv_cache_config"),
    Seam("vllm.v1.worker.gpu_worker", "Worker.execute_model", "scheduler_output"),
    Seam("vllm.v1.worker.gpu_worker", "Worker.sample_tokens", "grammar_output"),
    Seam("vllm.v1.worker.gpu_worker", "Worker.get_model"),
    Seam("vllm.v1.worker.gpu_worker", "Worker.shutdown"),
    Seam(_OUTPUT, "SchedulerOutput.make_empty"),
    Seam(_OUTPUT, "NewRequestData.__init__", "req_id block_ids prefill_token_ids"),
    Seam(_ATTENTION, "get_attention_context", mentions="kv_cache"),
    Seam("vllm.v1.worker.worker_base", "WorkerWrapperBase.execute_model", mentions="worker"),
    Seam(
        "vllm.v1.kv_cache_interface",
        "create_kv_cache_views",
        "raw spec num_blocks layout kv_cache_tensor kernel_block_size",
        "layer_stride block_stride offset",
    ),
    Seam(_ATTENTION, "Attention.forward", mentions="unified_kv_cache_update"),
    Seam(
        _ATTENTION,
        "unified_kv_cache_update",
        "key value layer_name",
        "get_attention_context impl do_kv_cache_update",
    ),
    Seam(_MLA, "MLAAttention.forward", mentions="unified_mla_kv_cache_update"),
    Seam(_MLA, "MLAAttention.update_kv_cache", mentions="impl do_kv_cache_update"),
    Seam("vllm.config.compilation", "CompilationConfig.splitting_ops_contain_kv_cache_update"),
    Seam("vllm.v1.worker.gpu_worker", "Worker.compile_or_warm_up_model"),
    Seam(_BREAKABLE, "eager_break_during_capture", mentions="current add_eager FULL"),
    Seam(_BREAKABLE, "BreakableCUDAGraphCapture.current"),
    Seam(_BREAKABLE, "BreakableCUDAGraphCapture.add_eager", "fn", "segments"),
    Seam(_ATTENTION, "unified_attention_with_output", mentions="get_attention_context"),
    Seam(_MLA, "unified_mla_attention_with_output", mentions="get_attention_context"),
    Seam(
        _MLA,
        "unified_mla_kv_cache_update",
        "kv_c_normed k_pe layer_name kv_cache_dtype k_scale",
        "get_attention_context update_kv_cache",
    ),
)

_OFFLOADING = "vllm.distributed.kv_transfer.kv_connector.v1.offloading"
_JOBS, _MESSAGES = f"{_OFFLOADING}.scheduler", f"{_OFFLOADING}.common"
OFFLOADING = (
    Seam(_JOBS, "OffloadingConnectorScheduler.__init__", mentions="_req_status manager"),
    Seam(_JOBS, "OffloadingConnectorScheduler.get_num_new_matched_tokens", "request"),
    Seam(_JOBS, "OffloadingConnectorScheduler.update_connector_output", "connector_output"),
    Seam(_JOBS, "TransferJobStatus.__init__", "req_id pending_count keys"),
    Seam(_MESSAGES, "OffloadingConnectorMetadata.__init__", "load_jobs store_jobs jobs_to_flush"),
    Seam(_MESSAGES, "OffloadingWorkerMetadata.__init__", "completed_jobs"),
    Seam(_MESSAGES, "TransferJob.__init__", "req_id src_spec dst_spec"),
)

_ALLOCATE = ("allocate_kv_cache", "kv_cache_config device layout kernel_block_sizes")
_V1 = "vllm.v1.worker.gpu_model_runner"
V1_RUNNER = Runner(
    _V1,
    (
        Seam(_V1, *_ALLOCATE),
        Seam(_V1, "GPUModelRunner.initialize_kv_cache_tensors", mentions=_ALLOCATE[0]),
        Seam(
            _V1,
            "GPUModelRunner._determine_batch_execution_and_padding",
            mentions="cudagraph_dispatcher dispatch",
        ),
        Seam(_V1, "GPUModelRunner._update_states", mentions="requests block_ids req_id_to_index"),
        Seam("vllm.v1.worker.block_table", "MultiGroupBlockTable.add_row", "block_ids row_idx"),
        Seam("vllm.v1.cudagraph_dispatcher", "CudagraphDispatcher.dispatch", "invalid_modes"),
    ),
)

_V2_CACHE = "vllm.v1.worker.gpu.attn_utils"
_V2_GRAPHS = "vllm.v1.worker.gpu.cudagraph_utils"
V2_RUNNER = Runner(
    _V2_CACHE,
    (
        Seam(_V2_CACHE, *_ALLOCATE),
        Seam(_V2_CACHE, "init_kv_cache", mentions=_ALLOCATE[0]),
        Seam(
            "vllm.v1.worker.gpu.model_runner",
            "GPUModelRunner.execute_model",
            mentions="cudagraph_manager dispatch_cg_and_sync_dp",
        ),
        Seam(_V2_GRAPHS, "CudaGraphManager.dispatch", mentions="_candidates"),
        Seam(
            "vllm.v1.worker.gpu.model_runner",
            "GPUModelRunner.update_requests",
            mentions="req_states req_id_to_index block_tables",
        ),
        Seam(
            "vllm.v1.worker.gpu.block_table",
            "BlockTables.append_block_ids",
            mentions="block_tables gpu stage_write",
        ),
    ),
)
DECODE_GRAPHS = (Seam(_V2_GRAPHS, "CudaGraphManager.dispatch", mentions="_decode_descs"),)

_EXTENSIBLE = "vllm.v1.worker.extensible_kv_cache"
_TENSOR = "vllm.utils.extensible_tensor"
EXTENSIBLE = (
    Seam("vllm.v1.worker.gpu_worker", "Worker.extend_kv_cache", "num_blocks"),
    Seam(_EXTENSIBLE, "extend_kv_cache", mentions="extensible_kv_cache commit"),
    Seam(_EXTENSIBLE, "ExtensibleKVCache.__init__", mentions="segment_offsets segment_strides"),
    Seam(_EXTENSIBLE, "ExtensibleKVCache.commit", "num_blocks shrink", "buffer resize_segments_"),
    Seam(_EXTENSIBLE, "ExtensibleKVCache.release_physical"),
    Seam(_EXTENSIBLE, "ExtensibleKVCache.recommit"),
    Seam(_TENSOR, "ExtensibleTensor.resize_segments_", mentions="_buffer ensure_committed_range"),
    Seam(_TENSOR, "_VirtualBuffer.ensure_committed_range", mentions="_mapped_granules granularity"),
    Seam(_TENSOR, "_VirtualBuffer.release_physical", mentions="_driver _handles base_ptr"),
    Seam("vllm.utils.vmm_driver", "VmmDriver.map", "ptr size handle"),
    Seam("vllm.utils.vmm_driver", "VmmDriver.unmap", "ptr size"),
    Seam("vllm.utils.vmm_driver", "VmmDriver.release", "handle"),
    Seam("vllm.utils.vmm_driver", "VmmDriver.set_access", "ptr size device_index"),
)


def first_broken(seams: Iterable[Seam]) -> str | None:
    """What is wrong with the first seam that is not as expected, if any."""
    for seam in seams:
        name = f"{seam.module}.{seam.path}"
        try:
            found = reduce(getattr, seam.path.split("."), import_module(seam.module))
            function = inspect.unwrap(found)  # type: ignore[arg-type]
            parameters, names = inspect.signature(function).parameters, names_in(function.__code__)
        except (ImportError, AttributeError, TypeError):
            return f"this vLLM has no {name}"
        if (
            missing := set(seam.takes.split()) - set(parameters)
            | set(seam.mentions.split()) - names
        ):
            return f"{name} has changed: it lacks {', '.join(sorted(missing))}"
    return None


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code mentions."""
    nested = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)
