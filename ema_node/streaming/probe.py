"""Measures a link by timing copies of several sizes."""

import time
from contextlib import ExitStack, closing, nullcontext, suppress

import numpy as np

from ema_node.memory.backend import Backend, Copies, CopyStream, Shortage
from ema_node.memory.region import Region
from ema_node.spec.geometry import round_up
from ema_node.spec.links import Link

# A running engine has no memory to spare, so every part of a long copy lands in the same piece.
_LINK_SCRATCH_BYTES = 2 << 20
_REPEATS = 5
_SIZE_STEP = 8
_NUM_SIZES = 4
_MOST_FIXED_SHARE = 0.9  # of the largest copy's time; more can only be noise


class Scratch:
    """Where a link's probes land. It is kept, since torch may take every free byte meanwhile."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._region: Region | None = None

    def try_to_allocate(self) -> None:
        with suppress(Shortage):  # each probe then tries again
            self.address()

    def address(self) -> int:
        if self._region is None:
            self._region = _scratch(self._backend, self._backend.probe_bytes, _LINK_SCRATCH_BYTES)
        return self._region.address

    def close(self) -> None:
        if self._region is not None:
            self._region.close()
            self._region = None


def probe_link(
    backend: Backend, source: int, num_bytes: int, scratch: Scratch | None = None
) -> Link:
    """Time reads of a peer's memory at `source`. Whatever it holds is left as it is."""
    num_bytes = min(num_bytes, backend.probe_bytes)
    with nullcontext(scratch) if scratch else closing(Scratch(backend)) as target:
        return _fit(backend, target.address(), source, num_bytes, to_peers=True)


def probe_device(backend: Backend) -> Link:
    """Time copies within the device: the fastest link there could be, for sizing before any is."""
    num_bytes = backend.probe_bytes
    with closing(_scratch(backend, 2 * num_bytes, 2 * num_bytes)) as scratch:
        return _fit(backend, scratch.address, scratch.address + num_bytes, num_bytes, False)


def _scratch(backend: Backend, num_bytes: int, piece_bytes: int) -> Region:
    piece_bytes = round_up(piece_bytes, backend.granularity)
    region = Region(backend, round_up(num_bytes, piece_bytes))
    with ExitStack() as undo:
        undo.callback(region.close)
        region.fill(piece_bytes)
        undo.pop_all()
    return region


def _fit(backend: Backend, target: int, source: int, most_bytes: int, to_peers: bool) -> Link:
    sizes = [max(1, most_bytes // _SIZE_STEP**step) for step in range(_NUM_SIZES)]
    with closing(backend.copy_stream(to_peers)) as stream:
        ends = np.array([[target]]), np.array([[source]])
        times_s = [_time(backend.copies(*ends, np.array([n]), to_peers), stream) for n in sizes]
    # Weighted so that small copies, which show the fixed cost, count as much as large ones.
    _, intercept_s = np.polyfit(sizes, times_s, 1, w=np.reciprocal(times_s))
    latency_s = float(np.clip(intercept_s, 0, _MOST_FIXED_SHARE * times_s[0]))
    return Link(most_bytes / (times_s[0] - latency_s), latency_s)


def _time(copies: Copies, stream: CopyStream) -> float:
    """The best of a few, since other work on the device can only slow a copy down."""
    best_s = float("inf")
    for _ in range(_REPEATS):
        start = time.perf_counter()
        copies.enqueue(stream, range(1))
        stream.synchronize()
        best_s = min(best_s, time.perf_counter() - start)
    return best_s
