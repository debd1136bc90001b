"""The broker introduces engines to each other and collects their status.

It hands each pair a connected socket and then stays out of the way. It keeps nothing that
members do not tell it again when they reconnect, so it can restart at any time.
"""

import json
import logging
import os
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from pathlib import Path

from ema_node.peers.channel import Channel, Closed, close_all, new_socket, socket_pair
from ema_node.peers.loop import Loop
from ema_node.peers.protocol import Done, Inspect, Introduce, Join, Status, Welcome
from ema_node.slices.messages import ProtocolError
from ema_node.slices.spec import OnTimeout, SliceSpec, parse_spec

logger = logging.getLogger(__name__)

MAX_MEMBERS = 64  # of one slice on one node
NO_SLICE = "there is no MemorySlice"
_MAX_CONNECTIONS_PER_DOOR = 2 * MAX_MEMBERS
_JOIN_TIMEOUT_S = 10.0
# Long enough for both to report the pair, and keeps one that always fails from spinning.
_REINTRODUCE_S = 2.0


@dataclass(frozen=True)
class Door:
    """A listening socket. Which one an engine came through decides its slice and, where these
    are given, its name and GPU, whatever it says of itself."""

    path: Path
    slice: str
    name: str | None = None
    device: str | None = None


@dataclass(eq=False)
class Seat:
    """A connection, which is a member once it has joined."""

    door: Door
    channel: Channel
    connected_at: float
    join: Join | None = None
    evicted: bool = False
    introduced_at: dict["Seat", float] = field(default_factory=dict)


@dataclass(frozen=True)
class Route:
    switched: bool  # the link draws on one budget per GPU, with all its other such links


# Given two members' GPUs (None for host memory), the link between them or why there is none.
Router = Callable[[str | None, str | None], Route | str]


def host_route(first: str | None, second: str | None) -> Route | str:
    """One thread makes all of an engine's host copies, so they share one budget."""
    return Route(switched=True) if first is second is None else "only one of them is on a GPU"


class Broker:
    """Other threads may call its methods while it runs."""

    def __init__(self, route: Router, evict: Callable[[Seat], None]) -> None:
        self._route = route
        self._evict = evict
        self._loop = Loop()
        self._specs: dict[str, tuple[SliceSpec, str]] = {}
        self._listeners: dict[Door, socket.socket] = {}
        self._seats: list[Seat] = []

    def set_slice(self, name: str, spec: Mapping[str, object] | None) -> None:
        """Create or change a slice, or with None end it, so that members return their loans."""
        with self._loop.lock:
            if spec is None:
                self._specs.pop(name, None)
            else:
                self._specs[name] = parse_spec(spec), json.dumps(spec)
            for seat in self._seats:
                if seat.door.slice == name:
                    self._welcome(seat)

    def open_door(self, door: Door, mode: int = 0o600) -> None:
        listener = new_socket()
        try:
            if door.path.is_socket():
                door.path.unlink()
            listener.bind(os.fspath(door.path))
            door.path.chmod(mode)
            listener.listen()
        except OSError:
            listener.close()
            raise
        listener.setblocking(False)
        with self._loop.lock:
            self._listeners[door] = listener
            self._loop.watch(listener.fileno(), partial(self._accept, door, listener))

    def close_door(self, door: Door) -> None:
        with self._loop.lock:
            listener = self._listeners.pop(door)
            self._loop.forget(listener.fileno())
            listener.close()
            door.path.unlink(missing_ok=True)
            for seat in [seat for seat in self._seats if seat.door == door]:
                self._drop(seat, "its socket was closed")

    def members(self, slice_name: str) -> list[tuple[Seat, Join]]:
        with self._loop.lock:
            return [(s, s.join) for s in self._seats if s.join and s.door.slice == slice_name]

    def run(self, after_events: Callable[[], None] = lambda: None) -> None:
        """Serve until `stop`. Pairs that have formed go on sharing afterwards."""
        try:
            self._loop.run(self._tick, after_events)
        finally:
            for door in list(self._listeners):
                self.close_door(door)
            self._loop.close()

    def stop(self) -> None:
        self._loop.stop()

    def _accept(self, door: Door, listener: socket.socket) -> None:
        try:
            channel = Channel(listener.accept()[0])
        except OSError as error:
            logger.warning("cannot accept a connection: %s", error.strerror)
            time.sleep(0.1)  # out of descriptors, the listener stays readable
            return
        if sum(seat.door == door for seat in self._seats) >= _MAX_CONNECTIONS_PER_DOOR:
            channel.close()
            return
        seat = Seat(door, channel, time.monotonic())
        self._seats.append(seat)
        self._loop.watch(channel.fileno(), partial(self._read, seat))
        self._welcome(seat)

    def _welcome(self, seat: Seat) -> None:
        if (found := self._specs.get(seat.door.slice)) is None:
            seat.channel.send(Welcome(None, f"{NO_SLICE} {seat.door.slice}"))
        else:
            seat.channel.send(Welcome(found[1]))

    def _read(self, seat: Seat) -> None:
        try:
            message, fds = seat.channel.receive()
            close_all(fds)
            match message:
                case Join() if seat.join is None:
                    self._admit(seat, message)
                case Status() if seat.join is not None:
                    seat.join = replace(seat.join, status=message)
                case Inspect():
                    for _, join in self.members(seat.door.slice):
                        seat.channel.send(join)
                    seat.channel.send(Done())
                case _:
                    raise ProtocolError(f"it sent {type(message).__name__} out of turn")
        except (Closed, ProtocolError) as error:
            self._drop(seat, str(error))

    def _admit(self, seat: Seat, join: Join) -> None:
        door, others = seat.door, self.members(seat.door.slice)
        if any(other.id == join.id for _, other in others):
            raise ProtocolError("it joined under another member's id")
        if len(others) >= MAX_MEMBERS:
            seat.channel.send(Welcome(None, f"the slice already has {MAX_MEMBERS} members here"))
            raise ProtocolError("the slice is full")
        seat.join = replace(join, name=door.name or join.name, device=door.device or join.device)
        note = f", but cannot share: {join.status.reason}" if join.status.reason else ""
        logger.info("%s joined %s (role %s)%s", seat.join.name, door.slice, join.role, note)

    def _drop(self, seat: Seat, reason: str) -> None:
        if seat.join is not None:
            logger.info("%s left %s: %s", seat.join.name, seat.door.slice, reason)
        self._loop.forget(seat.channel.fileno())
        seat.channel.close()
        self._seats.remove(seat)
        for other in self._seats:
            other.introduced_at.pop(seat, None)

    def _tick(self) -> None:
        now = time.monotonic()
        for seat in list(self._seats):
            if seat.join is None and now > seat.connected_at + _JOIN_TIMEOUT_S:
                self._drop(seat, "it never joined")
        for name, (spec, _) in self._specs.items():
            members = self.members(name)
            for first, second in combinations(members, 2):
                self._introduce(*first, *second, now)
            if spec.on_timeout is OnTimeout.EVICT_BORROWER:
                self._evict_overdue(members)

    def _introduce(self, seat: Seat, join: Join, other_seat: Seat, other: Join, now: float) -> None:
        if (
            join.status.reason
            or other.status.reason
            or not join.role.can_share_with(other.role)
            or any(peer.id == other.id for peer in join.status.peers)
            or any(peer.id == join.id for peer in other.status.peers)
            or now < seat.introduced_at.get(other_seat, -_REINTRODUCE_S) + _REINTRODUCE_S
        ):
            return
        first_try = other_seat not in seat.introduced_at
        seat.introduced_at[other_seat] = now
        route = self._route(join.device, other.device)
        if isinstance(route, str):
            if first_try:
                logger.warning("%s and %s form no slice: %s", join.name, other.name, route)
            return
        with suppress(OSError):  # out of descriptors; the next try may do better
            for end, to, peer in zip(socket_pair(), (seat, other_seat), (other, join), strict=True):
                with end:
                    introduction = Introduce(peer.id, peer.name, peer.role, route.switched)
                    to.channel.send(introduction, [end.fileno()])
            logger.info("introduced %s and %s", join.name, other.name)

    def _evict_overdue(self, members: list[tuple[Seat, Join]]) -> None:
        overdue = {peer.id for _, join in members for peer in join.status.peers if peer.overdue}
        for seat, join in members:
            if join.id in overdue and not seat.evicted:
                logger.warning("evicting %s: it did not return memory in time", join.name)
                seat.evicted = True
                self._evict(seat)
