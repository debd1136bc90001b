"""What a member says: to its peers, and to its own memory side."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

MAX_SLABS_PER_MESSAGE = 1024


def batches(slabs: Iterable[int]) -> list[tuple[int, ...]]:
    """Slab numbers in lots that fit a message."""
    ordered, size = sorted(slabs), MAX_SLABS_PER_MESSAGE
    return [tuple(ordered[first : first + size]) for first in range(0, len(ordered), size)]


class ProtocolError(Exception):
    """The other end broke the rules. It costs that connection and nothing else."""


@dataclass(frozen=True)
class Offer:
    """A member's side of a slice, sent whenever it changes."""

    contribution_bytes: int | None = None  # None if it does not lend
    slice_slabs: int = 0  # the most of its slabs that this peer may hold
    spare_slabs: int = 0  # how many it would grant now
    hideable_bytes: int = 0  # its B·L as a borrower from this peer
    busy_percent: int = 0  # of the time, other borrowers keep its link busy
    wanting: bool = False  # it would borrow more than it is offered


@dataclass(frozen=True)
class Ask:
    """Answered by exactly one Grant. Only one may be open at a time."""

    num_slabs: int


@dataclass(frozen=True)
class Grant:
    """These slabs, perhaps none, are zeroed and now the borrower's."""

    slabs: tuple[int, ...]


@dataclass(frozen=True)
class Recall:
    """Hold no more than this. Unlike a number to return, it survives crossing a Release."""

    keep_slabs: int


@dataclass(frozen=True)
class Release:
    """The borrower's last copy to or from these slabs has finished."""

    slabs: tuple[int, ...]


@dataclass(frozen=True)
class Zero:
    """Once the steps up to a point have run, zero these own slabs."""

    slabs: tuple[int, ...]
    after: int


@dataclass(frozen=True)
class Drain:
    """Answer once every copy up to a point has finished."""

    after: int


@dataclass(frozen=True)
class Detach:
    """Unmap a peer's memory."""

    peer: int


PeerMessage = Offer | Ask | Grant | Recall | Release
Order = Zero | Drain | Detach


class Outbox:
    """Where a member leaves its output, for whatever does the I/O: sockets or a simulator."""

    def __init__(self) -> None:
        self.messages: deque[tuple[int, PeerMessage]] = deque()
        self.orders: deque[Order] = deque()
        self._sequels: deque[Callable[[], None]] = deque()

    def send(self, peer: int, message: PeerMessage) -> None:
        self.messages.append((peer, message))

    def order(self, order: Order, then: Callable[[], None]) -> None:
        self.orders.append(order)
        self._sequels.append(then)

    def order_done(self) -> None:
        """The memory side finished its oldest order; it works through them in sequence."""
        self._sequels.popleft()()
