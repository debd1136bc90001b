"""The node's GPUs as last read, for the broker and the device plugin."""

import asyncio
import logging
import math
import time
from typing import Self

from ema_deviceplugin.broker import Route, host_route
from ema_deviceplugin.topology import Topology, TopologyError, read_topology

logger = logging.getLogger(__name__)

_REREAD_S = 10.0


class NodeGpus:
    """With no NVML there are no links, so members start with their own GPU and serve unshared."""

    def __init__(self, other_fix: str = "") -> None:
        self._other_fix = other_fix
        self._topology = Topology()
        self._trouble: str | None = None
        self._read_at = -math.inf

    @classmethod
    def in_pod(cls) -> Self:
        """Read now. Run `keep_current` beside it, so that no answer waits for a sick GPU."""
        gpus = cls(", or set the chart's node.runtimeClassName")
        gpus.refresh()
        return gpus

    def refresh(self) -> None:
        try:
            topology, trouble = read_topology(), None
        except TopologyError as error:
            topology = Topology()
            trouble = f"{error}{self._other_fix}"
        if (topology, trouble) != (self._topology, self._trouble):
            counts = len(topology.gpus), len(topology.links) // 2, len(topology.lost)
            logger.info("%s", trouble or "GPUs: {}, linked pairs: {}, lost: {}".format(*counts))
        self._topology, self._trouble, self._read_at = topology, trouble, time.monotonic()

    async def keep_current(self) -> None:
        """So that a lost GPU drops out, and a recovered one returns."""
        while True:
            await asyncio.sleep(_REREAD_S)
            await asyncio.to_thread(self.refresh)

    def route(self, first: str | None, second: str | None) -> Route | str:
        if first is None or second is None:
            return host_route(first, second)
        return self._trouble or self._topology.route(first, second)

    def route_afresh(self, first: str | None, second: str | None) -> Route | str:
        """For a broker with no loop to keep it current. Engines on the CPU never load NVML."""
        if first and second and time.monotonic() > self._read_at + _REREAD_S:
            self.refresh()
        return self.route(first, second)

    def linked_minors(self) -> dict[str, int]:
        """By UUID, the device number of each GPU that can have a peer."""
        topology = self._topology
        return {gpu.uuid: gpu.minor for gpu in topology.gpus if topology.peers(gpu)}

    def linked_to(self, uuid: str) -> list[str]:
        return [second for first, second in self._topology.links if first == uuid]

    def uuid_of(self, device_id: str) -> str | None:
        """NVIDIA's plugin names a GPU `UUID`, or `UUID::n` if shared; GKE's names it `nvidiaN`."""
        name = device_id.partition("::")[0].partition("/")[0]
        if name.startswith(("GPU-", "MIG-")):
            return name
        for gpu in self._topology.gpus:
            if name == f"nvidia{gpu.minor}" and not gpu.mig:
                return gpu.uuid
        return None
