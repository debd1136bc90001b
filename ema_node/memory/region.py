"""A reserved range of addresses that owns whatever is mapped in it."""

import os
import threading
import weakref
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from ema_node.memory.backend import Backend, BackendError, ComputeStream, Shortage

_CAPTURE_POLL_S = 0.05


class Region:
    """Unmapped by `close`, or when the last tensor that looks into it is collected."""

    def __init__(self, backend: Backend, num_bytes: int) -> None:
        self._backend = backend
        self._mapped: list[tuple[int, int]] = []
        self.num_bytes = num_bytes
        self.address = backend.reserve(num_bytes)
        self._free = partial(_free, backend, self.address, num_bytes, self._mapped)
        when_idle = partial(_free_when_idle, backend, os.getpid(), [backend.compute_stream()])
        self._finalizer = weakref.finalize(self, when_idle, self._free)
        self._finalizer.atexit = False  # other threads may use it until the process is gone

    def close(self) -> None:
        """The caller has made sure that no queued work uses it."""
        if self._finalizer.detach():
            self._free()

    def map(self, offset: int, num_bytes: int, handle: int) -> None:
        self._backend.map(self.address + offset, num_bytes, handle)
        self._mapped.append((self.address + offset, num_bytes))

    def allow_access(self) -> None:
        """Call once all of it is mapped."""
        self._backend.allow_access(self.address, self.num_bytes)

    def fill(self, piece_bytes: int) -> None:
        """Back all of it with one piece of new memory, mapped over and over."""
        handle = self._backend.create(piece_bytes)
        try:
            for offset in range(0, self.num_bytes, piece_bytes):
                self.map(offset, piece_bytes, handle)
        finally:
            self._backend.release(handle)
        self.allow_access()

    def import_fd(self, offset: int, num_bytes: int, fd: int) -> None:
        handle = self._backend.import_fd(fd, num_bytes)
        try:
            self.map(offset, num_bytes, handle)
        finally:
            self._backend.release(handle)


def _free(backend: Backend, address: int, num_bytes: int, mapped: list[tuple[int, int]]) -> None:
    """A process that has run out of mappings cannot unmap a piece, but can give up the range.

    A back end that cannot give up a range with something still mapped in it raises then.
    """
    for mapping in mapped:
        with suppress(Shortage):
            backend.unmap(*mapping)
    backend.unreserve(address, num_bytes)


def _free_when_idle(
    backend: Backend, pid: int, streams: list[ComputeStream], free: Callable[[], None]
) -> None:
    """A tensor may be collected on any thread, while kernels that use it are still queued.

    This waits for the stream that the region was made on and for the collecting thread's. A wait
    for the whole device would break any graph capture, and so would one for a capturing stream.
    """
    if os.getpid() != pid:  # a forked child has no memory there, and cannot call the driver
        return
    streams = [*streams, backend.compute_stream()]
    with backend.current(background=True):
        if any(map(_is_capturing, streams)):
            again = partial(_free_when_idle, backend, pid, streams[:2], free)
            timer = threading.Timer(_CAPTURE_POLL_S, again)
            timer.daemon = True
            timer.start()
            return
        with closing(backend.event()) as reached:
            for stream in streams:
                stream.record(reached)
                reached.synchronize()
        free()


def _is_capturing(stream: ComputeStream) -> bool:
    try:
        stream.require_live()
    except BackendError:
        return True
    return False
