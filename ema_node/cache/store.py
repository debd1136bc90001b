"""The three tiers together, and the operations that keep them in step with the blocks."""

import numpy as np

from ema_node.cache.blocks import ACTIVE, BLANK, CACHED, NOWHERE, PARKED, Blocks
from ema_node.cache.host import HostTier
from ema_node.cache.tiers import OwnMemory, Tier, Window
from ema_node.spec.geometry import Geometry
from ema_node.spec.places import Ints


class Store:
    def __init__(self, geometry: Geometry, first_block: int) -> None:
        self.geometry = geometry
        self.blocks = Blocks(geometry.own_blocks)
        self.own = OwnMemory(geometry, first_block)
        self.window = Window(geometry)
        self.host = HostTier(geometry, self.blocks)

    def tier_of(self, address: int) -> Tier:
        return self.own if address < self.window.addresses.start else self.window

    def places(self, ids: Ints) -> Ints:
        """Where the bytes of these blocks are, or NOWHERE for one that has none yet."""
        columns = self.blocks.all
        addresses = columns.address[ids]
        is_own = addresses < self.window.addresses.start
        places = np.where(
            is_own, addresses * self.geometry.page_bytes, self.window.homes[addresses]
        )
        if (is_away := addresses == NOWHERE).any():
            on_host = self.host.places(columns.host_slot[ids])
            places[is_away] = np.where(columns.is_saved[ids], on_host, NOWHERE)[is_away]
        return places

    def put(self, tier: Tier, ids: Ints, addresses: Ints) -> None:
        """Give active blocks these addresses, whose blocks are free."""
        self.evict_at(tier, addresses)
        tier.fill(addresses, ACTIVE, ids)
        self.blocks.all.address[ids] = addresses

    def remove(self, ids: Ints) -> None:
        """Take away the addresses of blocks that have one."""
        addresses = self.blocks.all.address[ids]
        is_own = addresses < self.window.addresses.start
        self.own.fill(addresses[is_own & (addresses != NOWHERE)], BLANK)
        self.window.fill(addresses[~is_own], BLANK)
        self.blocks.all.address[ids] = NOWHERE

    def unbind(self, addresses: Ints) -> None:
        self.own.fill(self.window.unbind(addresses), BLANK)

    def evict_at(self, tier: Tier, addresses: Ints) -> None:
        """Clear the free blocks among these. A prefix that has a copy lives on in the host."""
        ids = tier.blocks[addresses[tier.states[addresses] < PARKED]]
        if len(ids := ids[ids != NOWHERE]):
            columns = self.blocks.all
            self.remove(ids)
            lost = ids[(columns.state[ids] != CACHED) | ~columns.is_saved[ids]]
            self.host.drop_copies(lost)
            self.blocks.retire(lost)

    def evict(self, ids: Ints) -> None:
        """These free blocks lose their contents, in whichever tier."""
        self.remove(ids)
        self.host.drop_copies(ids)
        self.blocks.retire(ids)

    def free_host_slots(self, count: int) -> None:
        """Until `count` are free, drop the copies of active blocks, then the oldest prefixes."""
        columns = self.blocks.all
        if (short := count - self.host.num_free) > 0:
            is_spare = columns.is_saved & (columns.state > CACHED) & (columns.address != NOWHERE)
            self.host.drop_copies(np.flatnonzero(is_spare)[:short])
        if (short := count - self.host.num_free) > 0:
            prefixes = np.flatnonzero(columns.is_saved & (columns.state <= CACHED))
            self.evict(self.blocks.oldest(prefixes, short))
