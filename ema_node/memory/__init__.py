"""Memory that can be shared between processes, behind one interface."""

import torch

from ema_node.memory.backend import Backend, BackendError
from ema_node.memory.cuda.backend import CudaBackend
from ema_node.memory.cuda.driver import load_driver
from ema_node.memory.host import HostBackend


def open_backend(device: torch.device, host_link_bytes_per_s: float | None = None) -> Backend:
    if device.type == "cpu":
        return HostBackend(host_link_bytes_per_s)
    if device.type == "cuda" and torch.version.hip is None:
        load_driver()  # before torch is asked, as this names the cause of a failure better
        return CudaBackend(torch.cuda.current_device() if device.index is None else device.index)
    raise BackendError(f"memory on {device.type} devices cannot be shared")
