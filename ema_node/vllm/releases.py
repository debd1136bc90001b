"""The vLLM releases that EMA shares with, and all that differs between them.

Each release is written as its changes to the one before. To add one, read how the body of each
seam has changed, add a row, and run `make try-vllm`. This module loads without vLLM.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from importlib import import_module
from typing import Any

from ema_node.vllm import seams
from ema_node.vllm.seams import Runner, Seam

OPT_IN_VARIABLE = "EMA_ALLOW_NEWER_VLLM"

Features = Mapping[str, object]  # what a message calls each feature, and whether it is in use


def first_in_use(features: Features) -> str | None:
    return next((feature for feature, in_use in features.items() if in_use), None)


class Kind(Enum):
    """What a cache group keeps of a request."""

    FULL = auto()  # KV for every token
    LOCAL = auto()  # KV for the latest tokens
    STATE = auto()  # a recurrent state
    OTHER = auto()


class UnknownRelease(Exception):
    """Says which release is installed, and what the user can do."""


@dataclass(frozen=True)
class Release:
    number: tuple[int, int]
    engine_seams: tuple[Seam, ...]
    worker_seams: tuple[Seam, ...]
    runners: tuple[Runner, ...]
    # The model runner that a worker uses.
    runner_of: Callable[[Any], Runner]
    # The attributes of the V2 runner's graph manager in which it looks for a graph.
    graph_tables: tuple[str, ...]
    # The scheduler's queues of waiting requests that hold no blocks.
    waiting_queues: tuple[str, ...]
    # Whether an engine's cache is mapped by vLLM itself, and sized only after the warm-up.
    is_extensible: Callable[[Any], bool]
    # The spec of each layer in a cache group, by name.
    specs_of: Callable[[Any], dict[str, Any]]
    # From a cache group and the configuration: its kind, the tokens that it keeps if it is local,
    # and the most blocks that a request holds in it.
    read_group: Callable[[Any, Any], tuple[Kind, int, int]]
    # The module that checks whether the cache holds a request of --max-model-len.
    plans_cache_in: str
    # The offloading connector's attribute that lists the copies under way.
    offloading_jobs: str
    # Whether a worker can tell that connector that a copy failed, and not only that it ended.
    reports_failed_jobs: bool
    # What stands in the way in the engine's configuration, once vLLM has planned its cache.
    bars_lending: Callable[[Any], Features] = lambda config: {}
    bars_borrowing: Callable[[Any], Features] = lambda config: {}

    @property
    def name(self) -> str:
        return "{}.{}".format(*self.number)

    @property
    def all_engine_seams(self) -> tuple[Seam, ...]:
        return (*self.engine_seams, Seam(self.plans_cache_in, seams.LENGTH_CHECK))

    @property
    def offloading_seams(self) -> tuple[Seam, ...]:
        return (*seams.OFFLOADING, replace(seams.OFFLOADING[0], mentions=self.offloading_jobs))

    @property
    def all_seams(self) -> tuple[Seam, ...]:
        of_runners = (seam for runner in self.runners for seam in runner.seams)
        of_sides = (*self.all_engine_seams, *self.worker_seams, *self.offloading_seams)
        return (seams.ENTRY, *seams.GUARD, *of_sides, *of_runners)


def _specs_in_one(group: Any) -> dict[str, Any]:
    """Up to 0.34, a group has one spec, which lists its layers' own if those differ."""
    spec = group.kv_cache_spec
    return getattr(spec, "kv_cache_specs", None) or dict.fromkeys(group.layer_names, spec)


def _read_spec(group: Any, config: Any) -> tuple[Kind, int, int]:
    """Up to 0.34, the class of a group's spec says what kind of attention it serves."""
    kinds = {
        "FullAttentionSpec": Kind.FULL,
        "MLAAttentionSpec": Kind.FULL,
        "SlidingWindowSpec": Kind.LOCAL,
        "ChunkedLocalAttentionSpec": Kind.LOCAL,
        "MambaSpec": Kind.STATE,
    }
    spec = next(iter(_specs_in_one(group).values()))
    window = getattr(spec, "sliding_window", None) or 0
    most_blocks = -(-spec.max_memory_usage_bytes(config) // spec.page_size_bytes)
    return kinds.get(type(spec).__name__, Kind.OTHER), window, most_blocks


def _read_manager(group: Any, config: Any) -> tuple[Kind, int, int]:
    """From 0.35, a spec gives only the shape, and the group's manager says the rest."""
    kinds = {
        "FullAttentionManager": Kind.FULL,
        "SlidingWindowManager": Kind.LOCAL,
        "ChunkedLocalAttentionManager": Kind.LOCAL,
        "MambaManager": Kind.STATE,
    }
    kind = kinds.get(group.manager_cls.__name__, Kind.OTHER)
    window = getattr(group.manager_config.params, "sliding_window", 0)
    return kind, window, group.max_allocated_blocks_per_request(config)


def _specialised_decode(config: Any) -> Features:
    """One kernel then runs whole layers, so no hook comes before their KV is written."""
    extra = config.additional_config if isinstance(config.additional_config, dict) else {}
    is_specialised = extra.get("decode_backend") == "latency_specialized"
    return {"specialised decode (--monokernel)": config.kernel_config.monokernel or is_specialised}


def _weight_transfer(config: Any) -> Features:
    """A weight update takes the extensible cache's memory for a while, which peers may be using."""
    is_updated = config.cache_config.enable_extensible_kv_cache and config.weight_transfer_config
    return {"weight transfer with the extensible cache": is_updated}


_0_32 = Release(
    number=(0, 32),
    engine_seams=seams.ENGINE,
    worker_seams=seams.WORKER,
    runners=(seams.V1_RUNNER, seams.V2_RUNNER),
    runner_of=lambda worker: seams.V2_RUNNER if worker.use_v2_model_runner else seams.V1_RUNNER,
    graph_tables=("_candidates",),
    waiting_queues=("waiting",),
    is_extensible=lambda config: False,
    specs_of=_specs_in_one,
    read_group=_read_spec,
    plans_cache_in="vllm.v1.core.kv_cache_utils",
    offloading_jobs="_jobs",
    reports_failed_jobs=False,
)
_0_33 = replace(
    _0_32,
    number=(0, 33),
    plans_cache_in="vllm.v1.core.kv_cache_planning",
    bars_borrowing=_specialised_decode,
)
# The V1 runner is gone, full graphs for decoding have a table of their own, and the extensible
# cache is the default on CUDA.
_0_34 = replace(
    _0_33,
    number=(0, 34),
    worker_seams=seams.WORKER + seams.DECODE_GRAPHS + seams.EXTENSIBLE,
    runners=(seams.V2_RUNNER,),
    runner_of=lambda worker: seams.V2_RUNNER,
    graph_tables=("_candidates", "_decode_descs"),
    waiting_queues=("waiting", "async_kv_waiting"),
    is_extensible=lambda config: config.cache_config.enable_extensible_kv_cache,
    reports_failed_jobs=True,
    bars_lending=_weight_transfer,
)
_0_35 = replace(
    _0_34,
    number=(0, 35),
    engine_seams=seams.ENGINE + seams.CACHED_HEAD,
    specs_of=lambda group: group.kv_cache_specs,
    read_group=_read_manager,
    offloading_jobs="_job_statuses",
)

KNOWN = (_0_32, _0_33, _0_34, _0_35)


def installed() -> Release:
    """The row for the vLLM in this process. A user can ask that a newer one take the last row."""
    version = str(getattr(import_module("vllm"), "__version__", "unknown"))
    number = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release := next((known for known in KNOWN if known.number == number), None):
        return release
    oldest, newest = KNOWN[0], KNOWN[-1]
    reason = f"vLLM {version} is not a release that EMA knows ({oldest.name} to {newest.name})"
    if number < newest.number:
        raise UnknownRelease(reason)
    if os.environ.get(OPT_IN_VARIABLE) != "1":
        raise UnknownRelease(f"{reason}; {OPT_IN_VARIABLE}=1 treats it as {newest.name}")
    return newest
