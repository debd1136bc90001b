"""A memory side's slow work runs on threads of its own, each of which serves one socket."""

import logging
from abc import ABC, abstractmethod

from ema_node.ipc.channel import Channel, Closed
from ema_node.ipc.threads import OwnThread
from ema_node.memory.backend import Backend
from ema_node.streaming.progress import Stopped

logger = logging.getLogger(__name__)


class Service(ABC):
    def __init__(self, name: str, backend: Backend, channel: Channel) -> None:
        self._backend = backend
        self._channel = channel
        self._thread = OwnThread(name, self._run)
        self._thread.start()

    def stop(self) -> None:
        self._channel.cut()
        self._thread.join()
        self._channel.close()

    @abstractmethod
    def _serve_next(self) -> None: ...

    def _run(self) -> None:
        try:
            with self._backend.current(background=True):
                while True:
                    self._serve_next()
        except (Closed, Stopped):
            pass
        except Exception:  # the scheduler side sees the socket close, and the engine serves on
            logger.exception("%s has stopped", self._thread.name)
        self._channel.cut()
