"""Lending: who holds each slab of this engine's memory, and when to grant and recall.

    own --ask--> outgoing --zeroed--> lent --release or death--> incoming --zeroed--> own

Only the lender keeps this record, so lending needs no third party to be up.
"""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ema_node.slices.context import Context, Peer
from ema_node.slices.messages import (
    MAX_SLABS_PER_MESSAGE,
    Ask,
    Grant,
    ProtocolError,
    Recall,
    batches,
)
from ema_node.slices.orders import Order, Outcome
from ema_node.slices.sizing import contribution_bytes, headroom_blocks
from ema_node.slices.spec import ReclaimPolicy

# A dying process may close its files before the driver has stopped its queued copies.
DEATH_GRACE_S = 0.5
_SAVED_AT_ONCE = 4  # times the headroom


class OpenRecall(NamedTuple):
    keep_slabs: int
    sent_at: float


@dataclass
class Account:
    peer: Peer
    lent: set[int] = field(default_factory=set)
    outgoing: tuple[int, ...] = ()
    recalls: deque[OpenRecall] = field(default_factory=deque)
    connected: bool = True
    unmapped_at: float = math.inf

    @property
    def num_kept(self) -> int:
        """Slabs that it may go on holding."""
        return self.recalls[-1].keep_slabs if self.recalls else len(self.lent)


class Lender:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._pool = context.pool
        self._geometry = context.pool.geometry
        self._headroom_blocks = headroom_blocks(self._geometry.own_blocks)
        self.accounts: dict[int, Account] = {}
        self.num_reclaims = 0
        self.reclaim_s = 0.0

    @property
    def num_out(self) -> int:
        """Slabs in any state but own."""
        return self._pool.own.num_withdrawn

    @property
    def contribution_bytes(self) -> int:
        num_peers = sum(account.connected for account in self.accounts.values())
        return contribution_bytes(self._context.spec.contribution, self._geometry, num_peers)

    @property
    def num_unreachable(self) -> int:
        """Slabs that a recall would not bring back: fenced, or lent under policy Never."""
        never = self._context.spec.reclaim_policy is ReclaimPolicy.NEVER
        return sum(len(a.lent) for a in self.accounts.values() if never or self.is_overdue(a))

    def is_overdue(self, account: Account) -> bool:
        if not account.recalls or account.unmapped_at < math.inf:
            return False
        waited_s = self._context.now - account.recalls[0].sent_at
        return waited_s > self._context.spec.reclaim_timeout_s

    def slice_slabs(self, account: Account) -> int:
        """Contributions are equal, so the smaller offer of the two decides."""
        mine, theirs = self.contribution_bytes, account.peer.offer.contribution_bytes
        return min(mine, mine if theirs is None else theirs) // self._geometry.slab_bytes

    def spare_slabs(self, account: Account) -> int:
        if account.recalls or not account.connected:
            return 0
        if (unneeded := self._surplus_blocks() // self._geometry.slab_blocks) <= 0:
            return 0
        room = self.slice_slabs(account) - len(account.lent)
        most = min(room, unneeded, self._pool.own.num_free_slabs, self._link_room(account))
        return max(0, most)

    def num_to_save(self) -> int:
        """The cached blocks that stand in the way of a loan, or would soon make it recall one."""
        own, most = self._pool.own, _SAVED_AT_ONCE * self._headroom_blocks
        if own.packed:
            return min(len(own.unsaved), most)
        if not own.num_withdrawn:
            return 0
        return max(0, min(len(own.unsaved), most - self._surplus_blocks()))

    def others_load(self, account: Account) -> float:
        """The share of the time that other borrowers keep this one's link busy."""
        if not (account.peer.switched and self.num_out):
            return 0.0
        return sum(
            (len(other.lent) + len(other.outgoing)) * self._geometry.slab_bytes / hideable
            for other in self.accounts.values()
            if other is not account and other.peer.switched
            if (hideable := other.peer.offer.hideable_bytes)
        )

    def on_ask(self, peer: int, ask: Ask) -> None:
        account = self.accounts[peer]
        if account.outgoing:
            raise ProtocolError("it asked again before its last ask was answered")
        count = min(ask.num_slabs, self.spare_slabs(account), MAX_SLABS_PER_MESSAGE)
        if count == 0:
            self._context.send(peer, Grant(()))
            return
        account.outgoing = tuple(self._pool.withdraw_slab() for _ in range(count))
        # A step in flight may still write to blocks that were freed after it was scheduled.
        stamp = account.outgoing[:1] if ask.stamped else ()
        order = Order(after=self._context.last_use, zero=account.outgoing, stamp=stamp)
        self._context.orders.issue(order, then=partial(self._grant, peer, account))

    def on_release(self, peer: int, slabs: tuple[int, ...]) -> None:
        account = self.accounts[peer]
        if len(account.lent.intersection(slabs)) != len(slabs):
            raise ProtocolError("it released a slab that it does not hold")
        self._take_back(account, slabs)

    def on_disconnect(self, peer: int) -> None:
        """A broken link recalls everything, but proves nothing: the slabs stay fenced."""
        account = self.accounts[peer]
        account.connected = False
        if account.num_kept:
            account.recalls.append(OpenRecall(0, self._context.now))

    def on_unmapped(self, peer: int) -> None:
        """The borrower can no longer reach this memory: it let go, or it is dead."""
        self.on_disconnect(peer)
        self.accounts[peer].unmapped_at = self._context.now

    def recall_for_demand(self) -> None:
        if self._context.spec.reclaim_policy is ReclaimPolicy.NEVER:
            return
        short = -(self._surplus_blocks() // self._geometry.slab_blocks)
        if short <= 0:
            return
        keep = {p: a.num_kept for p, a in self.accounts.items() if not self.is_overdue(a)}
        coming = self.num_out - self.num_unreachable - sum(keep.values())
        for _ in range(min(short - coming, sum(keep.values()))):
            keep[max(keep, key=keep.__getitem__)] -= 1
        for peer, keep_slabs in keep.items():
            self._recall(peer, keep_slabs)

    def tick(self) -> None:
        for peer, account in list(self.accounts.items()):
            if account.unmapped_at < math.inf:
                if not account.lent or self._context.now >= account.unmapped_at + DEATH_GRACE_S:
                    self._take_back(self.accounts.pop(peer), list(account.lent))
            elif account.lent and self._context.spec.reclaim_policy is not ReclaimPolicy.NEVER:
                self._recall(peer, self.slice_slabs(account))

    def _surplus_blocks(self) -> int:
        at_home = self._pool.own.capacity - self._pool.window_blocks
        at_home -= self.num_out * self._geometry.slab_blocks
        at_home -= len(self._pool.own.unsaved)  # with no room for them, prefixes would be lost
        demand = self._context.demand
        # Its count of blocks may have missed what a stalled engine waits for, so it gets them all.
        wanted = max(
            demand.blocks, self._pool.num_used, demand.is_stalled * self._pool.own.capacity
        )
        # An idle engine keeps its private blocks, which are the headroom less any null block.
        return at_home - wanted - (self._headroom_blocks if wanted else 0)

    def _link_room(self, account: Account) -> int:
        """Behind a switch, all borrowers draw on this GPU's one budget."""
        if not account.peer.switched:
            return self._geometry.num_slabs
        slab_bytes, others_load = self._geometry.slab_bytes, self.others_load(account)
        if others_load == 0:
            return self._geometry.num_slabs  # alone, the borrower's own bound is the same one
        room_bytes = (1 - others_load) * account.peer.offer.hideable_bytes
        return int(room_bytes // slab_bytes) - len(account.lent)

    def _grant(self, peer: int, account: Account, outcome: Outcome) -> None:
        """The slabs are zeroed. Grant those that demand has not claimed in the meantime."""
        slabs, account.outgoing = account.outgoing, ()
        short = max(0, -(self._surplus_blocks() // self._geometry.slab_blocks))
        may_grant = outcome.carried_out and account.connected and not account.recalls
        count = max(0, len(slabs) - short) if may_grant else 0
        account.lent.update(slabs[:count])
        self._restore(slabs[count:], zeroed=count > 0)  # the first may have been stamped
        if account.connected:
            self._context.send(peer, Grant(slabs[:count]))

    def _recall(self, peer: int, keep_slabs: int) -> None:
        account = self.accounts[peer]
        if keep_slabs < account.num_kept:
            account.recalls.append(OpenRecall(keep_slabs, self._context.now))
            self._context.send(peer, Recall(keep_slabs))

    def _take_back(self, account: Account, slabs: Collection[int]) -> None:
        account.lent.difference_update(slabs)
        while account.recalls and len(account.lent) <= account.recalls[0].keep_slabs:
            self.num_reclaims += 1
            self.reclaim_s += self._context.now - account.recalls.popleft().sent_at
        for batch in batches(slabs):
            self._context.orders.issue(Order(zero=batch), then=partial(self._on_zeroed, batch))

    def _on_zeroed(self, slabs: tuple[int, ...], outcome: Outcome) -> None:
        self._restore(slabs, zeroed=outcome.carried_out)

    def _restore(self, slabs: tuple[int, ...], zeroed: bool) -> None:
        for slab in slabs:
            self._pool.restore_slab(slab, zeroed)
