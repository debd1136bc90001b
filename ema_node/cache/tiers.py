"""The two tiers that a step can read: the engine's own memory, and the window onto borrowed homes.

Each knows which block is at each of its addresses. The pool decides what goes where.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice

import numpy as np

from ema_node.cache.blocks import ABSENT, ACTIVE, BLANK, CACHED, NOWHERE, PARKED, SAVED
from ema_node.spec.geometry import Geometry
from ema_node.spec.places import OWN, Ints, runs_of

_SLAB_SHIFT = 32
GUEST = OWN << _SLAB_SHIFT  # in place of a slab's key, for a home in own memory


def slab_keys(peer: int, slabs: Iterable[int]) -> Ints:
    """One number for each borrowed slab, whoever lent it."""
    return (peer << _SLAB_SHIFT) + np.fromiter(slabs, np.int64)


class Tier:
    def __init__(self, num_addresses: int) -> None:
        self.state_at = bytearray([ABSENT]) * num_addresses
        self.states = np.frombuffer(self.state_at, np.uint8)  # the same bytes
        self.blocks = np.full(num_addresses, NOWHERE)
        self.block_at = self.blocks.data  # quicker for one

    def in_state(self, state: int) -> Ints:
        return np.flatnonzero(self.states == state)

    def mark(self, address: int, state: int) -> None:
        self.state_at[address] = state

    def fill(self, addresses: Ints, state: int, blocks: Ints | int = NOWHERE) -> None:
        self.states[addresses], self.blocks[addresses] = state, blocks


class OwnMemory(Tier):
    """Low addresses are used first, so that the high slabs stay free to lend."""

    def __init__(self, geometry: Geometry, first_block: int) -> None:
        super().__init__(geometry.own_blocks)
        self.geometry = geometry
        self.unsaved: OrderedDict[int, None] = OrderedDict()  # cached addresses, oldest first
        self.capacity = geometry.own_blocks - first_block
        self.num_lent = 0  # blocks
        self.is_packing = False  # a peer waits for slabs, so saved blocks go as soon as blank ones
        # Kernels read the unwritten tail of a block, so memory that has held anything other than
        # this engine's blocks is zeroed before the next step.
        self.is_dirty, self.may_be_dirty = np.zeros(geometry.own_blocks, bool), False
        usable = np.arange(first_block, geometry.own_blocks)
        self.fill(usable, BLANK, usable)

    def mark(self, address: int, state: int) -> None:
        if self.state_at[address] == CACHED:
            del self.unsaved[address]
        self.state_at[address] = state
        if state == CACHED:
            self.unsaved[address] = None
        elif state <= SAVED and address < self._none_below[state]:
            self._none_below[state] = address

    def fill(self, addresses: Ints, state: int, blocks: Ints | int = NOWHERE) -> None:
        for address in addresses[self.states[addresses] == CACHED].tolist():
            del self.unsaved[address]
        super().fill(addresses, state, blocks)
        self._none_below = [0, 0]  # for BLANK and SAVED, where a search may start

    def soil(self, addresses: Ints) -> None:
        self.is_dirty[addresses] = self.may_be_dirty = True

    def take_dirty(self) -> tuple[range, ...]:
        if not self.may_be_dirty:
            return ()
        dirty = np.flatnonzero(self.is_dirty & (self.states != ABSENT))
        self.is_dirty[:] = self.may_be_dirty = False
        return tuple(runs_of(dirty))

    def next_free(self) -> int:
        """The next of `some_free`, or NOWHERE."""
        starts, stop = self._none_below, len(self.state_at)
        address = starts[BLANK] = self.state_at.find(BLANK, starts[BLANK]) % (stop + 1)  # -1: stop
        if address == stop or self.is_packing:
            starts[SAVED] = self.state_at.find(SAVED, starts[SAVED]) % (stop + 1)
            address = min(starts)
        return address if address < stop else next(iter(self.unsaved), NOWHERE)

    def some_free(self, count: int) -> Ints:
        """Up to `count` addresses: those that lose no prefix, and then as vLLM would evict."""
        free = np.append(self.in_state(BLANK), self.in_state(SAVED))
        free = (np.sort(free) if self.is_packing else free)[:count]
        return np.append(free, np.fromiter(islice(self.unsaved, count - len(free)), np.int64))

    def free_slabs(self) -> Ints:
        """Those that can be lent without the loss of a prefix, lowest first."""
        is_taken = self.states[self.geometry.private_blocks :] > SAVED
        return np.flatnonzero(~is_taken.reshape(-1, self.geometry.slab_blocks).any(axis=1))

    def addresses_of(self, slabs: tuple[int, ...]) -> Ints:
        size = self.geometry.slab_blocks
        starts = self.geometry.private_blocks + size * np.array(slabs, np.int64)
        return (starts[:, None] + np.arange(size)).ravel()


class Window(Tier):
    """An address of the window is usable while it is bound to a *home*, which holds its bytes.

    Blocks are copied together only if both their addresses and their homes are consecutive. So
    homes are bound in order, and stay bound as blocks come and go.

    An engine that cannot change its block tables may have *guests*: blocks that keep an address
    in the window, though a recall has moved their home to own memory. Such an engine cannot pause
    a request, and a guest that is freed is evicted, so every guest is active.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry.num_addresses)
        self.geometry = geometry
        self.level = 0
        self.addresses = geometry.windows[0]
        self.homes = np.full(geometry.num_addresses, NOWHERE)
        self.slabs = np.full(geometry.num_addresses, NOWHERE)  # the key of each home's slab
        self._spare = np.zeros((2, 0), np.int64)  # the homes that are not bound, and their slabs
        self.num_homes = 0  # borrowed
        self.num_active = self.num_guests = 0
        self.version = 0  # while it stays the same, so do the copies that a step needs
        self.layout = (
            0  # while it stays the same, so do the level and the home of each bound address
        )
        self.is_in_order = True

    def mark(self, address: int, state: int) -> None:
        self.num_active += (state == ACTIVE) - (self.state_at[address] == ACTIVE)
        self.state_at[address] = state
        self.version += 1

    def fill(self, addresses: Ints, state: int, blocks: Ints | int = NOWHERE) -> None:
        self.num_active -= int(np.count_nonzero(self.states[addresses] == ACTIVE))
        self.num_active += len(addresses) * (state == ACTIVE)
        super().fill(addresses, state, blocks)
        self.version += 1

    def held(self) -> Ints:
        """The addresses whose blocks must not be lost."""
        return np.flatnonzero((self.states == ACTIVE) | (self.states == PARKED))

    def count_held(self, slabs: Ints) -> Ints:
        """For each of these slabs, its blocks that must not be lost."""
        held = np.sort(self.slabs[self.held()])
        return held.searchsorted(slabs, "right") - held.searchsorted(slabs)

    def guests(self) -> Ints:
        return np.flatnonzero(self.slabs == GUEST)

    def add_homes(self, homes: Ints, slabs: Ints) -> None:
        self._spare = np.hstack([self._spare, [homes, slabs]])
        self.num_homes += len(homes)

    def count_homes(self, slabs: Ints) -> int:
        return int(np.isin(self.slabs, slabs).sum() + np.isin(self._spare[1], slabs).sum())

    def remove_homes(self, slabs: Ints) -> None:
        """No address may be bound to them."""
        is_leaving = np.isin(self._spare[1], slabs)
        self._spare = self._spare[:, ~is_leaving]
        self.num_homes -= int(is_leaving.sum())

    def set_level(self, level: int) -> None:
        self.layout += level != self.level
        self.level, self.addresses = level, self.geometry.windows[level]
        self.version += 1

    def bind(self, addresses: Ints) -> None:
        """Give spare homes to these addresses. Lenders grant downwards, so the highest go first."""
        spare = self._spare[:, self._spare[0].argsort()]
        self._spare, chosen = np.hsplit(spare, [spare.shape[1] - len(addresses)])
        self.homes[np.sort(addresses)], self.slabs[np.sort(addresses)] = chosen
        self.fill(addresses, BLANK)
        self.is_in_order = False

    def bind_spare(self) -> None:
        """As many as there are addresses for."""
        if self.num_spare and ABSENT in self.state_at[self.addresses.start : self.addresses.stop]:
            unbound = self.in_state(ABSENT)
            unbound = unbound[(unbound >= self.addresses.start) & (unbound < self.addresses.stop)]
            self.bind(unbound[-self.num_spare :])

    @property
    def num_spare(self) -> int:
        return int(self._spare.shape[1])

    def bind_guests(self, addresses: Ints, own_addresses: Ints) -> None:
        self.homes[addresses] = own_addresses * self.geometry.page_bytes
        self.slabs[addresses] = GUEST
        self.num_guests += len(addresses)

    def unbind(self, addresses: Ints) -> Ints:
        """These hold no block. Return the own addresses that were the homes of guests."""
        homes = np.array([self.homes[addresses], self.slabs[addresses]])
        is_guest = homes[1] == GUEST
        self._spare = np.hstack([self._spare, homes[:, (homes[0] != NOWHERE) & ~is_guest]])
        self.homes[addresses] = self.slabs[addresses] = NOWHERE
        self.layout += 1
        self.fill(addresses, ABSENT)
        self.num_guests -= int(is_guest.sum())
        own_homes: Ints = homes[0, is_guest]
        return own_homes // self.geometry.page_bytes

    def put_in_order(self) -> tuple[Ints, Ints]:
        """Give consecutive homes consecutive addresses, which moves no byte. Return the blocks
        and their new addresses."""
        old = np.flatnonzero(self.homes != NOWHERE)
        old = old[self.homes[old].argsort()]
        new = np.arange(self.addresses.stop - len(old), self.addresses.stop)
        columns = (self.homes, self.slabs, self.blocks, self.states)
        for column, empty in zip(columns, (NOWHERE, NOWHERE, NOWHERE, ABSENT), strict=True):
            values = column[old]
            column[old] = empty
            column[new] = values
        self.version, self.layout = self.version + 1, self.layout + 1
        self.is_in_order = True
        new = new[self.blocks[new] != NOWHERE]
        return self.blocks[new], new
