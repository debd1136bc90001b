"""Streams for host memory.

A CPU has no copy engine, and a Python thread woken for every layer costs more than the copies.
So queued work runs on the thread that waits for it, at the last moment, which also leaves the
bytes in the cache for attention. A throttled stream keeps the clock that a link of its speed
would: a copy occupies the link from when it is queued, and a wait lasts until it would be over.

This runs between layers, whose weights have just emptied the CPU's caches, so every Python call
counts. That is why events are typed loosely here, and not cast.
"""

import ctypes
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from ema_node.memory.backend import Event
from ema_node.spec.places import Ints

_SLEEP_OVERSHOOT_S = 0.0002
# The address space as one buffer, since assigning a slice costs half of what a ctypes call does.
# A buffer cannot start at address 0.
_BASE = 1
_MEMORY = memoryview((ctypes.c_char * (1 << 62)).from_address(_BASE)).cast("B")


class HostEvent:
    def __init__(self, timed: bool) -> None:
        self.timed = timed
        self.stream: HostCopyStream | None = None
        self.position = 0
        self.reached_at = 0.0

    def synchronize(self) -> None:
        if self.stream is not None:
            self.stream.run(self.position, self.reached_at)

    def seconds_since(self, earlier: Event) -> float:
        return self.reached_at - cast(HostEvent, earlier).reached_at

    def close(self) -> None:
        self.stream = None


class ThreadStream:
    """The calling thread: its work is done by the time it records an event."""

    def record(self, event: Any) -> None:
        event.stream = None
        if event.timed:
            event.reached_at = time.perf_counter()

    def wait(self, event: Any) -> None:
        if event.stream is not None:
            event.stream.run(event.position, event.reached_at)

    def require_live(self) -> None:
        """There are no graphs on the host."""


class HostCopyStream:
    def __init__(self, bytes_per_s: float | None) -> None:
        self.bytes_per_s = bytes_per_s or 0.0
        self.queue: deque[tuple[Callable[[Any], object], Any]] = deque()  # work, and its argument
        self._num_done = 0
        self._busy_until = 0.0

    def occupy(self, link_bytes: int) -> None:
        start = max(self._busy_until, time.perf_counter())
        self._busy_until = start + link_bytes / self.bytes_per_s

    def run(self, position: int, not_before: float) -> None:
        while self._num_done < position:
            self._num_done += 1
            work, argument = self.queue.popleft()
            work(argument)
        while not_before and (remaining_s := not_before - time.perf_counter()) > 0:
            if remaining_s > _SLEEP_OVERSHOOT_S:
                time.sleep(remaining_s - _SLEEP_OVERSHOOT_S)

    def record(self, event: Any) -> None:
        event.stream, event.reached_at = self, self._busy_until
        event.position = self._num_done + len(self.queue)

    def wait(self, event: Any) -> None:
        if event.stream is not None:
            self.queue.append((partial(event.stream.run, event.position), event.reached_at))

    def fill(self, address: int, num_bytes: int, value: int = 0) -> None:
        self.queue.append((partial(ctypes.memset, address, value), num_bytes))

    def read(self, address: int, num_bytes: int) -> bytes:
        self.synchronize()
        return ctypes.string_at(address, num_bytes)

    def synchronize(self) -> None:
        self.run(self._num_done + len(self.queue), self._busy_until)

    def close(self) -> None:
        self.synchronize()


class HostCopies:
    def __init__(self, targets: Ints, sources: Ints, num_bytes: Ints) -> None:
        self._targets: list[list[int]] = (targets - _BASE).tolist()
        self._sources: list[list[int]] = (sources - _BASE).tolist()
        self._num_bytes: list[int] = num_bytes.tolist()
        self._layer_bytes = sum(self._num_bytes)

    def enqueue(self, stream: Any, layers: range) -> None:
        stream.queue.append((self._copy, layers))
        if stream.bytes_per_s:
            stream.occupy(len(layers) * self._layer_bytes)

    def _copy(self, layers: range) -> None:
        for layer in layers:
            targets, sources = self._targets[layer], self._sources[layer]
            for run, size in enumerate(self._num_bytes):
                target, source = targets[run], sources[run]
                _MEMORY[target : target + size] = _MEMORY[source : source + size]
