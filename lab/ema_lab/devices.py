"""The two devices on which a lab's engines run: halves of the CPU, or two linked GPUs."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ema_cli.gpus import VISIBLE_VARIABLE, linked_pair

_VALUE_BYTES = {"float": 4, "float32": 4}  # the others have 2


@dataclass(frozen=True)
class Device:
    kind: str
    environment: dict[str, str]
    vllm_arguments: tuple[str, ...]
    cores: set[int] | None = None
    value_bytes: int = 2  # in its engines' KV caches


def quickest_cpu_dtype(cpu_info: Path = Path("/proc/cpuinfo")) -> str:
    """A CPU with no instructions for bfloat16 emulates it, several times slower than float32."""
    return "bfloat16" if "bf16" in cpu_info.read_text() else "float32"


def dtype_among(vllm_arguments: Sequence[str]) -> str:
    """The dtype that these flags give vLLM. With `auto`, it takes the model's own."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--dtype", nargs="?")
    return parser.parse_known_args(vllm_arguments)[0].dtype or "auto"


def find_devices(device: str, cpu_dtype: str = "bfloat16") -> tuple[Device, Device]:
    if device == "cuda":
        _, first, second = linked_pair()
        return _gpu(first.uuid), _gpu(second.uuid)
    cores = sorted(os.sched_getaffinity(0))
    half = max(1, len(cores) // 2)
    return _cpu(cores[:half], cpu_dtype), _cpu(cores[-half:], cpu_dtype)


def _gpu(uuid: str) -> Device:
    # The cache's size is given, so this share is only what vLLM wants to find free as it starts,
    # beside the other engines that take turns on this GPU.
    return Device("cuda", {VISIBLE_VARIABLE: uuid}, ("--gpu-memory-utilization", "0.1"))


def _cpu(cores: list[int], dtype: str) -> Device:
    environment = {
        # Scheduler and worker in one process, as on a GPU. Apart, they would spin for the cores.
        "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
        "OMP_NUM_THREADS": str(len(cores)),
    }
    # Compiling would add minutes to each start.
    arguments = ("--dtype", dtype, "--enforce-eager")
    return Device("cpu", environment, arguments, set(cores), _VALUE_BYTES.get(dtype, 2))
