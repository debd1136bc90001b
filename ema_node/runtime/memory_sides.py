"""The scheduler side's connections to its memory sides, which it tells alike and hears as one."""

import os
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from ema_node.ipc import descriptors, parcels
from ema_node.ipc.channel import Channel, Closed, close_all
from ema_node.ipc.loop import Loop
from ema_node.ipc.protocol import Attach, Ready
from ema_node.runtime.mappings import Answer, Mappings
from ema_node.spec.messages import ProtocolError
from ema_node.spec.orders import Detach, Order, Pin, Pinned
from ema_node.spec.ranks import Pairing, worst


class _Rank(NamedTuple):
    ready: Ready
    orders: Channel
    mapping: Channel
    piece_fds: list[int]


class MemorySides:
    """`orders` lead, by rank, to memory sides that have sent their Ready."""

    def __init__(self, orders: Sequence[Channel]) -> None:
        parcels.allow_many_descriptors()
        with ExitStack() as held:
            for channel in orders:
                held.callback(channel.close)
            self._ranks = [_meet(channel, held) for channel in orders]
            first = self._ranks[0].ready
            if any(replace(rank.ready, device=first.device) != first for rank in self._ranks):
                raise ProtocolError("its ranks have caches of different shapes")
            self._held = held.pop_all()
        self._mappings = Mappings([rank.mapping for rank in self._ranks])
        self._pinned: list[Pinned] = []  # the answers so far
        self.geometry = first.geometry
        self.export = first.export  # every rank's is alike
        self.devices = tuple(rank.ready.device for rank in self._ranks)
        self.worker_pids = tuple({channel.peer_pid for channel in orders} - {os.getpid(), 0})

    @property
    def num_ranks(self) -> int:
        return len(self._ranks)

    def listen(
        self,
        loop: Loop,
        on_message: Callable[[int, object], None],
        on_mapping: Callable[[Answer], None],
        on_orders_lost: Callable[[int], None],
        on_mapping_lost: Callable[[], None],
    ) -> None:
        """`on_mapping` gets one answer to each `attach` and `detach`, once every rank has given its
        own. The other messages come with their rank."""

        def watch(channel: Channel, on_read: Callable[..., None], lost: Callable[[], None]) -> None:
            def read() -> None:
                try:
                    message, _ = channel.receive()
                except Closed:
                    loop.forget(channel.fileno())
                    lost()
                else:
                    on_read(message)

            loop.watch_channel(channel, read)

        def hear_mapper(rank: int, message: Answer | Pinned) -> None:
            if not isinstance(message, Pinned):
                self._mappings.hear(rank, message)
                return
            self._pinned.append(message)
            if len(self._pinned) == self.num_ranks:
                answers, self._pinned = self._pinned, []
                on_message(rank, _least(answers))

        def lose_mapping(rank: int) -> None:
            on_mapping_lost()
            self._mappings.lose(rank)

        self._mappings.on_answer = on_mapping
        for n, rank in enumerate(self._ranks):
            watch(rank.orders, partial(on_message, n), partial(on_orders_lost, n))
            watch(rank.mapping, partial(hear_mapper, n), partial(lose_mapping, n))

    def wrap_export(self, rank: int) -> int:
        """A parcel, which the caller closes. Raises OSError."""
        return parcels.wrap(self._ranks[rank].piece_fds)

    def order(self, order: Order) -> None:
        for rank in self._ranks:
            rank.orders.send(order)

    def pin(self, pin: Pin) -> None:
        """It gets one answer, that of the rank with the least."""
        for rank in self._ranks:
            rank.mapping.send(pin)

    def pin_now(self, pin: Pin) -> Pinned:
        """The same, for use before the loop runs."""
        self.pin(pin)
        return _least([cast(Pinned, rank.mapping.receive()[0]) for rank in self._ranks])

    def attach(self, attach: Attach, pairing: Pairing, fds: Sequence[int]) -> None:
        """`fds` are the tether, which every rank gets, and a parcel for each pair of ranks."""
        self._mappings.attach(attach, pairing, fds)

    def detach(self, detach: Detach) -> None:
        self._mappings.detach(detach)

    def close(self) -> None:
        self._held.close()


def _least(answers: list[Pinned]) -> Pinned:
    links = [answer.link for answer in answers if answer.link]
    problem = next((answer.problem for answer in answers if answer.problem), None)
    num_chunks = min(answer.num_chunks for answer in answers)
    return Pinned(num_chunks, problem, worst(links) if len(links) == len(answers) else None)


def _meet(orders: Channel, held: ExitStack) -> _Rank:
    ready, fds = orders.receive()
    piece_fds: list[int] = []
    try:
        if not isinstance(ready, Ready):
            raise ProtocolError("the memory side did not describe its cache")
        mapping = Channel(socket.socket(fileno=fds.pop(0)))
        held.callback(mapping.close)
        held.callback(close_all, piece_fds)
        if ready.export:
            pieces = parcels.unwrap(fds[0], len(ready.export.piece_bytes))
            piece_fds.extend(map(descriptors.duplicate, pieces))
    finally:
        close_all(fds)
    return _Rank(ready, orders, mapping, piece_fds)
