"""A light engine's rank, in a process of its own as vLLM's workers are."""

import gc
import multiprocessing
import os
import traceback
from contextlib import closing, suppress

from ema_lab.conformance.ranked import LocalRank
from ema_node.ipc.channel import Channel, new_socket
from ema_node.memory.host import HostBackend


class RankDied(Exception):
    pass


def close_inherited(keep):
    """A parent's descriptors would blur the counts, and keep its other pipes open."""
    for fd in {int(name) for name in os.listdir("/proc/self/fd")} - {0, 1, 2, keep}:
        with suppress(OSError):
            os.close(fd)
    gc.freeze()  # or their owners would close numbers that are in use again


class RankProcess:
    """It ends with the engine's cache or process. Start it before that has any thread."""

    def __init__(self, spec, role, shape):
        self._calls, theirs = multiprocessing.Pipe()
        # The engine learns a rank's process from its socket, so a socket pair would not do.
        with closing(new_socket()) as listener:
            listener.bind("")
            listener.listen()
            address = listener.getsockname()
            if os.fork() == 0:
                _serve(theirs, address, spec, role, shape)
            theirs.close()
            self.orders = Channel(listener.accept()[0])

    def start(self, plan, level, work):
        self.call(_step, plan, level, work)

    def call(self, function, *arguments):
        """Start `function(rank, *arguments)` there. `result` waits for it."""
        try:
            self._calls.send((function, arguments))
        except OSError:
            raise RankDied from None

    def result(self):
        try:
            return self._calls.recv()
        except (EOFError, OSError):
            raise RankDied from None

    def close(self):
        self._calls.close()


def _step(rank, *arguments):
    rank.start(*arguments)
    return rank.result()


def _serve(calls, address, spec, role, shape):
    try:
        close_inherited(calls.fileno())
        rank = LocalRank(HostBackend(), spec, role, shape, Channel.connect(address))
        while True:
            function, arguments = calls.recv()
            calls.send(function(rank, *arguments))
    except (EOFError, ConnectionError):
        pass
    except Exception:  # noqa: BLE001 - the harness counts it as a crash
        traceback.print_exc()
    finally:
        os._exit(0)
