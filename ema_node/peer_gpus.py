"""Adds the peers' GPUs to one process of a member pod, which otherwise sees only its own.

CUDA imports memory only from GPUs that it found when it started. So this starts CUDA with the
peers in view, after the own GPUs, and then takes them out of every count that a program reads.
If any step fails, the process goes on as it would without EMA.
"""

import ctypes
import fcntl
import json
import logging
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from ema_node import device_links
from ema_node.own_gpu import GPUS_FILE, PEER_GPUS_VARIABLE, VISIBLE_VARIABLE, read_beside_socket
from ema_node.runtime.settings import SOCKET_VARIABLE

logger = logging.getLogger(__name__)

_DRIVER = "libcuda.so.1"
_PRINT_COUNT = f"""
import ctypes
driver, count = ctypes.CDLL({_DRIVER!r}), ctypes.c_int()
driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
print(count.value)
"""
# With eight GPUs and no persistence daemon, CUDA can take tens of seconds to start.
_TRY_TIMEOUT_S = 120


class StaysHidden(Exception):
    """Why the process does not gain its peers' GPUs."""


def are_hidden() -> bool:
    """Whether this is a member pod with GPUs. Elsewhere there is nothing to add."""
    return bool(os.environ.get(PEER_GPUS_VARIABLE) and os.environ.get(SOCKET_VARIABLE))


@cache
def add(last_ordinal: int = 0) -> None:
    """Call it before CUDA starts. `last_ordinal` is the highest that the program means to use."""
    if not are_hidden():
        return
    try:
        _add(Path(os.environ[PEER_GPUS_VARIABLE]), last_ordinal)
    except (StaysHidden, OSError, subprocess.TimeoutExpired) as cause:
        warn_hidden(str(cause))


def warn_hidden(cause: str) -> None:
    logger.warning("this process cannot borrow, as it does not see its peers' GPUs: %s", cause)


def chosen_by(variable: str | None, own: list[str]) -> list[str]:
    """What CUDA makes of CUDA_VISIBLE_DEVICES. It stops at the first entry that names no GPU."""
    if variable is None:
        return own
    chosen: list[str] = []
    for name in map(str.strip, variable.split(",")):
        found = [
            gpu
            for index, gpu in enumerate(own)
            if name == str(index) or (name.startswith("GPU-") and gpu.startswith(name))
        ]
        if len(found) != 1:
            break
        if found[0] in chosen:
            return []  # CUDA refuses such a list
        chosen += found
    return chosen


def _add(folder: Path, last_ordinal: int) -> None:
    gpus = json.loads(read_beside_socket(GPUS_FILE))
    if not gpus["peers"]:
        return  # the slice's status has the cause
    own = chosen_by(os.environ.get(VISIBLE_VARIABLE), gpus["own"])
    if last_ordinal >= len(own):
        raise StaysHidden(f"it would use cuda:{last_ordinal}, which is not a GPU of its own")
    _check_device_nodes(folder.parent, len(gpus["own"]))
    driver = ctypes.CDLL(_DRIVER)
    if driver.cuDeviceGetCount(ctypes.byref(ctypes.c_int())) == 0:
        raise StaysHidden("it started CUDA before it loaded EMA")

    with ExitStack() as undo:
        _hold_open(folder)
        undo.callback(os.close, device_links.DESCRIPTOR)
        _make_links(folder.parent)
        undo.callback(_set_visible, os.environ.get(VISIBLE_VARIABLE))
        _set_visible(",".join(own + gpus["peers"]))
        _try_in_a_child(len(own))
        if status := driver.cuInit(0):
            raise StaysHidden(f"cuInit failed with status {status}")
        undo.pop_all()
    # CUDA has read the variable for good. Whatever else reads it should find the own GPUs.
    _set_visible(",".join(own))
    _set_torch_count(len(own))


def _check_device_nodes(dev: Path, num_own: int) -> None:
    """In a privileged container, say, the first GPU is not the one that the kubelet chose."""
    nodes = [path for path in dev.iterdir() if device_links.GPU_NODE.fullmatch(path.name)]
    if (count := sum(not path.is_symlink() for path in nodes)) != num_own:
        raise StaysHidden(f"the container has {count} GPUs in {dev}, but asked for {num_own}")


def _hold_open(folder: Path) -> None:
    opened = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        copy = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, device_links.DESCRIPTOR)
    finally:
        os.close(opened)
    if copy != device_links.DESCRIPTOR:
        os.close(copy)
        raise StaysHidden(f"file descriptor {device_links.DESCRIPTOR} is in use")


def _make_links(dev: Path) -> None:
    descriptor = os.open(dev, os.O_RDONLY | os.O_DIRECTORY)
    try:
        device_links.make_links(descriptor)
    except PermissionError:
        socket = Path(os.environ[SOCKET_VARIABLE]).with_name(device_links.SOCKET_FILE)
        try:
            device_links.ask_for_links(descriptor, str(socket))
        except OSError as error:
            raise StaysHidden(f"EMA's device plugin made no links in {dev}: {error}") from None
    finally:
        os.close(descriptor)


def _try_in_a_child(num_own: int) -> None:
    """One sick GPU can fail or hang the start of CUDA, and a process gets only one try."""
    child = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _PRINT_COUNT],
        pass_fds=[device_links.DESCRIPTOR],
        capture_output=True,
        timeout=_TRY_TIMEOUT_S,
    )
    if child.returncode or not (count := int(child.stdout.split()[-1])):
        raise StaysHidden("CUDA does not start with them in view; look at the node's GPUs")
    if count <= num_own:
        raise StaysHidden("the driver does not find them by their links in /dev")


def _set_visible(value: str | None) -> None:
    if value is None:
        del os.environ[VISIBLE_VARIABLE]
    else:
        os.environ[VISIBLE_VARIABLE] = value


def _set_torch_count(count: int) -> None:
    """Once torch has started CUDA, it takes its count from the driver unless it has one cached."""
    import torch

    torch.cuda._cached_device_count = count
