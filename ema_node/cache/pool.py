"""The one allocator of an engine's blocks: own memory first, then borrowed memory, then the host.

While the engine schedules, the pool only counts. `take` gives out ids, with addresses for as long
as any are free, and moves nothing. `place` then finds an address for every block that lacks
one. Reference counts and hashes stay with the engine, under ids that never change.
"""

import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import numpy as np

from ema_node.cache.blocks import ABSENT, ACTIVE, BLANK, CACHED, NOWHERE, PARKED, SAVED
from ema_node.cache.pending import Pending
from ema_node.cache.room import Room
from ema_node.cache.store import Store
from ema_node.cache.tiers import GUEST, Tier
from ema_node.spec.geometry import Geometry
from ema_node.spec.places import NO_INTS, Ints
from ema_node.spec.plan import Move, Plan, began, ended


class Pool(Room):
    """Addresses below `first_block` are the engine's to keep, like vLLM's null block.

    If the engine pins blocks, `most_pins_at_once` is the most that one allocation takes, pinned or
    not. After a larger one, `num_free` may have fallen by more than was taken.
    """

    def __init__(
        self, geometry: Geometry, first_block: int = 0, most_pins_at_once: int = 0
    ) -> None:
        self._store = store = Store(geometry, first_block)
        super().__init__(store, most_pins_at_once)
        self.blocks, self.host = store.blocks, store.host
        self.pending = Pending(store, prefers_own=self.has_pins)
        self.num_used = 0  # by the engine
        self.num_parked = self.num_held = 0
        self._num_pins = 0  # by connectors
        self._clock = count(1)
        self._last_borrowed_at = 0

    @property
    def num_kept(self) -> int:
        """The blocks whose contents must not be lost, in whichever tier."""
        return self.num_active + self.num_parked

    @property
    def step(self) -> int:
        """The latest one planned."""
        return self.pending.step

    @property
    def num_moved(self) -> int:
        return self.pending.num_moved

    # For the engine, as it schedules.

    def take(self, count: int, pinned: bool = False) -> list[int]:
        """Allocate blocks. A prefix that was cached under one of these ids is gone.

        `pinned` blocks stay in own memory whenever they are in use, also after a later hit.
        """
        if count > self.num_free:
            raise ValueError(f"{count} blocks wanted, {self.num_free} free")
        ids, own, blocks, pending = [], self.own, self.blocks, self.pending
        for _ in range(count):
            if (address := own.next_free()) != NOWHERE:
                block = self._take_at(own, address)
            elif (address := self._next_streamed()) != NOWHERE:
                block = self._take_at(self.window, address)
            else:
                pending.unplaced.append(block := blocks.new_id())
            one = blocks.one
            one.state[block], one.used_at[block] = ACTIVE, next(self._clock)
            one.is_used[block], one.is_pinned_in_use[block] = True, pinned
            pending.new.add(block)
            ids.append(block)
        if pinned:
            self.num_pinned += count
        else:
            self._num_new_unpinned += count
        self.num_active += count
        self.num_used += count
        self._count_free()
        return ids

    def claim(self, ids: Iterable[int]) -> None:
        """Use free or parked blocks again, with their contents: for a hit, or to resume."""
        one = self.blocks.one
        for block in ids:
            one.is_used[block] = True
            if not one.holds[block]:  # a request that resumes is as old as it was
                one.used_at[block] = next(self._clock)
            self.num_used += 1
            if one.state[block] != ACTIVE:
                self._activate(block)
        self._count_free()

    def free(self, ids: Collection[int], cached: bool = False) -> None:
        """Cached blocks are reused last, in the order given."""
        one = self.blocks.one
        self.num_used -= len(ids)
        for block in ids:
            one.is_used[block], one.is_prefix[block] = False, cached
            if not one.pins[block]:
                self._deactivate(block)
        self._count_free()

    def reuse_first(self, block: int) -> None:
        """Of the cached blocks, this one is worth the least."""
        if self.blocks.one.state[block] == CACHED:
            self.blocks.one.used_at[block] = 0
            if (address := self.blocks.one.address[block]) in self.own.unsaved:
                self.own.unsaved.move_to_end(address, last=False)

    def addresses(self, ids: Iterable[int]) -> list[int]:
        """What a block table holds for these blocks, once they have been placed."""
        address = self.blocks.one.address
        return [address[block] for block in ids]

    # Pins, for whatever copies blocks by their addresses.

    @contextmanager
    def pinning(self) -> Iterator[list[int]]:
        """Inside, only blocks that can be pinned count as free. Those that are taken are then
        pinned once, and added to the list."""
        usual, before = self._most_pins_at_once, set(self.pending.new)
        self._most_pins_at_once = sys.maxsize
        self._count_free()
        taken: list[int] = []
        try:
            yield taken
        finally:
            taken += sorted(self.pending.new - before)
            self._add_pins(np.array(taken, np.int64))
            self._most_pins_at_once = usual
            self._count_free()

    def pin(self, ids: Ints) -> bool:
        """Keep these distinct blocks at an own address, from their next placing until `unpin`.

        If own memory cannot hold them or one has lost its contents, refuse and change nothing.
        """
        columns, window = self.blocks.all, self.window
        addresses, is_active = columns.address[ids], columns.state[ids] == ACTIVE
        is_streamed = addresses >= window.addresses.start
        is_new_pin = ~(is_active & self.blocks.are_pinned(ids))
        is_lost = (addresses == NOWHERE) & ~is_active & ~columns.is_saved[ids]
        # A streamed block may have to trade places with another, by way of the window's memory.
        if is_lost.any() or (is_streamed.any() and not self.geometry.window_blocks(window.level)):
            return False
        if self._fitting_level(int((~is_active).sum()), int(is_new_pin.sum())) is None:
            return False
        for block in ids[~is_active].tolist():
            self._activate(block)
        self._add_pins(ids)
        self.pending.unplaced += ids[is_streamed].tolist()
        self._count_free()
        return True

    def _add_pins(self, ids: Ints) -> None:
        assert self.has_pins, "only a pool that expects pins starts its blocks in own memory"
        newly_pinned = ids[~self.blocks.are_pinned(ids)].tolist()
        self.num_pinned += len(newly_pinned)
        self._num_new_unpinned -= len(self.pending.new.intersection(newly_pinned))
        self.blocks.all.pins[ids] += 1
        self._num_pins += len(ids)

    def unpin(self, ids: Ints) -> None:
        columns = self.blocks.all
        columns.pins[ids] -= 1
        self._num_pins -= len(ids)
        ids = ids[columns.pins[ids] == 0]
        self.num_pinned -= int((~columns.is_pinned_in_use[ids]).sum())
        for block in ids[~columns.is_used[ids]][::-1].tolist():
            self._deactivate(block)
        self._find_highest_pin()

    @property
    def awaits_unpinning(self) -> bool:
        """Whether the end of the copies that are under way could make room."""
        may_grow = self.window.num_homes > self.window.num_active
        return self.num_active > self.num_used or (may_grow and self._highest_pin != NOWHERE)

    # Holds, for paused requests.

    def hold(self, ids: Ints) -> bool:
        """Keep the contents of these distinct blocks once they are free, if the host has room."""
        holds = self.blocks.all.holds
        num_more = int((holds[ids] == 0).sum())
        if num_more > self.host_room:
            return False
        holds[ids] += 1
        self.num_held += num_more
        return True

    def release(self, ids: Ints) -> None:
        columns = self.blocks.all
        columns.holds[ids] -= 1
        ids = ids[columns.holds[ids] == 0]
        self.num_held -= len(ids)
        for block in ids[columns.state[ids] == PARKED][::-1].tolist():
            self.num_parked -= 1
            self._set_free(block)

    @property
    def host_room(self) -> int:
        """The slots that no paused request could need. One is kept for blocks that trade places."""
        return self.host.num_slots - self.host.num_saving - self.num_held - 1

    def can_claim(self, ids: Ints, num_more: int) -> bool:
        """Whether these blocks fit, with room to allocate some more."""
        columns = self.blocks.all
        ids = ids[columns.state[ids] != ACTIVE]
        num_pinned = int(columns.is_pinned_in_use[ids].sum()) + num_more * self.has_pins
        num_active = len(ids) + num_more + len(self.own.unsaved) * self._spares_prefixes
        return self._fitting_level(num_active, num_pinned) is not None

    def was_used_while_borrowing(self, ids: Ints) -> bool:
        is_old = self.blocks.all.used_at[ids] < self._last_borrowed_at
        return self.window.level > 0 or bool(is_old.any())

    # For the lender.

    def withdraw(self, count: int) -> tuple[int, ...]:
        """Take the highest free slabs out of use. The prefixes in them have copies on the host."""
        slabs = tuple(self.own.free_slabs()[::-1][:count].tolist())
        self._store.evict_at(self.own, addresses := self.own.addresses_of(slabs))
        self.own.fill(addresses, ABSENT)
        self.own.num_lent += len(addresses)
        self._recount()
        return slabs

    def restore(self, slabs: tuple[int, ...], zeroed: bool) -> None:
        self.own.fill(addresses := self.own.addresses_of(slabs), BLANK)
        self.own.num_lent -= len(addresses)
        if not zeroed:
            self.own.soil(addresses)
        self._recount()

    def pack(self, is_packing: bool) -> None:
        """While a peer waits for slabs, allocate so as to free the high ones."""
        self.own.is_packing = is_packing

    # For the borrower.

    def add_homes(self, homes: Ints, slabs: Ints, zeroed_chunks: Sequence[int] = ()) -> None:
        self.window.add_homes(homes, slabs)
        if zeroed_chunks:
            self.pending.moves.append(Move(zeroed_chunks=tuple(zeroed_chunks)))
        self._recount()

    @property
    def most_usable(self) -> int:
        """The most blocks that could be active next, however much was borrowed."""
        if not self.has_pins:
            return sys.maxsize
        own_size = self._own_size(self.window.level) + self.own.num_lent
        return self.num_kept + own_size - self.num_pinned

    def shrink(self, level: int, leaving: Ints, keeps_addresses: bool) -> None:
        """Empty these slabs and give them up, and leave a window of `level`. They must fit."""
        self._note_borrowing()
        num_homes = self.window.num_homes - self.window.count_homes(leaving)
        self.pending.shrink(level, self._most_streamed(level, num_homes), leaving, keeps_addresses)
        self._recount()

    def put_in_order(self) -> None:
        self.pending.readdress(*self.window.put_in_order())

    # Copies on the host.

    def start_saving(self, ids: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the slots for these blocks, the places to copy from, and those to copy to."""
        slots = self.host.start_saving(ids)
        return slots, self._store.places(ids), self.host.places(slots)

    def finish_saving(self, ids: Ints, slots: Ints, succeeded: bool) -> None:
        for address in self.addresses(self.host.finish_saving(ids, slots, succeeded).tolist()):
            if address in self.own.unsaved:
                self.own.mark(address, SAVED)
        self._count_free()

    def note_written(self, addresses: Ints) -> Ints:
        """A step writes to these addresses in the window. Return their blocks."""
        self.host.drop_copies(ids := self.window.blocks[np.unique(addresses)])
        return ids

    def trim_prefixes(self) -> None:
        """Keep only as many prefixes as an engine without EMA has free blocks for. The host is
        not a second-level cache."""
        cached = self.blocks.in_state(CACHED)
        addresses = self.blocks.all.address[cached]
        if (addresses == NOWHERE).any():
            cached = cached[addresses < self.window.addresses.start]
            room = max(0, self.own.capacity - self.num_kept)
            self._store.evict(self.blocks.oldest(cached, max(0, len(cached) - room)))
            self._count_free()

    def drop_prefixes(self) -> None:
        self._store.evict(self.blocks.in_state(CACHED))
        self.blocks.all.is_prefix[:] = False
        self._count_free()

    # Steps.

    @property
    def has_moves(self) -> bool:
        """Whether moves have been decided, which only a step can make."""
        return bool(self.pending.moves)

    @property
    def last_use(self) -> int:
        """The point after which nothing that is already decided touches a free place."""
        return began(self.step + 1) if self.has_moves else ended(self.step)

    def place_now(self) -> None:
        """Between steps, and without a change to any address that the engine has seen."""
        self.pending.moves += self._place(keeps_addresses=True)

    def place(self, copies: Sequence[tuple[int, int]] = ()) -> Plan:
        """Number a step, and give it its moves. Each pair of `copies` is a source and a target,
        for a block that starts as a copy of another. The engine makes those within own memory."""
        return self.pending.plan(self._place(keeps_addresses=False), copies)

    def _place(self, keeps_addresses: bool) -> list[Move]:
        pending, moves = self.pending, []
        if must_place := pending.unplaced or self.num_pinned > self._own_size(self.window.level):
            level = self._fitting_level(0, 0)
            assert level is not None, "more blocks are active than the pool has counted room for"
            self._note_borrowing()
            most_streamed = self._most_streamed(level, self.window.num_homes)
            moves = pending.place(level, most_streamed, keeps_addresses)
        pending.new.clear()
        self._num_new_unpinned = 0
        if must_place or self._num_pins:
            self._find_highest_pin()
        elif self.has_pins:
            self._count_free()
        return moves

    def _note_borrowing(self) -> None:
        if self.window.level:
            self._last_borrowed_at = next(self._clock)

    def _find_highest_pin(self) -> None:
        columns = self.blocks.all
        addresses = columns.address[columns.pins > 0] if self._num_pins else NO_INTS
        self._highest_pin = int(addresses.max(initial=NOWHERE))
        self._recount()

    # A block's changes of state.

    def _take_at(self, tier: Tier, address: int) -> int:
        """A free address keeps its block's id, unless a prefix there lives on in the host."""
        block, one = tier.block_at[address], self.blocks.one
        if tier.state_at[address] == SAVED:
            one.address[block], block = NOWHERE, NOWHERE
        if block == NOWHERE:
            tier.block_at[address] = block = self.blocks.new_id()
            self.blocks.one.address[block] = address
        elif one.host_slot[block] != NOWHERE:  # its copy is still under way
            self.host.drop_copies(np.array([block]))
        tier.mark(address, ACTIVE)
        return block

    def _activate(self, block: int) -> None:
        one = self.blocks.one
        self.num_parked -= one.state[block] == PARKED
        self.num_pinned += one.is_pinned_in_use[block]
        self.num_active += 1
        one.state[block], address = ACTIVE, one.address[block]
        if address == NOWHERE:
            self.pending.unplaced.append(block)
            return
        (tier := self._store.tier_of(address)).mark(address, ACTIVE)
        # A step's writes to own memory are not followed, so a block there keeps no copy.
        if tier is self.own and one.host_slot[block] != NOWHERE:
            self.host.drop_copies(np.array([block]))

    def _deactivate(self, block: int) -> None:
        one = self.blocks.one
        self.num_pinned -= one.is_pinned_in_use[block]
        self.num_active -= 1
        one.used_at[block] = next(self._clock)
        if not one.holds[block]:
            self._set_free(block)
            return
        self.num_parked += 1
        one.state[block], address = PARKED, one.address[block]
        if address != NOWHERE:
            self._store.tier_of(address).mark(address, PARKED)

    def _set_free(self, block: int) -> None:
        one, store = self.blocks.one, self._store
        one.state[block] = state = CACHED if one.is_prefix[block] else BLANK
        address = one.address[block]
        if address == NOWHERE:
            if state == BLANK:
                store.evict(np.array([block]))
            return
        (tier := store.tier_of(address)).mark(address, state)
        if state == BLANK and one.host_slot[block] != NOWHERE:
            self.host.drop_copies(np.array([block]))
        if self.window.num_guests and tier is self.window and self.window.slabs[address] == GUEST:
            store.evict(np.array([block]))
            store.unbind(np.array([address]))
