"""A small event loop whose callbacks run under one lock, which other threads may also take."""

import selectors
import threading
import time
import weakref
from collections.abc import Callable

from ema_node.ipc import descriptors
from ema_node.ipc.channel import Channel
from ema_node.spec.messages import TICK_S

_MOST_ROUNDS_BEFORE_TICK = 512  # more messages than a socket holds, yet a flood cannot stop ticks


class Loop:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        with descriptors.no_fork:
            self._selector = selectors.EpollSelector()
            fd = descriptors.note(self._selector.fileno())
        # All epolls have the same inode, so a program's own could be taken for this one.
        self._forget_selector = weakref.finalize(self._selector, descriptors.forget, fd)
        self._stopping = False

    def watch(self, fd: int, on_readable: Callable[[], None]) -> None:
        self._selector.register(fd, selectors.EVENT_READ, lambda _: on_readable())

    def watch_channel(self, channel: Channel, on_readable: Callable[[], None]) -> None:
        """Also sends its backlog as room comes free. Send on it only while holding the lock."""

        def serve(events: int) -> None:
            if events & selectors.EVENT_WRITE:
                channel.flush()
            if events & selectors.EVENT_READ:
                on_readable()

        def on_backlog(waiting: bool) -> None:
            events = selectors.EVENT_READ | (selectors.EVENT_WRITE if waiting else 0)
            self._selector.modify(channel.fileno(), events, serve)

        self._selector.register(channel.fileno(), selectors.EVENT_READ, serve)
        channel.on_backlog = on_backlog

    def forget(self, fd: int) -> None:
        self._selector.unregister(fd)

    def run(
        self, tick: Callable[[], None], after_events: Callable[[], None] = lambda: None
    ) -> None:
        """Serve until `stop`, calling `tick` every `TICK_S`."""
        next_tick = 0.0
        while not self._stopping:
            timeout_s = max(0.0, next_tick - time.monotonic())
            # After a pause, read what came meanwhile before a tick finds a peer's answer overdue.
            for _ in range(_MOST_ROUNDS_BEFORE_TICK):
                if not self._serve_ready(timeout_s, after_events):
                    break
                timeout_s = 0.0
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + TICK_S
                with self.lock:
                    tick()
                    after_events()

    def stop(self) -> None:
        self._stopping = True

    def close(self) -> None:
        with descriptors.no_fork:
            self._forget_selector()
            self._selector.close()

    def _serve_ready(self, timeout_s: float, after_events: Callable[[], None]) -> bool:
        if ready := self._selector.select(timeout_s):
            with self.lock:
                for key, events in ready:
                    # An earlier callback may have closed it, and the number may be in use again.
                    if self._selector.get_map().get(key.fd) is key:
                        key.data(events)
                after_events()
        return bool(ready)
