"""The shape of one engine's cache, fixed when the engine starts.

    a layer's blocks:  [ private | shareable: slab 0, slab 1, ... | elastic ]

Block numbers are the same in every layer. A slab is one band of block numbers, so it is one
extent of memory in each layer.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shelf:
    """Shareable memory as a borrower sees it: bytes, with no notion of the lender's blocks."""

    num_rows: int
    extent_bytes: int
    num_slabs: int


@dataclass(frozen=True)
class Geometry:
    num_layers: int
    page_bytes: int  # one block of one layer
    own_blocks: int
    slab_blocks: int
    num_slabs: int
    elastic_blocks: int
    window_layers: int

    @property
    def block_bytes(self) -> int:
        return self.num_layers * self.page_bytes

    @property
    def slab_bytes(self) -> int:
        return self.slab_blocks * self.block_bytes

    @property
    def private_blocks(self) -> int:
        return self.own_blocks - self.num_slabs * self.slab_blocks

    @property
    def total_blocks(self) -> int:
        return self.own_blocks + self.elastic_blocks

    @property
    def window_bytes(self) -> int:
        return self.window_layers * self.elastic_blocks * self.page_bytes

    @property
    def shelf(self) -> Shelf:
        return Shelf(self.num_layers, self.slab_blocks * self.page_bytes, self.num_slabs)

    def blocks_of(self, slab: int) -> range:
        first = self.private_blocks + slab * self.slab_blocks
        return range(first, first + self.slab_blocks)
