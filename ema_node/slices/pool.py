"""The block allocator that an engine uses: own memory first, borrowed memory for the excess."""

from collections.abc import Iterable

from ema_node.slices.elastic_blocks import ElasticBlocks, Loan
from ema_node.slices.geometry import Geometry
from ema_node.slices.own_blocks import OwnBlocks


class BlockPool:
    """Knows which blocks are free. Reference counts and prefix hashes stay with the engine.

    Blocks below `first_block` are the engine's to keep, like vLLM's null block.
    """

    def __init__(self, geometry: Geometry, first_block: int = 0) -> None:
        self.geometry = geometry
        self._forgotten: set[int] = set()
        self.own = OwnBlocks(geometry, first_block)
        self.elastic = ElasticBlocks(geometry, self._forgotten)
        self.elastic_limit = 0  # most borrowed blocks in use at once: what the links can hide

    @property
    def num_free(self) -> int:
        allowed = max(0, self.elastic_limit - self.elastic.num_used)
        return self.own.num_free + min(self.elastic.num_free, allowed)

    @property
    def num_used(self) -> int:
        return self.own.num_used + self.elastic.num_used

    def take(self, count: int, near: int | None = None) -> list[int]:
        """Allocate blocks for a request whose latest elastic block is `near`."""
        if count > self.num_free:
            raise ValueError(f"{count} blocks wanted, {self.num_free} free")
        blocks = [self.own.take() for _ in range(min(count, self.own.num_free))]
        while len(blocks) < count:
            near = self.elastic.take(near)
            blocks.append(near)
        return blocks

    def claim(self, block: int) -> None:
        """Allocate one particular free block: a hit on the prefix cached in it."""
        (self.own if block < self.geometry.own_blocks else self.elastic).claim(block)

    def put(self, blocks: Iterable[int], cached: bool = False) -> None:
        """Free blocks. Cached ones are reused last, in the order given."""
        for block in blocks:
            if block < self.geometry.own_blocks:
                self.own.put(block, cached)
            elif (home := self.elastic.put(block)) is not None:
                self.own.put(home, cached=False)

    def take_forgotten(self) -> set[int]:
        """Blocks whose contents are gone. Drop their prefixes before the next cache look-up."""
        forgotten = self._forgotten.copy()
        self._forgotten.clear()
        return forgotten

    def withdraw_slab(self) -> int:
        slab = self.own.withdraw_slab()
        self._forgotten.update(self.geometry.blocks_of(slab))
        return slab

    def has_homes_for(self, loans: Iterable[Loan]) -> bool:
        return sum(len(loan.used) for loan in loans) <= self.own.num_free + self.elastic.num_free

    def move_out(self, loan: Loan) -> None:
        """Rehouse the blocks in a closed loan, in own memory as far as it goes."""
        previous = None
        for block in sorted(loan.used):
            if self.own.num_free:
                home = self.own.take()
                self._forgotten.add(home)
                self.elastic.move_to_own(block, home)
            else:
                self.elastic.move_to_loan(block, near=previous)
            previous = block
