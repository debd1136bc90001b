"""Any number of file descriptors, passed on as one.

A cache has hundreds of pieces, and one message carries at most 253 descriptors. A parcel is a
socket in which they wait, so those who only pass it on need no room for them.
"""

import os
import resource
import socket
import stat
from collections.abc import Generator, Sequence

from ema_node.ipc import descriptors
from ema_node.ipc.channel import OutOfDescriptors, close_all, socket_pair
from ema_node.spec.messages import ProtocolError

_FDS_AT_ONCE = 16
_ENOUGH_FDS = 65_535  # what vLLM's server asks for too


def allow_many_descriptors() -> None:
    """The usual soft limit of 1,024 also bounds those that wait in parcels."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _ENOUGH_FDS)), hard))


def wrap(fds: Sequence[int]) -> int:
    """The caller keeps `fds`, and closes the parcel. Raises OSError."""
    inside, outside = socket_pair()
    with inside, outside:
        inside.setblocking(False)
        for first in range(0, len(fds), _FDS_AT_ONCE):
            socket.send_fds(inside, [b"."], fds[first : first + _FDS_AT_ONCE])
        return outside.detach()


def unwrap(parcel: int, count: int) -> Generator[int, None, None]:
    """Each of `count` descriptors is valid until the next is taken. The caller keeps the parcel."""
    if not stat.S_ISSOCK(os.fstat(parcel).st_mode):
        raise ProtocolError("its descriptors did not come in a parcel")
    fds: list[int] = []
    try:
        with socket.socket(fileno=descriptors.duplicate(parcel)) as inside:
            while count > 0:
                _, fds, outcome = descriptors.receive(inside, 1, _FDS_AT_ONCE)
                if outcome & socket.MSG_CTRUNC:
                    raise OutOfDescriptors(None)
                if not 0 < len(fds) <= count:
                    raise ProtocolError("its descriptors do not match their description")
                count -= len(fds)
                yield from fds
                close_all(fds)
    finally:
        close_all(fds)
