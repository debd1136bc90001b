"""Messages and file descriptors over a Unix socket."""

import array
import errno
import socket
import struct
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from ema_node.ipc import descriptors, wire
from ema_node.ipc.protocol import Status
from ema_node.spec.messages import Offer, ProtocolError, Recall

MAX_FDS = 253  # what Linux lets one message carry
OUT_OF_DESCRIPTORS = "this process ran out of file descriptors; raise `ulimit -n`"
# Each of these says all that an earlier one of its kind did, so only the latest need wait.
_SUPERSEDING = (Offer, Recall, Status)
# What honest ends say is bounded far below this. It stops a peer that asks and never reads.
_MOST_BACKLOG_BYTES = 2 << 20


class Closed(Exception):
    """The other end is gone."""


class OutOfDescriptors(ProtocolError):
    """A message arrived without its descriptors. The connection itself is intact."""

    def __init__(self, message: object) -> None:
        super().__init__(OUT_OF_DESCRIPTORS)
        self.message = message


def new_socket() -> socket.socket:
    with descriptors.no_fork:
        sock = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        descriptors.note(sock.fileno())
    return sock


def socket_pair() -> tuple[socket.socket, socket.socket]:
    with descriptors.no_fork:
        pair = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        for sock in pair:
            descriptors.note(sock.fileno())
    return pair


def close_all(fds: list[int]) -> None:
    while fds:
        descriptors.close(fds.pop())


class Channel:
    def __init__(self, sock: socket.socket, timeout_s: float | None = None) -> None:
        sock.settimeout(timeout_s)
        descriptors.note(sock.fileno())
        self._socket = sock
        self._backlog: deque[tuple[type, bytes]] = deque()
        self._backlog_bytes = 0
        self.on_backlog: Callable[[bool], None] = lambda waiting: None

    @classmethod
    def connect(cls, address: str, timeout_s: float | None = None) -> "Channel":
        """Raises OSError at once if nobody is listening, or the listener is stuck."""
        sock = new_socket()
        try:
            sock.setblocking(False)
            sock.connect(address)
        except OSError:
            sock.close()
            raise
        return cls(sock, timeout_s)

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def peer_pid(self) -> int:
        """Zero if the other end is in another PID namespace."""
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return int(struct.unpack("iII", credentials)[0])

    def send(self, message: object) -> None:
        """Never blocks. What the socket has no room for waits for `flush`, which a `Loop` calls."""
        data, kind = wire.encode(message), type(message)
        if not self._backlog and self._transmit(data, socket.MSG_DONTWAIT):
            return
        if kind in _SUPERSEDING:
            self._backlog = deque(entry for entry in self._backlog if entry[0] is not kind)
            self._backlog_bytes = sum(len(entry[1]) for entry in self._backlog)
        self._backlog.append((kind, data))
        self._backlog_bytes += len(data)
        self.on_backlog(True)
        if self._backlog_bytes > _MOST_BACKLOG_BYTES:
            self.cut()

    def flush(self) -> None:
        while self._backlog and self._transmit(self._backlog[0][1], socket.MSG_DONTWAIT):
            self._backlog_bytes -= len(self._backlog.popleft()[1])
        self.on_backlog(bool(self._backlog))

    def send_and_wait(self, message: object) -> None:
        """For a thread that has nothing else to do until there is room."""
        self._transmit(wire.encode(message), 0)

    def send_descriptors(self, message: object, fds: Sequence[int]) -> bool:
        """Never blocks or waits, and says whether the message went."""
        return not self._backlog and self._transmit(wire.encode(message), socket.MSG_DONTWAIT, fds)

    def receive(self) -> tuple[object, list[int]]:
        """The next message, and descriptors that the caller must close.

        It may be a `wire.Unknown`, which comes with no descriptors and is to be ignored.
        """
        try:
            data, fds, flags = self._next_message()
        except OSError as error:
            raise Closed(str(error)) from error
        try:
            if not data:
                raise Closed("connection closed")
            if flags & socket.MSG_TRUNC:
                raise ProtocolError(f"it sent more than {wire.MAX_MESSAGE_BYTES} bytes at once")
            message = wire.decode(data)
            if isinstance(message, wire.Unknown):
                close_all(fds)
            elif flags & socket.MSG_CTRUNC:
                raise OutOfDescriptors(message)
            return message, fds
        except (Closed, ProtocolError):
            close_all(fds)
            raise

    def cut(self) -> None:
        """Break the connection. Unlike `close`, safe while another thread is reading."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.cut()
        self._socket.close()

    def _next_message(self) -> tuple[bytes, list[int], int]:
        """A fork waits while a message is taken, so the wait for one is a separate peek."""
        if self._socket.gettimeout() is None:  # with a timeout, Python would wait in any call
            with suppress(BlockingIOError):
                return descriptors.receive(self._socket, wire.MAX_MESSAGE_BYTES, MAX_FDS)
        self._socket.recv(1, socket.MSG_PEEK)
        return descriptors.receive(self._socket, wire.MAX_MESSAGE_BYTES, MAX_FDS)

    def _transmit(self, data: bytes, flags: int, fds: Sequence[int] = ()) -> bool:
        """False if there is no room for now. If the other end is gone, `receive` will say so."""
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
        try:
            self._socket.sendmsg([data], rights, flags | socket.MSG_NOSIGNAL)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ETOOMANYREFS):
                return False
            self.cut()
        return True
