"""The checks that load torch, a driver or vLLM. Each runs as `python -m` and prints its answer."""

import json
import sys
from collections.abc import Callable
from importlib import import_module

from ema_cli.doctor.helper import ANSWER_PREFIX
from ema_cli.errors import Failure
from ema_node.spec.quantity import format_bytes
from ema_node.text import printable
from ema_node.vllm import releases, seams


def driver() -> str:
    from ema_node.memory.cuda.driver import load_driver

    loaded = load_driver()
    copies = "batched" if loaded.batch_copy else "strided (CUDA 12.8 would batch them)"
    return f"CUDA {loaded.release}, {loaded.call('cuDeviceGetCount')} GPUs visible, copies {copies}"


def vmm() -> str:
    import torch

    from ema_node.memory import open_backend
    from ema_node.memory.region import Region

    backend = open_backend(torch.device("cuda:0"))
    with backend.current():
        size = backend.granularity
        Region(backend, 2 * size).fill(size)
        backend.export(backend.create(size))
    return f"memory can be created, aliased and exported, in units of {format_bytes(size)}"


def vllm() -> str:
    version = import_module("vllm").__version__
    try:
        expected = releases.installed().all_seams
    except releases.UnknownRelease as error:
        raise Failure(str(error)) from None
    if reason := seams.first_broken(expected):
        raise Failure(f"{reason}; install an official vLLM {releases.KNOWN[-1].name}")
    return f"vLLM {version} has all {len(expected)} seams"


def _find(name: str) -> Callable[..., str]:
    if name in ("borrow", "lend"):
        from ema_cli.doctor import members

        return members.borrow if name == "borrow" else members.lend
    return {"driver": driver, "vmm": vmm, "vllm": vllm}[name]


def main(name: str, *arguments: str) -> None:
    try:
        ok, detail = True, _find(name)(*arguments)
    except ModuleNotFoundError as error:
        ok, detail = False, f"{error.name} is not installed; run this where the engines run"
    except Exception as error:  # noqa: BLE001 - whatever it is, it is the finding
        ok, detail = False, str(error) or repr(error)
    print(f"\n{ANSWER_PREFIX}{json.dumps([ok, printable(detail)])}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
