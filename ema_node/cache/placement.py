"""Decides where blocks go when they need an address, or lose the one that they have.

The pool has counted that everything fits. Own memory is filled first, and pinned blocks go
nowhere else. A parked block is swapped out to the host only when an active one needs its room.
"""

from dataclasses import dataclass

import numpy as np

from ema_node.cache.blocks import ABSENT, ACTIVE, BLANK, CACHED, NOWHERE, PARKED
from ema_node.cache.moves import ordered_moves
from ema_node.cache.store import Store
from ema_node.spec.places import NO_INTS, Ints
from ema_node.spec.plan import Move

# Every move makes the next step fetch its first layers anew, so blocks move out in batches.
_BATCH_SHARE = 1 / 64


@dataclass
class Placement:
    """One rearrangement, which `run` carries out."""

    store: Store
    level: int  # of the window afterwards
    most_streamed: int  # active blocks in borrowed homes afterwards
    leaving: Ints  # the keys of the slabs to empty
    unwritten: Ints  # blocks whose contents need not be copied
    keeps_addresses: bool  # the engine cannot change its block tables now
    prefers_own: bool  # new blocks start in own memory, and the oldest move out for them
    is_urgent: bool = False  # a lender waits, so a block goes to the host rather than wait for room

    def run(self, unplaced: Ints) -> tuple[list[Move], Ints, Ints]:
        """Give these active blocks addresses. Return the moves, the blocks that they move, and the
        addresses that those had."""
        self._lifted = [(NO_INTS, NO_INTS, NO_INTS)]
        self._swapping_out, self._in_own = [NO_INTS], NO_INTS
        self._lift(unplaced)
        displaced, addresses = self._clear_the_way()
        if self.keeps_addresses:
            self._place(unplaced, *self._return_to_own_addresses(displaced, addresses))
        else:
            self._place(np.concatenate([displaced, unplaced]), NO_INTS, NO_INTS)
        ids, old_addresses, sources = map(np.concatenate, zip(*self._lifted, strict=True))
        moves = self._moves(ids, sources)
        # A step's writes to own memory are not followed, so a block there keeps no copy. Its slot
        # is freed last, or another block's copy to it would have to wait for this one's from it.
        self.store.host.drop_copies(self._in_own)
        return moves, ids, old_addresses

    def _lift(self, ids: Ints) -> None:
        """Free the places of these blocks, and note where their bytes still are."""
        if len(ids):
            store, columns = self.store, self.store.blocks.all
            self._lifted.append((ids, columns.address[ids], store.places(ids)))
            store.remove(ids)
            store.host.drop_copies(ids[~columns.is_saved[ids]])  # a copy under way may read garbage

    def _clear_the_way(self) -> tuple[Ints, Ints]:
        """Empty the slabs that leave, and the addresses that change sides as the window changes.
        Return the active blocks that were there, and their addresses."""
        store, own, window = self.store, self.store.own, self.store.window
        if self.level == window.level and not len(self.leaving):
            return NO_INTS, NO_INTS
        before, after = window.addresses, store.geometry.windows[self.level]
        taken = np.arange(after.start, before.start)
        is_lost = np.isin(window.slabs, self.leaving)
        is_lost[: after.start] = is_lost[after.stop :] = True
        guests = window.guests()
        is_lost[guests[window.homes[guests] >= after.start * store.geometry.page_bytes]] = True
        lost = np.flatnonzero(is_lost & (window.states != ABSENT))

        store.evict_at(own, taken)
        store.evict_at(window, lost)
        ids = np.concatenate([own.blocks[taken], window.blocks[lost]])
        ids = ids[ids != NOWHERE]
        is_active, addresses = store.blocks.all.state[ids] == ACTIVE, store.blocks.all.address[ids]
        self._lift(ids)
        self._swapping_out.append(ids[~is_active])

        store.unbind(lost)
        window.remove_homes(self.leaving)
        window.set_level(self.level)
        own.fill(taken, ABSENT)
        own.fill(regained := np.arange(before.start, after.start), BLANK)
        own.soil(regained)
        return ids[is_active], addresses[is_active]

    def _return_to_own_addresses(self, ids: Ints, addresses: Ints) -> tuple[Ints, Ints]:
        """For those that a smaller window has left in own memory. Return the others."""
        is_own = addresses < self.store.window.addresses.start
        self.store.put(self.store.own, ids[is_own], addresses[is_own])
        self.store.host.drop_copies(ids[is_own])
        return ids[~is_own], addresses[~is_own]

    def _place(self, arriving: Ints, staying: Ints, their_addresses: Ints) -> None:
        """Blocks that are `staying` keep their addresses in the window, and need only homes."""
        store, own, window = self.store, self.store.own, self.store.window
        room = self.most_streamed - (window.num_active - window.num_guests)
        num_free = len(free := own.some_free(len(arriving) + len(staying)))
        if self.is_urgent:
            arriving = self._leave_on_host(arriving, len(arriving) - num_free - room)
        is_pinned = store.blocks.are_pinned(arriving)
        moving_out = self._oldest_in_own(len(arriving) - num_free, room)
        self._lift(moving_out)
        num_in_own = max(is_pinned.sum(), len(arriving) + len(staying) + len(moving_out) - room)
        if (short := int(num_in_own) - num_free - len(moving_out)) > 0:
            self._swap_out(own.blocks[own.in_state(PARKED)], short)

        # The newest blocks are still being written, which costs nothing in own memory.
        arriving = np.concatenate([arriving[~is_pinned], arriving[is_pinned]])
        if len(moving_out) or short > 0:
            free = own.some_free(len(arriving) + len(staying))
        streamed, in_own = np.split(arriving, [max(0, len(arriving) - len(free))])
        if len(free):
            store.put(own, in_own, free[: len(in_own)])
            self._in_own = in_own
        if len(staying):
            self._rehome(staying, their_addresses, free[len(in_own) :])
        self._stream(np.concatenate([moving_out, streamed]))

    def _leave_on_host(self, ids: Ints, count: int) -> Ints:
        """Up to `count` that have a copy there need no room for now. Return the others."""
        is_saved = self.store.blocks.all.is_saved[ids]
        return ids[~is_saved | (np.cumsum(is_saved) > count)]

    def _oldest_in_own(self, num_short: int, room: int) -> Ints:
        if not self.prefers_own or self.is_urgent or min(num_short, room) <= 0:
            return NO_INTS
        own, blocks = self.store.own, self.store.blocks
        ids = own.blocks[own.in_state(ACTIVE)]
        count = min(room, max(num_short, int(own.capacity * _BATCH_SHARE)))
        return blocks.oldest(ids[~blocks.are_pinned(ids)], count)

    def _swap_out(self, parked: Ints, count: int) -> None:
        """The request that was paused first is the last to resume."""
        self._swapping_out.append(ids := self.store.blocks.oldest(parked, count))
        self._lift(ids)

    def _rehome(self, ids: Ints, addresses: Ints, free_own: Ints) -> None:
        store, window = self.store, self.store.window
        guests, others = np.split(addresses, [len(free_own)])
        store.evict_at(store.own, free_own)
        store.own.fill(free_own, ACTIVE)
        window.bind_guests(guests, free_own)
        if (short := len(others) - window.num_spare) > 0:
            store.evict_at(window, unneeded := self._free_in_window(short))
            store.unbind(unneeded)
        window.bind(others)
        store.put(window, ids, addresses)

    def _stream(self, ids: Ints) -> None:
        if len(ids):
            self.store.window.bind_spare()
            self.store.put(self.store.window, ids, np.sort(self._free_in_window(len(ids))))

    def _free_in_window(self, count: int) -> Ints:
        """Blank addresses from the top, which keeps the latest slabs empty, and then prefixes."""
        window, blocks = self.store.window, self.store.blocks
        blank = window.in_state(BLANK)
        if (short := count - len(blank)) <= 0:
            return blank[-count:]
        # Finding the oldest searches the whole window, so it makes room for some steps to come.
        batch = max(short, int(window.num_homes * _BATCH_SHARE))
        cached = blocks.all.address[blocks.oldest(window.blocks[window.in_state(CACHED)], batch)]
        self.store.evict_at(window, cached)
        if short > len(cached):
            self._swap_out(window.blocks[window.in_state(PARKED)], short - len(cached))
        return window.in_state(BLANK)[-count:]

    def _moves(self, ids: Ints, sources: Ints) -> list[Move]:
        store, columns = self.store, self.store.blocks.all
        swapping_out = np.concatenate(self._swapping_out)
        already_saved = swapping_out[columns.is_saved[swapping_out]]
        if len(unsaved := swapping_out[~columns.is_saved[swapping_out]]):
            store.free_host_slots(len(unsaved) + 1)  # and one as scratch
            columns.host_slot[unsaved], columns.is_saved[unsaved] = store.host.take(len(unsaved)), 1
        if (sources == NOWHERE).all():
            return []
        targets = store.places(ids)
        is_left_on_host = (columns.address[ids] == NOWHERE) & (columns.state[ids] == ACTIVE)
        needs_no_copy = is_left_on_host | store.blocks.among(
            ids, np.append(already_saved, self.unwritten)
        )
        is_copied = (sources != NOWHERE) & (sources != targets) & ~needs_no_copy
        page_bytes = store.geometry.page_bytes
        sources, targets = sources[is_copied], targets[is_copied]
        store.own.is_dirty[
            targets[targets < store.geometry.own_blocks * page_bytes] // page_bytes
        ] = False
        return ordered_moves(sources, targets, page_bytes, self._scratch)

    def _scratch(self) -> Ints:
        """The window holds nothing between two steps."""
        geometry, host = self.store.geometry, self.store.host
        if geometry.window_blocks(self.level):
            first = geometry.windows[self.level].start
            return np.arange(first, geometry.own_blocks) * geometry.page_bytes
        self.store.free_host_slots(1)
        host.release(slots := host.take(host.num_free))
        return host.places(slots)
