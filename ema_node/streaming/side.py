"""Puts a memory side together. There is one for each rank, in the process that runs its model."""

import os
from collections.abc import Callable

from ema_node.ipc import parcels
from ema_node.ipc.channel import Channel, close_all, socket_pair
from ema_node.ipc.protocol import Ready
from ema_node.memory.backend import Backend, BackendError
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.sizing import plan_geometry
from ema_node.streaming.addresses import Addresses
from ema_node.streaming.cache_memory import CacheMemory, Piece
from ema_node.streaming.order_runner import OrderRunner
from ema_node.streaming.peer_mapper import PeerMapper
from ema_node.streaming.streamer import Streamer


def allocate_cache(
    backend: Backend,
    spec: SliceSpec,
    role: Role,
    *,
    num_layers: int,
    page_bytes: int,
    own_blocks: int,
    adopt: Callable[[list[list[Piece]]], None] | None = None,
) -> CacheMemory:
    """An engine that adopts the memory has each layer start on a boundary for mapping."""
    parcels.allow_many_descriptors()
    with backend.current():
        geometry = plan_geometry(
            spec,
            role,
            backend.nominal_link,
            num_layers=num_layers,
            page_bytes=page_bytes,
            own_blocks=own_blocks,
            granularity=backend.granularity,
            aligned=adopt is not None,
        )
        return CacheMemory(backend, geometry, adopt)


class MemorySide:
    def __init__(self, backend: Backend, memory: CacheMemory, orders: Channel) -> None:
        self._backend = backend
        self._pid = os.getpid()
        ours, theirs = socket_pair()
        with backend.current():
            self._addresses = addresses = Addresses(backend, memory)
            self.streamer = streamer = Streamer(backend, memory, addresses)
            geometry, progress = memory.geometry, streamer.progress
            self._mapper = PeerMapper(backend, Channel(ours), geometry, addresses, progress)
            self._runner = OrderRunner(backend, orders, memory, streamer, self._mapper)
        fds = [theirs.detach(), *([parcels.wrap(memory.piece_fds)] if memory.export else [])]
        sent = orders.send_descriptors(Ready(geometry, backend.device_uuid, memory.export), fds)
        close_all(fds)
        close_all(memory.piece_fds)
        if not sent:
            raise BackendError("the cache's descriptors could not be passed on; raise `ulimit -n`")

    def close(self) -> None:
        """Let go of peers' memory. The engine's own stays for as long as its tensors do.

        Call it with no step under way on the host. It waits for those on the device.
        """
        if os.getpid() != self._pid:  # a forked child has let go already
            return
        with self._backend.current():
            self.streamer.progress.stop()
            self._runner.stop()
            self._mapper.stop()
            self.streamer.close()
            self._mapper.unmap_all()
            self._addresses.close()
