"""Drives a `Member` over real sockets.

The agent has a thread of its own, so an engine whose loop is asleep or deep in a step still
grants, takes back and returns memory. The engine's thread joins in through `turn`.
"""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ema_node.blocks.residents import new_pool
from ema_node.ipc.channel import Channel
from ema_node.ipc.loop import Loop
from ema_node.ipc.protocol import Introduce, Stalled, Status, Welcome
from ema_node.ipc.threads import OwnThread
from ema_node.peers.broker_client import BrokerClient, read_welcome
from ema_node.peers.memory_sides import MemorySides
from ema_node.peers.pairs import Pairs
from ema_node.peers.report import build_status
from ema_node.peers.settings import Settings
from ema_node.slices.member import Member
from ema_node.slices.orders import Done, Pinned
from ema_node.slices.quantity import format_bytes
from ema_node.slices.spec import SliceSpec
from ema_node.text import printable

logger = logging.getLogger(__name__)


class Agent:
    """`orders` lead, by rank, to memory sides that have sent their Ready."""

    def __init__(
        self, settings: Settings, spec: SliceSpec, *orders: Channel, first_block: int = 0
    ) -> None:
        self._settings = settings
        self._memory = memory = MemorySides(orders)
        self._loop = Loop()
        self._reason: str | None = None
        self._failed = False
        self.self_check: str | None = None
        self.lock = self._loop.lock
        pool = new_pool(memory.geometry, first_block)
        self.member = Member(spec, settings.role, pool, memory.num_ranks)
        self.member.host_loans.may_stand_in = False  # until it is in a slice
        if self.member.not_borrowing:
            logger.warning("not borrowing: %s", self.member.not_borrowing)
        self._pairs = Pairs(self._loop, self.member, memory)
        self._broker = BrokerClient(
            self._loop, settings, memory.devices, self.status, self._on_broker, memory.worker_pids
        )
        memory.listen(
            self._loop,
            self._on_memory,
            on_mapping=self._pairs.on_mapping,
            on_orders_lost=lambda rank: self._fail(f"{self._side(rank)} has stopped"),
            on_mapping_lost=lambda: self.stop_borrowing("it can no longer map its peers' memory"),
        )
        self._thread = OwnThread("ema-agent", self._run)
        self._pid = os.getpid()

    def start(self) -> None:
        geometry, member = self._memory.geometry, self.member
        gain_blocks = max(level.gain(geometry.num_numbers) for level in member.pool.levels)
        block_bytes = geometry.block_bytes * self._memory.num_ranks
        logger.info(
            "sharing as %s (role %s): %s own, %d slabs of %d blocks to lend, up to %s to gain",
            self._settings.name,
            self._settings.role,
            format_bytes(geometry.own_blocks * block_bytes),
            geometry.num_slabs,
            geometry.slab_blocks,
            format_bytes(gain_blocks * block_bytes if member.borrower.enabled else 0),
        )
        self._thread.start()

    @contextmanager
    def turn(self) -> Iterator[Member]:
        """Use the member with no message arriving meanwhile, then send what it has to say."""
        with self.lock:
            try:
                yield self.member
            finally:
                self._flush()

    @property
    def is_reclaiming(self) -> bool:
        return self.member.is_reclaiming and not self._failed

    def guarantee(self, num_blocks: int) -> str | None:
        """As `Member.guarantee`. Call it before `start`."""
        return self.member.guarantee(num_blocks, self._memory.pin_now)

    def stop_borrowing(self, reason: str) -> None:
        """It goes on lending."""
        with self.turn() as member:
            if member.borrower.enabled:
                logger.warning("not borrowing: %s", reason)
                member.stop_borrowing(printable(reason))

    def status(self) -> Status:
        with self.lock:
            return replace(
                build_status(self.member, self._pairs.by_number.values(), self._memory.num_ranks),
                reason=self._reason,
                not_borrowing=self.member.not_borrowing,
                self_check=self.self_check,
            )

    def close(self) -> None:
        """Leave the slice. Lenders get their memory back once the memory sides close too."""
        if os.getpid() != self._pid:  # a forked child has nothing to leave
            return
        self._loop.stop()
        if self._thread.is_alive():
            self._thread.join()
        with self.lock:
            self._broker.close()
            self._pairs.close()
            self._memory.close()
            self._loop.close()

    def _run(self) -> None:
        while True:
            try:
                return self._loop.run(self._tick, self._flush)
            except Exception as error:  # a fault in EMA must not take the engine with it
                logger.exception("internal error")
                with self.lock:
                    self._fail(f"internal error: {error!r}")
                time.sleep(1)

    def _tick(self) -> None:
        self.member.tick(time.monotonic())
        self._pairs.tick()
        if self._settings.socket:
            self._broker.tick()

    def _flush(self) -> None:
        context = self.member.context
        if order := context.orders.take_next():
            self._memory.order(order)
        while context.detaches:
            self._memory.detach(context.detaches.popleft())
        while context.pins:
            self._memory.pin(context.pins.popleft())
        while context.messages:
            self._pairs.send(*context.messages.popleft())

    def _on_broker(self, message: Welcome | Introduce, fds: list[int]) -> None:
        if self._failed:
            return
        if isinstance(message, Introduce):
            if self._reason is None:
                self._pairs.introduce(message, fds)
            return
        try:
            self.member.set_spec(read_welcome(message, self._memory.num_ranks))
            self._reason, self.member.host_loans.may_stand_in = None, True
        except ValueError as error:
            self._stop_sharing(str(error))

    def _on_memory(self, rank: int, message: object) -> None:
        match message:
            case Done():
                if message.problem:
                    self._fail(f"{self._side(rank)} has failed: {message.problem}")
                self.member.order_done(time.monotonic(), rank, message)
            case Pinned():
                if message.problem and not self.member.saving.problem:
                    logger.warning("taking no more host memory for now: %s", message.problem)
                self.member.pinned(time.monotonic(), message)
            case Stalled():
                self.member.meter.record_stall_sample(message.seconds, rank)

    def _side(self, rank: int) -> str:
        return (
            f"the memory side of rank {rank}" if self._memory.num_ranks > 1 else "its memory side"
        )

    def _fail(self, reason: str) -> None:
        """Parting from a lender unmaps its memory, which gives loans back without any order."""
        self._failed = True
        self._stop_sharing(reason)
        self.member.context.orders.abandon()

    def _stop_sharing(self, reason: str) -> None:
        reason = printable(reason)
        if reason != self._reason:
            logger.warning("serving unshared: %s", reason)
        self._reason, self.member.host_loans.may_stand_in = reason, False
        self._pairs.part_from_all(reason)


def announce_unshared(settings: Settings, reason: str) -> None:
    """Say why an engine runs as stock: once in its log, and from then on to the broker."""
    status = Status(reason=printable(reason))
    logger.warning("serving unshared: %s", status.reason)
    loop = Loop()
    client = BrokerClient(loop, settings, [None], lambda: status, lambda *_: None)
    OwnThread("ema-agent", lambda: loop.run(client.tick, lambda: None)).start()
