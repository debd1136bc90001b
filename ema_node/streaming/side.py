"""Puts the memory side together. It lives in the process that runs the model."""

from dataclasses import replace

from ema_node.memory.backend import Backend
from ema_node.peers.channel import Channel, close_all
from ema_node.peers.protocol import Ready
from ema_node.slices.geometry import Geometry
from ema_node.slices.sizing import plan_geometry
from ema_node.slices.spec import Role, SliceSpec
from ema_node.streaming.keeper import Keeper
from ema_node.streaming.lanes import Lanes
from ema_node.streaming.probe import probe_device
from ema_node.streaming.streamer import Streamer
from ema_node.streaming.window import CacheMemory

# The engine needs some of what its cache leaves free, for graphs and peaks in activations.
_WINDOW_SHARE_OF_SPARE = 0.5


def size_cache(
    backend: Backend,
    spec: SliceSpec,
    role: Role,
    *,
    num_layers: int,
    page_bytes: int,
    own_blocks: int,
) -> Geometry:
    """Own blocks are never given up for the window. If it does not fit, less can be borrowed."""
    geometry = plan_geometry(
        spec,
        role,
        probe_device(backend),
        num_layers=num_layers,
        page_bytes=page_bytes,
        own_blocks=own_blocks,
    )
    if not geometry.elastic_blocks:
        return geometry
    rounding_bytes = (num_layers + geometry.window_layers) * backend.granularity
    spare_bytes = backend.free_bytes() - own_blocks * geometry.block_bytes - rounding_bytes
    affordable = int(spare_bytes * _WINDOW_SHARE_OF_SPARE) // (geometry.window_layers * page_bytes)
    if affordable <= 0:
        return replace(geometry, elastic_blocks=0, window_layers=0)
    return replace(geometry, elastic_blocks=min(geometry.elastic_blocks, affordable))


class MemorySide:
    def __init__(self, backend: Backend, memory: CacheMemory, ledger: Channel) -> None:
        geometry = memory.geometry
        self._lanes = Lanes(backend, memory.layer_starts)
        self.streamer = Streamer(backend, self._lanes, geometry.num_layers)
        ledger.send(Ready(geometry, backend.device_uuid, memory.export), memory.row_fds)
        close_all(memory.row_fds)
        self._keeper = Keeper(backend, memory, self._lanes, self.streamer, ledger)

    def close(self) -> None:
        """Let go of peers' memory. The engine's own stays for as long as its tensors do."""
        self._keeper.close()
        self._lanes.close()
        self.streamer.close()
