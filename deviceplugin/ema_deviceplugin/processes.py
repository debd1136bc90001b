"""A member's processes, held by descriptors so that their ids cannot pass to others."""

import errno
import logging
import os
import signal
from collections.abc import Iterable
from pathlib import Path

from ema_node.ipc.channel import close_all
from ema_node.spec.ranks import MAX_RANKS

logger = logging.getLogger(__name__)

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Processes:
    def __init__(self) -> None:
        self._pidfds: list[int] = []

    def open(self, leader: int, workers: Iterable[int]) -> None:
        """Workers count too, since it is they that map a lender's memory. A member can name only
        its own descendants. From another PID namespace, `leader` is 0 and nothing is held.

        Raises OSError if the broker is short of descriptors, since a worker that it failed to hold
        would outlive an eviction.
        """
        for pid in (leader, *list(workers)[:MAX_RANKS]) if leader else ():
            try:
                self._hold(pid, leader)
            except OverflowError:
                pass
            except OSError as error:
                if error.errno in _SHORTAGES:
                    self.close()
                    raise

    def kill(self) -> None:
        if not self._pidfds:
            logger.warning("cannot find its process; its slabs stay fenced")
        for pidfd in self._pidfds:
            try:
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
            except ProcessLookupError:
                pass
            except OSError as error:
                logger.warning("cannot end its process (%s); its slabs stay fenced", error.strerror)

    def close(self) -> None:
        close_all(self._pidfds)

    def _hold(self, pid: int, leader: int) -> None:
        pidfd = os.pidfd_open(pid)
        try:
            if _descends_from(pid, leader):
                self._pidfds.append(os.dup(pidfd))
        finally:
            os.close(pidfd)


def _descends_from(pid: int, ancestor: int) -> bool:
    while pid not in (0, ancestor):
        after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2]
        pid = int(after_name.split()[1])
    return pid == ancestor
