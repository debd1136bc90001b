"""Where a borrower's blocks sit in a lender's slab, whatever the two models are.

The borrower's blocks are stored in *columns*. A column is a few blocks side by side, and takes one
piece of a slab's row for each of the borrower's layers: down the rows first, and then across.
With the same model on both sides there is one column, and layer l fills row l.
"""

from dataclasses import dataclass

import numpy as np

from ema_node.spec.geometry import SlabShape
from ema_node.spec.places import COLUMN_SHIFT, MAX_COLUMNS, Ints, place

# Wider columns make longer copies, which is worth giving up this much of a slab.
_MOST_WASTE = 0.1


@dataclass(frozen=True)
class Packing:
    slabs: SlabShape
    num_layers: int
    page_bytes: int
    column_blocks: int
    num_columns: int

    @property
    def blocks_per_slab(self) -> int:
        return self.column_blocks * self.num_columns

    def homes(self, peer: int, slabs: Ints) -> Ints:
        """The place of each block that fits in these slabs, slab by slab."""
        columns, indices = np.divmod(np.arange(self.blocks_per_slab), self.column_blocks)
        in_a_slab = place(peer, 0) + (columns << COLUMN_SHIFT) + indices * self.page_bytes
        return np.ravel(np.add.outer(slabs * self.slabs.row_bytes, in_a_slab))

    def layer_starts(self, column: int) -> list[tuple[int, int]]:
        """For each layer, the row and the byte in it from which the column's offsets count."""
        pieces = range(column * self.num_layers, (column + 1) * self.num_layers)
        piece_bytes, rows = self.column_blocks * self.page_bytes, self.slabs.num_rows
        return [(piece % rows, piece // rows * piece_bytes) for piece in pieces]


def pack(slabs: SlabShape, num_layers: int, page_bytes: int) -> Packing | None:
    """The packing with the widest columns that wastes little; None if no block fits a slab."""
    pages_per_row = slabs.row_bytes // page_bytes
    most_blocks = pages_per_row * slabs.num_rows // num_layers
    if most_blocks == 0:
        return None
    for pieces_per_row in range(1, pages_per_row + 1):
        column_blocks = pages_per_row // pieces_per_row
        num_columns = pieces_per_row * slabs.num_rows // num_layers
        if column_blocks * num_columns >= most_blocks * (1 - _MOST_WASTE):
            break
    return Packing(slabs, num_layers, page_bytes, column_blocks, min(num_columns, MAX_COLUMNS))
