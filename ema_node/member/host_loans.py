"""Streams from the host, whose chunks then serve as a lender's slabs do.

Its link is slow, so there are only two reasons to. An engine with no peer takes what the link
hides, much as the paper's rival Pie does. And a single request that outgrows the engine's own cache
takes whatever the peers do not give, however slow that is, so that it finishes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ema_node.borrow.borrower import Borrower
from ema_node.borrow.budget import hidden_homes
from ema_node.borrow.source import Source
from ema_node.cache.levels import homes_needed
from ema_node.cache.pool import Pool
from ema_node.member.saving import Saving
from ema_node.spec.geometry import SlabShape
from ema_node.spec.memory_slice import Role
from ema_node.spec.orders import Pin, Pinned
from ema_node.spec.packing import Packing
from ema_node.spec.places import COLUMN_SHIFT, HOST, MAX_COLUMNS, Ints, place
from ema_node.spec.quantity import format_bytes
from ema_node.spec.transport import Peer


@dataclass(frozen=True)
class _ChunkPacking(Packing):
    def homes(self, peer: int, slabs: Ints) -> Ints:
        in_a_chunk = place(HOST, 0) + np.arange(self.column_blocks) * self.page_bytes
        return np.ravel((slabs[:, None] << COLUMN_SHIFT) + in_a_chunk)


class HostLoans:
    def __init__(self, pool: Pool, borrower: Borrower, saving: Saving) -> None:
        self._pool, self._borrower, self._saving = pool, borrower, saving
        self.guaranteed_blocks = 0  # to one request, if that is more than own memory holds

    def guarantee(self, num_blocks: int, pin_now: Callable[[Pin], Pinned]) -> str | None:
        """Return what stands in the way, if anything."""
        pool, saving, levels = self._pool, self._saving, self._pool.levels
        most = pool.own.capacity + max(level.gain(level.most_streamed) for level in levels)
        if num_blocks > most:
            return f"it needs {num_blocks} blocks, and maxExpansion and the window allow {most}"
        # The window may be at its largest, for the sake of other requests.
        homes = min(levels[-1].cost + num_blocks - pool.own.capacity, levels[-1].most_streamed)
        num_chunks = math.ceil(homes / pool.host.chunk_blocks)
        num_bytes = num_chunks * pool.host.chunk_blocks * pool.geometry.block_bytes
        needs = f"it needs {format_bytes(num_bytes)} of host memory for each GPU"
        if num_chunks > saving.most_chunks():
            return f"{needs}; raise hostMemory"
        pinned = pin_now(replace(saving.pin_for(num_chunks), measure=True))
        if pinned.problem:
            return f"{needs}, and {pinned.problem}; raise the limit, or give hostMemory a size"
        pool.host.grow(num_chunks, is_reserved=True)
        saving.on_pinned(pinned)
        self.guaranteed_blocks = num_blocks
        return None

    def update(
        self, excess_blocks: int, largest_blocks: int, may_stand_in: bool, may_grow: bool
    ) -> None:
        """Given what all requests together want beyond own memory, and what the largest needs.

        A chunk is zeroed by the next step, so it `may_grow` only as one begins.
        """
        pool, borrower, size = self._pool, self._borrower, self._pool.host.chunk_blocks
        source = borrower.sources.get(HOST)
        needed = self._needed_chunks(largest_blocks) if self.guaranteed_blocks else 0
        is_alone = may_stand_in and excess_blocks > 0 and borrower.enabled
        is_alone = is_alone and all(peer.bound.obstacle for peer in borrower.peers)
        if source is None and not ((needed or is_alone) and (source := self._add_source())):
            return
        hidden = source.bound.hideable_bytes // source.slab_bytes * size * is_alone
        spare = pool.host.spare_chunks(pool.host_room)
        at_hand, levels = len(source.slabs) + len(spare), pool.reachable_levels
        # Chunks that are too few to pay for a window are left to paused requests.
        wanted, usable = (
            max(needed, math.ceil(homes_needed(levels, excess_blocks, homes) / size))
            for homes in (hidden, min(hidden, at_hand * size))
        )
        source.least_slabs = needed
        source.keep_slabs = usable if usable < len(source.slabs) else None
        if may_grow:
            if chunks := spare[: max(0, usable - len(source.slabs))]:
                pool.host.take_chunks(chunks)
                source.slabs.update(chunks)
                borrower.add_homes(source, chunks)
            self._saving.want_more(wanted - at_hand)
        if not (wanted or source.slabs) and borrower.peers:
            del borrower.sources[HOST]
        borrower.update_budget()

    def _needed_chunks(self, largest_blocks: int) -> int:
        pool = self._pool
        if (excess := largest_blocks - pool.own.capacity) <= 0:
            return 0
        levels = pool.reachable_levels
        homes = homes_needed(levels, excess, levels[-1].most_streamed)
        homes -= hidden_homes(self._borrower.peers, counting_owed=False)
        return max(0, math.ceil(homes / pool.host.chunk_blocks))

    def _add_source(self) -> Source | None:
        if (link := self._saving.measure_link()) is None:
            return None
        geometry, size = self._pool.geometry, self._pool.host.chunk_blocks
        chunks = SlabShape(geometry.num_layers, size * geometry.page_bytes, MAX_COLUMNS)
        packing = _ChunkPacking(chunks, geometry.num_layers, geometry.page_bytes, size, 1)
        source = Source(HOST, Peer(Role.LEND, switched=False), link, packing, trusted=True)
        self._borrower.sources[HOST] = source
        self._borrower.update_budget()
        return source
