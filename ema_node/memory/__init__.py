"""Memory that can be shared between processes, behind one interface."""

import torch

from ema_node.memory.backend import Backend, BackendError
from ema_node.memory.host import HostBackend


def open_backend(device: torch.device, host_link_bytes_per_s: float | None = None) -> Backend:
    if device.type == "cpu":
        return HostBackend(host_link_bytes_per_s)
    raise BackendError(f"memory on {device.type} devices cannot be shared")
