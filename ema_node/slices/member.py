"""One engine's part in all of its slices: a state machine with no I/O.

Whoever drives it (`ema_node.peers.agent`, or a simulator) passes in events and the time, and
delivers what it leaves in `outbox`. Each step, the engine calls `rebalance`, allocates from
`pool`, calls `plan`, and later calls `step_finished`.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from ema_node.slices.borrower import Borrower
from ema_node.slices.choice import Holder
from ema_node.slices.context import Context, Peer
from ema_node.slices.layouts import Ints, Runs
from ema_node.slices.ledger import Account, Ledger
from ema_node.slices.messages import Ask, Grant, Offer, PeerMessage, ProtocolError, Recall, Release
from ema_node.slices.packing import Packing
from ema_node.slices.plan import Plan
from ema_node.slices.pool import BlockPool
from ema_node.slices.sizing import Link
from ema_node.slices.slice import Slice
from ema_node.slices.spec import Layout, Prefetch, Role, SliceSpec

# A tick interrupts the engine. Asks and recalls do not wait for one; offers and returns do.
TICK_S = 0.25
# Demand rises and falls from step to step; every round trip of a slab costs two zeroings.
_LINGER_S = 1.0
# With no block in use and no step for this long, whatever was waiting has gone.
_IDLE_S = 0.25
# B·L wavers from tick to tick, and each new offer interrupts every peer's engine.
_NOTEWORTHY_CHANGE = 0.1


class Member:
    def __init__(self, spec: SliceSpec, role: Role, pool: BlockPool) -> None:
        self.role = role
        self.pool = pool
        self.context = Context(spec, pool)
        self.outbox = self.context.outbox
        self.ledger = Ledger(self.context)
        self.borrower = Borrower(self.context)
        self.peers: dict[int, Peer] = {}
        self._streamed = Plan(step=0)  # the latest to show what streaming costs
        self._last_asked: object = None
        self._last_copies: tuple[Runs | None, Runs | None] = (None, None)
        self._wanting = False
        self._wanted_at = -math.inf
        self._peak_blocks, self._peak_at = 0, -math.inf

    @property
    def is_reclaiming(self) -> bool:
        """Whether a loan can still come back. If so, a request short of blocks must wait."""
        return self.ledger.num_out > self.ledger.num_unreachable

    # The engine's side.

    def rebalance(
        self,
        now: float,
        num_running: int,
        waiting_blocks: int,
        holders: Callable[[], Iterable[Holder]],
    ) -> None:
        """Between steps: recall, ask and vacate. A `plan` must follow, even an empty one.

        `waiting_blocks` is what requests need for tokens that they already have.
        """
        # One block more for each running request is what lets both sides act ahead of need.
        self._want(now, self.pool.num_used + waiting_blocks + num_running)
        if self._streamed.step == self.context.step:
            self.borrower.shed(self._streamed, holders)
        self.borrower.vacate(holders)

    def expect(self, now: float, num_blocks: int) -> None:
        """A request has arrived during a step: recall or ask now, so that the next can start it."""
        self._want(now, self.context.wanted_blocks + num_blocks)

    def plan(self, reads: Sequence[int] | Ints = (), writes: Sequence[int] | Ints = ()) -> Plan:
        """Number the next step, and turn the elastic blocks that it touches into copies."""
        self.context.step += 1
        spec, elastic = self.context.spec, self.pool.elastic
        fetches, write_backs = self._copies(reads, writes)
        plan = Plan(
            step=self.context.step,
            moves=elastic.take_moves(),
            fetches=fetches,
            write_backs=write_backs,
            group_size=self.borrower.group_size,
            ahead=spec.prefetch is Prefetch.AHEAD,
        )
        if plan.streams or not elastic.any_housed:
            self._streamed = plan
        return plan

    def step_finished(self, compute_s: float) -> None:
        self.context.num_finished_steps += 1
        self.context.window.record(compute_s)
        if self.context.num_finished_steps == 1:
            self.borrower.measure()

    def stop_borrowing(self) -> None:
        """Give back all loans by the next `rebalance`, and take no more."""
        self.borrower.enabled = False
        for slice_ in list(self.borrower.slices.values()):
            self.borrower.give_back(slice_, keep_slabs=0)

    # The driver's side.

    def add_peer(self, peer: int, role: Role, switched: bool) -> None:
        self.peers[peer] = Peer(role, switched)
        if self.role.lends and role.borrows:
            self.ledger.accounts[peer] = Account(self.peers[peer])

    def add_slice(self, peer: int, link: Link, packing: Packing) -> None:
        """The peer's memory is mapped and its link is measured."""
        self.borrower.slices[peer] = Slice(peer, self.peers[peer], link, packing)
        self.borrower.measure()

    def receive(self, now: float, peer: int, message: PeerMessage) -> None:
        self.context.now = now
        match message:
            case Offer():
                self.peers[peer].offer = message
            case Ask() if peer in self.ledger.accounts:
                self.ledger.on_ask(peer, message.num_slabs)
                self.peers[peer].offered = None  # a short grant makes it discard our last offer
            case Release() if peer in self.ledger.accounts:
                self.ledger.on_release(peer, message.slabs)
                self.peers[peer].offered = None  # and so does a recall
            case Grant() if peer in self.borrower.slices:
                self.borrower.on_grant(peer, message.slabs)
            case Recall() if peer in self.borrower.slices:
                self.borrower.on_recall(peer, message.keep_slabs)
            case _:
                raise ProtocolError(f"it sent {type(message).__name__} out of turn")
        self._ask()

    def disconnect(self, now: float, peer: int) -> None:
        self.context.now = now
        del self.peers[peer]
        if peer in self.ledger.accounts:
            self.ledger.on_disconnect(peer)
        if peer in self.borrower.slices:
            self.borrower.on_disconnect(peer)
            self._ask()

    def peer_unmapped(self, now: float, peer: int) -> None:
        """A peer has let go of this engine's memory, or died."""
        self.context.now = now
        if peer in self.ledger.accounts:
            self.ledger.on_unmapped(peer)

    def order_done(self, now: float) -> None:
        self.context.now = now
        self.outbox.order_done()

    def tick(self, now: float) -> None:
        """Every `TICK_S`, whether or not the engine is stepping."""
        self.context.now = now
        if self.pool.num_used == 0 and now > self._wanted_at + _IDLE_S:
            self.context.wanted_blocks = self._peak_blocks = 0
        self.ledger.tick()
        self.ledger.recall_for_demand()
        self.borrower.count_copies(self._streamed)
        self.borrower.measure()
        self.borrower.return_surplus(self._peak_blocks - self._own_capacity())
        self._ask()
        self.pool.own.packed = any(
            account.connected and account.peer.offer.wanting
            for account in self.ledger.accounts.values()
        )
        for peer_id, peer in self.peers.items():
            if (offer := self._offer(peer_id)) != peer.offered:
                peer.offered = offer
                self.outbox.send(peer_id, offer)

    def _want(self, now: float, num_blocks: int) -> None:
        self.context.now = self._wanted_at = now
        self.context.wanted_blocks = num_blocks
        if num_blocks >= self._peak_blocks or now > self._peak_at + _LINGER_S:
            self._peak_blocks, self._peak_at = num_blocks, now
        if self.ledger.num_out:
            self.ledger.recall_for_demand()
        self._ask()

    def _copies(
        self, reads: Sequence[int] | Ints, writes: Sequence[int] | Ints
    ) -> tuple[Runs | None, Runs | None]:
        """Until some request starts a block, each decode step copies what the last one did."""
        elastic, gap = self.pool.elastic, self.borrower.gap_blocks
        within_slabs = self.context.spec.layout is Layout.SLAB_MAJOR
        asked = None
        if isinstance(reads, list):
            asked = (reads.copy(), list(writes), within_slabs, gap, elastic.num_rehomings)
        if asked is None or asked != self._last_asked:
            written = elastic.fetches(writes, within_slabs)
            fetches = elastic.fetches(reads, within_slabs, gap)
            self._last_asked, self._last_copies = asked, (fetches, written and written.reversed())
        return self._last_copies

    def _own_capacity(self) -> int:
        """Own blocks, lent ones too: an engine recalls its memory before it borrows."""
        unreachable = self.ledger.num_unreachable if self.ledger.num_out else 0
        return self.pool.own.capacity - unreachable * self.pool.geometry.slab_blocks

    def _ask(self) -> None:
        self._wanting = self.borrower.ask(self.context.wanted_blocks - self._own_capacity())

    def _offer(self, peer: int) -> Offer:
        account = self.ledger.accounts.get(peer)
        slice_ = self.borrower.slices.get(peer)
        hideable = slice_.hideable_bytes if slice_ else 0
        last = self.peers[peer].offered
        if last and math.isclose(hideable, last.hideable_bytes, rel_tol=_NOTEWORTHY_CHANGE):
            hideable = last.hideable_bytes
        return Offer(
            contribution_bytes=self.ledger.contribution_bytes if account else None,
            slice_slabs=self.ledger.slice_slabs(account) if account else 0,
            spare_slabs=self.ledger.spare_slabs(account) if account else 0,
            hideable_bytes=hideable,
            busy_percent=int(100 * min(1, self.ledger.others_load(account))) if account else 0,
            wanting=self._wanting and slice_ is not None and slice_.allowance(self.context.now) > 0,
        )
