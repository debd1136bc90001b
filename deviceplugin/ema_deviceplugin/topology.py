"""Which GPUs of this node are joined by NVLink, read through NVML.

GPUs are known by UUID: NVML's index, CUDA's ordinal and the device's minor number all differ.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any, TypeVar

import pynvml

from ema_deviceplugin.pairing import Route
from ema_node.spec.links import nvlink_bytes_per_s

_P2P_READ = 0  # pynvml's name for it is a tuple by mistake
_P2P_NVLINK = 2

Value = TypeVar("Value")


class TopologyError(Exception):
    """NVML cannot be used at all."""


@dataclass(frozen=True)
class Gpu:
    uuid: str
    index: int
    minor: int  # of /dev/nvidiaN
    name: str
    mig: bool


@dataclass(frozen=True)
class NvLink:
    num_links: int
    switched: bool  # then each GPU's links serve all of its peers together
    bytes_per_s: float  # nominal: engines measure their own


@dataclass(frozen=True)
class Topology:
    gpus: tuple[Gpu, ...] = ()
    links: dict[tuple[str, str], NvLink] = field(default_factory=dict)  # in both directions
    no_peer_access: frozenset[tuple[str, str]] = frozenset()  # linked, but the driver refuses
    lost: tuple[int, ...] = ()  # indices of GPUs that do not answer

    def find(self, name: str) -> Gpu | None:
        """By index, or by a UUID or the start of one, as in CUDA_VISIBLE_DEVICES."""
        name = name.strip().lower()
        found = [
            gpu
            for gpu in self.gpus
            if name == str(gpu.index) or (name[:4] == "gpu-" and gpu.uuid.lower().startswith(name))
        ]
        return found[0] if len(found) == 1 else None

    def peers(self, gpu: Gpu) -> list[Gpu]:
        return [other for other in self.gpus if (gpu.uuid, other.uuid) in self.links]

    def must_see(self, *own: Gpu) -> list[Gpu]:
        """An engine's own GPUs and then their peers, since it cannot import from a hidden GPU."""
        return list(dict.fromkeys([*own, *(peer for gpu in own for peer in self.peers(gpu))]))

    def visible_devices(self, *own: Gpu) -> str:
        """CUDA_VISIBLE_DEVICES for an engine on these GPUs."""
        return ",".join(gpu.uuid for gpu in self.must_see(*own))

    def route(self, first: str, second: str) -> Route | str:
        """The link between two GPUs, or why they cannot share."""
        if link := self.links.get((first, second)):
            return Route(link.switched, link.bytes_per_s)
        for uuid in (first, second):
            if (gpu := self.find(uuid)) is None:
                return f"{uuid} is lost, a MIG instance or not on this node"
            if gpu.mig:
                return f"GPU {gpu.index} is in MIG mode, which cannot share memory"
        if first == second:
            return "they are on the same GPU"
        if (first, second) in self.no_peer_access:
            return "the driver allows no peer access between their GPUs"
        return "no NVLink joins their GPUs"


@dataclass
class _Wiring:
    gpu: Gpu
    handle: Any
    bus_id: str
    link_bytes_per_s: float
    num_to_switch: int = 0
    num_to_others: int = 0  # whose far end NVML calls neither a switch nor a CPU
    num_to_bus_id: Counter[str] = field(default_factory=Counter)


def read_topology() -> Topology:
    try:
        pynvml.nvmlInit()
        try:
            return _read_all(pynvml.nvmlDeviceGetCount())
        finally:
            pynvml.nvmlShutdown()
    except pynvml.NVMLError as error:
        raise TopologyError(f"NVML is not available ({error}); install the NVIDIA driver") from None


def _read_all(count: int) -> Topology:
    found, lost = [], []
    for index in range(count):
        try:
            found.append(_read_gpu(index))
        except pynvml.NVMLError:  # one lost GPU must not hide the rest
            lost.append(index)
    links, refused = {}, set()
    for first, second in permutations((wiring for wiring in found if not wiring.gpu.mig), 2):
        direct = min(first.num_to_bus_id[second.bus_id], second.num_to_bus_id[first.bus_id])
        if num_links := direct or _num_switched(first, second, found):
            pair = first.gpu.uuid, second.gpu.uuid
            if _both_can(_P2P_READ, first, second):
                links[pair] = NvLink(num_links, not direct, num_links * first.link_bytes_per_s)
            else:
                refused.add(pair)
    return Topology(tuple(wiring.gpu for wiring in found), links, frozenset(refused), tuple(lost))


def _num_switched(first: _Wiring, second: _Wiring, found: list[_Wiring]) -> int:
    """The links by which two GPUs reach each other through switches.

    A virtual machine may not see its switches, and NVML then cannot say where a link leads. Such
    links count if NVML says that these two GPUs have peer access over NVLink.
    """
    if num_links := min(first.num_to_switch, second.num_to_switch):
        return num_links
    num_links = min(
        own.num_to_switch + own.num_to_others - sum(own.num_to_bus_id[x.bus_id] for x in found)
        for own in (first, second)
    )
    return num_links if num_links > 0 and _both_can(_P2P_NVLINK, first, second) else 0


def _read_gpu(index: int) -> _Wiring:
    handle = pynvml.nvmlDeviceGetHandleByIndex(index)
    mig_modes = _if_supported(pynvml.nvmlDeviceGetMigMode, handle)
    gpu = Gpu(
        uuid=pynvml.nvmlDeviceGetUUID(handle),
        index=index,
        minor=pynvml.nvmlDeviceGetMinorNumber(handle),
        name=pynvml.nvmlDeviceGetName(handle),
        mig=bool(mig_modes and mig_modes[0]),
    )
    generation, _ = pynvml.nvmlDeviceGetCudaComputeCapability(handle)
    bus_id = _bus_id(pynvml.nvmlDeviceGetPciInfo(handle))
    wiring = _Wiring(gpu, handle, bus_id, nvlink_bytes_per_s(generation))
    for link in range(pynvml.NVML_NVLINK_MAX_LINKS):  # the active ones have gaps between them
        if not _if_supported(pynvml.nvmlDeviceGetNvLinkState, handle, link):
            continue
        remote = _if_supported(pynvml.nvmlDeviceGetNvLinkRemoteDeviceType, handle, link)
        if remote == pynvml.NVML_NVLINK_DEVICE_TYPE_SWITCH:
            wiring.num_to_switch += 1
            continue
        if remote != pynvml.NVML_NVLINK_DEVICE_TYPE_IBMNPU:
            wiring.num_to_others += 1
        if pci := _if_supported(pynvml.nvmlDeviceGetNvLinkRemotePciInfo, handle, link):
            wiring.num_to_bus_id[_bus_id(pci)] += 1
    return wiring


def _bus_id(pci: Any) -> str:
    return f"{pci.domain:x}:{pci.bus:x}:{pci.device:x}"


def _both_can(capability: int, first: _Wiring, second: _Wiring) -> bool:
    try:
        return all(
            pynvml.nvmlDeviceGetP2PStatus(own.handle, other.handle, capability)
            == pynvml.NVML_P2P_STATUS_OK
            for own, other in ((first, second), (second, first))
        )
    except pynvml.NVMLError:
        return False


def _if_supported(query: Callable[..., Value], *arguments: Any) -> Value | None:
    try:
        return query(*arguments)
    except pynvml.NVMLError as error:
        if error.value in (pynvml.NVML_ERROR_NOT_SUPPORTED, pynvml.NVML_ERROR_INVALID_ARGUMENT):
            return None
        raise
