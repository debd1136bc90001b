"""A borrower's view of one slice: the link, the loans, and the bounds on taking more."""

import math
from collections import deque
from dataclasses import dataclass, field

from ema_node.slices.choice import Cap
from ema_node.slices.context import Context, Peer
from ema_node.slices.elastic_blocks import Loan
from ema_node.slices.packing import Packing
from ema_node.slices.sizing import Link, borrowing_pays, hideable_bytes

_MOST_FIXED_SHARE = 0.5  # of a step
# Each dip of the bound below what is in use preempts a request, so it must not follow noise.
_SMOOTHING_TICKS = 40


@dataclass(eq=False)
class Slice:
    peer_id: int
    peer: Peer
    link: Link
    packing: Packing
    loans: dict[int, Loan] = field(default_factory=dict)
    draining: set[int] = field(default_factory=set)  # vacated, but a copy may be under way
    num_asked: int = 0
    keep_slabs: int | None = None  # set while a recall is not yet vacated
    recalls: deque[tuple[int, int]] = field(default_factory=deque)  # slabs to keep, at which step
    cap: Cap = field(default_factory=Cap)
    connected: bool = True
    extra_copies: float = 0.0  # of a layer group, beyond the one for each strip that B allows for
    written_blocks: float = 0.0  # in a step
    bytes_per_s: float = 0.0  # B
    gap_blocks: int = 0  # copying this many more costs no more than starting another copy
    most_copies: float = math.inf  # of a layer group, before their fixed costs crowd out the rest
    hideable_bytes: int = 0  # B·L, or nothing if borrowing over this link does not pay

    @property
    def slab_bytes(self) -> int:
        """What a full slab puts on the link in a step."""
        packing = self.packing
        return packing.blocks_per_slab * packing.num_layers * packing.page_bytes

    @property
    def held_bytes(self) -> int:
        """The lender's memory that this engine holds, counted as the lender counts it."""
        shelf = self.packing.shelf
        return (len(self.loans) + len(self.draining)) * shelf.num_rows * shelf.extent_bytes

    @property
    def num_owed(self) -> int:
        return 0 if self.keep_slabs is None else max(0, len(self.loans) - self.keep_slabs)

    def pays(self, context: Context, size: int, num_links: int) -> bool:
        """With layer groups of `size`, and `num_links` like this one copying side by side."""
        geometry = context.pool.geometry
        return borrowing_pays(
            self._bandwidth(size) * num_links,
            context.window.floor_s,
            math.ceil(self.packing.num_layers / size),
            geometry.own_blocks * geometry.block_bytes,
        )

    def measure(self, context: Context, size: int, num_links: int) -> None:
        """Bring the bounds up to date with L.

        The lender's L plays no part. It copies nothing while it lends, and would bound a busy
        borrower by the short steps of an idle engine.
        """
        num_groups = math.ceil(self.packing.num_layers / size)
        # A copy that meets another borrower's at the lender's port runs at half speed.
        self.bytes_per_s = self._bandwidth(size) / (1 + self.peer.offer.busy_percent / 100)
        fixed_bytes = self.link.latency_s * self.link.bytes_per_s
        self.gap_blocks = int(fixed_bytes // (size * self.packing.page_bytes))
        step_s, copy_s = context.window.seconds or 0.0, num_groups * self.link.latency_s
        self.most_copies = _MOST_FIXED_SHARE * step_s / copy_s if step_s and copy_s else math.inf
        writing_s = self.written_blocks * context.pool.geometry.block_bytes / self.link.bytes_per_s
        window_s = max(0.0, step_s - max(0.0, self.extra_copies) * copy_s - writing_s)
        pays = self.pays(context, size, num_links)
        self.hideable_bytes = hideable_bytes(self.bytes_per_s, window_s, num_groups) if pays else 0

    def note_extras(self, num_copies: int, num_written_blocks: int) -> None:
        """Once a tick: what else the latest step put on this slice's stream."""
        self.extra_copies += (num_copies - self.extra_copies) / _SMOOTHING_TICKS
        self.written_blocks += (num_written_blocks - self.written_blocks) / _SMOOTHING_TICKS

    def link_load(self, num_slabs: int) -> float:
        """The share of a step that this many slabs keep the link busy; at 1 it is full."""
        return num_slabs * self.slab_bytes / max(1, self.hideable_bytes)

    def allowance(self, now: float) -> int:
        """How many more slabs the link, the cap and the size of the slice allow."""
        most = min(self.hideable_bytes // self.slab_bytes, self.peer.offer.slice_slabs)
        return max(0, self.cap.limit(most, now) - len(self.loans))

    def room(self, now: float) -> int:
        """How many slabs to ask for now, at most."""
        if self.num_asked or self.keep_slabs is not None or not self.connected:
            return 0
        return min(self.peer.offer.spare_slabs, self.allowance(now))

    def utilisation(self, num_more: int) -> float:
        """How full the lender's half would be, counting its use and this borrower's."""
        offer = self.peer.offer
        return 1 - (offer.spare_slabs - num_more) / max(1, offer.slice_slabs)

    def _bandwidth(self, group_size: int) -> float:
        return self.link.bandwidth(group_size * self.packing.strip_blocks * self.packing.page_bytes)
