"""An engine's pool and its demand, as a lender sees them."""

from ema_node.cache.pool import Pool
from ema_node.member.demand import Demand
from ema_node.spec.sizing import headroom_blocks

_SAVED_AT_ONCE = 4  # times the headroom


class PoolSlabs:
    def __init__(self, pool: Pool, demand: Demand) -> None:
        self._pool, self._demand = pool, demand
        self._headroom_blocks = headroom_blocks(pool.geometry.own_blocks)
        self.geometry = pool.geometry

    @property
    def surplus(self) -> int:
        return self._surplus_blocks() // self.geometry.slab_blocks

    @property
    def num_free(self) -> int:
        return len(self._pool.own.free_slabs())

    @property
    def is_short(self) -> bool:
        """Headroom and growth are kept ahead of need, so nothing waits for those."""
        needed = self._wanted_blocks(self._demand.blocks - self._demand.needs.growth_blocks)
        return needed > 0 and needed >= self._blocks_at_home()

    @property
    def last_use(self) -> int:
        return self._pool.last_use

    def withdraw(self, count: int) -> tuple[int, ...]:
        return self._pool.withdraw(count)

    def restore(self, slabs: tuple[int, ...], zeroed: bool) -> None:
        self._pool.restore(slabs, zeroed)

    def num_to_save(self) -> int:
        """The cached blocks that stand in the way of a loan, or would soon make it recall one."""
        own, most = self._pool.own, _SAVED_AT_ONCE * self._headroom_blocks
        if own.is_packing:
            return min(len(own.unsaved), most)
        return max(0, min(len(own.unsaved), most - self._surplus_blocks())) if own.num_lent else 0

    def _surplus_blocks(self) -> int:
        wanted = self._wanted_blocks(self._demand.blocks)
        # An idle engine keeps its private blocks, which are the headroom less any null block.
        return self._blocks_at_home() - wanted - (self._headroom_blocks if wanted else 0)

    def _blocks_at_home(self) -> int:
        """Less the prefixes that have no copy, which would be lost with no room for them."""
        pool, own = self._pool, self._pool.own
        return own.capacity - pool.window_blocks - own.num_lent - len(own.unsaved)

    def _wanted_blocks(self, counted: int) -> int:
        """The count may have missed what a stalled engine waits for, so it gets all it has."""
        return max(counted, self._pool.num_kept, self._demand.is_stalled * self._pool.own.capacity)
