"""Decides when a call to a cache may run, and when `close` takes effect.

Calls come from the engine's loop, but also from other threads, signal handlers, finalisers and
forked children. The last three can arrive in the middle of another call.
"""

import os
import threading
from collections.abc import Callable
from typing import TypeVar

from ema_node.ipc.threads import OwnThread

Result = TypeVar("Result")

IN_CHILD = (
    "the cache belongs to the process that made it, and this is a forked child; "
    "make a cache after the fork"
)


class Calls:
    """Runs one call at a time. The body of a step is not a call, so calls can be made in it."""

    def __init__(self, close: Callable[[], None]) -> None:
        self._close = close
        self._pid = os.getpid()
        self._lock = threading.RLock()  # a signal handler must get in, to learn what it interrupted
        self._in_call = False
        self._is_changing = self._close_wanted = self._closed = False
        self._why_closed = ""
        self.step: object | None = None  # stands for the step that is under way

    @property
    def is_in_child(self) -> bool:
        return os.getpid() != self._pid

    def read(self, name: str, call: Callable[[], Result]) -> Result:
        """Run a call that changes nothing. It may interrupt another, or follow `close`."""
        if self.is_in_child:
            raise RuntimeError(IN_CHILD)
        # The call that holds the lock may be waiting for that very thread.
        if isinstance(threading.current_thread(), OwnThread):
            raise RuntimeError(f"`{name}` was called by a finaliser on one of EMA's own threads")
        try:
            with self._lock:
                interrupted = self._in_call
                try:
                    self._in_call = True
                    return call()
                finally:
                    self._in_call = interrupted
        finally:
            if self._close_wanted:
                self.close()

    def change(
        self,
        name: str,
        call: Callable[[], Result],
        check: Callable[[], object] | None = None,
        in_step: bool = True,
    ) -> Result:
        """Run a call that changes the cache, unless `check` refuses it by raising.

        `in_step` says whether the call is safe inside a step.
        """

        def checked() -> Result:
            self._require_ready(name, in_step)
            if check:
                check()
            try:
                self._is_changing = True
                return call()
            except BaseException as error:
                self.note_cut_short(name, error)
                raise
            finally:
                self._is_changing = False

        return self.read(name, checked)

    def note_cut_short(self, name: str, error: BaseException) -> None:
        """An exception, such as a signal handler's, has left a change half made.

        The cache no longer knows where its KV is, so it closes as the call or the step ends.
        """
        self._why_closed = f", because {error!r} cut `{name}` short"
        self._close_wanted = True

    def close(self) -> None:
        """Close now, or else as soon as the step or the call that is under way has ended."""
        if self.is_in_child:
            return
        self._close_wanted = True
        if isinstance(threading.current_thread(), OwnThread):  # which closing has to join
            threading.Thread(target=self.close, name="ema-close").start()
            return
        with self._lock:
            if not (self._in_call or self.step or self._closed):
                self._closed = True
                # Forgetting it ends a reference cycle, which would keep the cache's memory.
                close, self._close = self._close, lambda: None
                close()

    def _require_ready(self, name: str, in_step: bool) -> None:
        if self._closed:
            raise RuntimeError(f"the cache is closed{self._why_closed}")
        if self._is_changing:
            raise RuntimeError(
                f"`{name}` interrupted another call to the cache; "
                "a signal handler or a finaliser may call only `close`"
            )
        if self.step is not None and not in_step:
            raise RuntimeError(f"`{name}` was called inside `step`; call it between steps")
