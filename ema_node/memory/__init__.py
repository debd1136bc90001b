"""Memory that can be shared between processes, behind one interface.

Only making a tensor needs torch, so a process that just lends memory can do without it.
"""

from typing import TYPE_CHECKING

from ema_node.memory.backend import Backend, BackendError
from ema_node.memory.cuda.backend import CudaBackend
from ema_node.memory.cuda.driver import load_driver
from ema_node.memory.host import HostBackend

if TYPE_CHECKING:
    import torch


def open_backend(device: "torch.device", host_link_bytes_per_s: float | None = None) -> Backend:
    """The back end for an engine's device. A process without torch makes its own directly."""
    import torch

    if device.type == "cpu":
        return HostBackend(host_link_bytes_per_s)
    if device.type == "cuda" and torch.version.hip is None:
        load_driver()  # before torch is asked, as this names the cause of a failure better
        return CudaBackend(torch.cuda.current_device() if device.index is None else device.index)
    raise BackendError(f"memory on {device.type} devices cannot be shared")
