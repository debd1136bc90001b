"""EMA's file descriptors, which a forked child must not keep.

A child that kept a tether would keep a lender's memory fenced, and one that kept a socket would
hide its parent's death. So each descriptor is noted as it is opened, and a fork waits for that.

In the child, its number then leads to /dev/null. The objects that own the number may still close
it, and it must not have become another file's by then.
"""

import array
import os
import socket
import threading
from contextlib import suppress

_FD_BYTES = array.array("i").itemsize

no_fork = threading.RLock()  # hold it from opening a descriptor until `note` has returned
_identities: dict[int, tuple[int, int]] = {}  # of the file that each number had when it was noted
_device_prefixes: set[str] = set()


def note(fd: int) -> int:
    """Keep a descriptor from forked children, and return it."""
    _identities[fd] = _identity(fd)
    return fd


def note_devices(prefix: str) -> None:
    """Do the same for every file whose path starts so. A driver opens those by itself."""
    _device_prefixes.add(prefix)


def forget(fd: int) -> None:
    """Call this before closing a noted file whose inode the program's own files may share."""
    _identities.pop(fd, None)


def close(fd: int) -> None:
    with no_fork:
        forget(fd)
        os.close(fd)


def duplicate(fd: int) -> int:
    with no_fork:
        return note(os.dup(fd))


def pipe() -> tuple[int, int]:
    with no_fork:
        readable, writable = os.pipe()
        return note(readable), note(writable)


def receive(sock: socket.socket, most_bytes: int, most_fds: int) -> tuple[bytes, list[int], int]:
    """Return a message, its descriptors and its flags. Raises BlockingIOError if none has come."""
    flags = socket.MSG_DONTWAIT | socket.MSG_CMSG_CLOEXEC
    space = socket.CMSG_SPACE(most_fds * _FD_BYTES)
    with no_fork:
        data, rights, outcome, _ = sock.recvmsg(most_bytes, space, flags)
        return data, [note(fd) for *_, packed in rights for fd in array.array("i", packed)], outcome


def _identity(fd: int) -> tuple[int, int]:
    status = os.fstat(fd)
    return status.st_dev, status.st_ino


def _inherited() -> set[int]:
    """Sockets close without a word to this module, so a noted number may be another file's now."""
    found = set()
    for fd, identity in _identities.items():
        with suppress(OSError):
            if _identity(fd) == identity:
                found.add(fd)
    return found


def _open_devices() -> set[int]:
    found = set()
    with suppress(OSError):
        for name in os.listdir("/proc/self/fd") if _device_prefixes else ():
            with suppress(OSError):
                if os.readlink(f"/proc/self/fd/{name}").startswith(tuple(_device_prefixes)):
                    found.add(int(name))
    return found


def _replace_with_null(fds: set[int]) -> None:
    if not fds:
        return
    os.close(min(fds))  # which makes room, should the process be at its limit
    null = os.open(os.devnull, os.O_RDWR)
    for fd in fds - {null}:
        os.dup2(null, fd, inheritable=False)
    if null not in fds:
        os.close(null)


def _let_go_in_child() -> None:
    try:
        _replace_with_null(_inherited())
        _replace_with_null(_open_devices())
    finally:
        _identities.clear()
        _device_prefixes.clear()
        no_fork.release()


os.register_at_fork(
    before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=_let_go_in_child
)
