"""How far the steps have got, for a memory side's other threads to wait on."""

import threading
from collections import deque

from ema_node.memory.backend import Backend, Event, Stream
from ema_node.spec.plan import began, ended

_NUM_EVENTS = 12  # up to three a step, and an engine runs only a step or two ahead of its device


class Stopped(Exception):
    """No more steps will come."""


class Progress:
    """Points are those of `spec.plan`. The host *queues* up to a point; the device reaches it
    later, which an event on the compute stream, recorded after any copies, tells."""

    def __init__(self, backend: Backend, first_point: int) -> None:
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._num_waiting = 0
        self._queued = first_point
        self._stopped = False
        self._spare = [backend.event() for _ in range(_NUM_EVENTS)]
        self._events: deque[tuple[int, Event]] = deque()

    @property
    def latest_event(self) -> Event | None:
        return self._events[-1][1] if self._events else None

    def record(self, point: int, compute: Stream) -> None:
        with self._lock:
            event = self._spare.pop() if self._spare else self._events.popleft()[1]
            compute.record(event)
            self._events.append((point, event))

    def advance(self, point: int) -> None:
        with self._lock:
            self._queued = point
            if self._num_waiting:
                self._changed.notify_all()

    def wait_until_queued(self, point: int) -> None:
        with self._lock:
            self._num_waiting += 1
            self._changed.wait_for(lambda: self._queued >= point or self._stopped)
            self._num_waiting -= 1
            if self._queued < point:
                raise Stopped

    def wait_for_copies(self, point: int) -> None:
        """Block until every copy up to `point` has finished."""
        self.wait_until_queued(point)
        with self._lock:
            # If the right event has been reused, the oldest is a later one, which also serves.
            earlier = [event for at, event in self._events if at <= point]
            event = earlier[-1] if earlier else next((event for _, event in self._events), None)
        if event is not None:
            event.synchronize()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._changed.notify_all()

    def close(self) -> None:
        for event in (*self._spare, *(event for _, event in self._events)):
            event.close()


class PlainStep:
    """Around a step that copies nothing, as most do. It is cheaper than a generator."""

    __slots__ = ("_progress", "_step")

    def __init__(self, progress: Progress, step: int) -> None:
        self._progress, self._step = progress, step

    def __enter__(self) -> None:
        self._progress.advance(began(self._step))

    def __exit__(self, *_: object) -> None:
        self._progress.advance(ended(self._step))
