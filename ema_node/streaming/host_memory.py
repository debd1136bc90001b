"""Pins host memory for a rank, a chunk at a time, and never so much that it could be killed."""

from contextlib import ExitStack

import numpy as np

from ema_node.memory import host_limits
from ema_node.memory.backend import Backend, BackendError
from ema_node.spec.geometry import Geometry
from ema_node.spec.links import Link
from ema_node.spec.orders import Pin, Pinned
from ema_node.spec.places import HOST
from ema_node.spec.quantity import format_bytes
from ema_node.streaming.addresses import Addresses
from ema_node.streaming.probe import Scratch, probe_link
from ema_node.text import printable

# Of what was spare without it. The engine's own use still grows, and other engines want some too.
_AUTO_SHARE = 1 / 4
# Of the limit. Pinned memory cannot be paged out, so even a size that the user gave leaves this.
_ALWAYS_LEFT_SHARE = 1 / 10


class HostMemory:
    def __init__(
        self,
        backend: Backend,
        geometry: Geometry,
        addresses: Addresses,
        scratch: Scratch | None = None,
    ) -> None:
        self._scratch = scratch
        self._backend = backend
        self._addresses = addresses
        row_bytes = geometry.host_chunk_blocks * geometry.page_bytes
        self._row_offsets = np.arange(geometry.num_layers, dtype=np.int64) * row_bytes
        self._chunk_bytes = geometry.num_layers * row_bytes
        self._num_chunks = 0
        self._pinned = ExitStack()

    def pin(self, pin: Pin) -> Pinned:
        try:
            while self._num_chunks < pin.num_chunks:
                self._add_chunk(pin.auto_ranks)
            return Pinned(self._num_chunks, link=self._measure() if pin.measure else None)
        except BackendError as error:
            return Pinned(self._num_chunks, problem=printable(str(error)))

    def close(self) -> None:
        """No queued work may still use it."""
        self._pinned.close()

    def _add_chunk(self, auto_ranks: int) -> None:
        num_bytes = self._chunk_bytes
        _require_room(num_bytes, self._num_chunks * num_bytes, auto_ranks)
        with ExitStack() as undo:
            address = self._backend.pin(num_bytes)
            undo.callback(self._backend.unpin, address, num_bytes)
            starts = [address + self._row_offsets]
            self._addresses.add(HOST, starts, switched=False, first_column=self._num_chunks)
            self._pinned.push(undo.pop_all())
        self._num_chunks += 1

    def _measure(self) -> Link:
        num_bytes = self._backend.probe_bytes
        _require_room(num_bytes)
        address = self._backend.pin(num_bytes)
        try:
            return probe_link(self._backend, address, num_bytes, self._scratch)
        finally:
            self._backend.unpin(address, num_bytes)


def _require_room(num_bytes: int, held_bytes: int = 0, auto_ranks: int = 0) -> None:
    """On `auto`, the engine's other ranks are taken to hold and want as much as this one."""
    held, wanted = held_bytes * auto_ranks, (held_bytes + num_bytes) * auto_ranks
    for owner, spare, limit in host_limits.read_rooms():
        figures = f"{format_bytes(max(0, spare))} of the {owner}'s {format_bytes(limit)} is spare"
        if spare - num_bytes < _ALWAYS_LEFT_SHARE * limit:
            raise BackendError(f"only {figures}")
        if wanted > _AUTO_SHARE * (spare + held):
            raise BackendError(f"{figures}, and hostMemory: auto takes no more of that")
