"""Where a borrower's blocks sit in a lender's slab, whatever the two models are.

Each row of a slab is cut into strips of a few borrower pages, numbered down the rows and then
across. A *column* is as many consecutive strips as the borrower has layers, and holds as many
blocks as a strip has pages. With the same model on both sides a strip is a whole extent, there
is one column, and layer l lies in row l.
"""

from dataclasses import dataclass

from ema_node.slices.geometry import Shelf

# Wider strips make longer copies, which is worth giving up this much of a slab.
_MOST_WASTE = 0.1


@dataclass(frozen=True)
class Packing:
    shelf: Shelf
    num_layers: int
    page_bytes: int
    strip_blocks: int
    num_columns: int

    @property
    def blocks_per_slab(self) -> int:
        return self.strip_blocks * self.num_columns

    def home(self, slab: int, cell: int) -> tuple[int, int]:
        """The column of a slab's `cell`-th block, and its byte offset along that column."""
        column, index = divmod(cell, self.strip_blocks)
        return column, slab * self.shelf.extent_bytes + index * self.page_bytes

    def layer_starts(self, column: int) -> list[tuple[int, int]]:
        """For each layer, the row and the byte in it from which the column's offsets count."""
        strips = range(column * self.num_layers, (column + 1) * self.num_layers)
        strip_bytes = self.strip_blocks * self.page_bytes
        rows = self.shelf.num_rows
        return [(strip % rows, strip // rows * strip_bytes) for strip in strips]


def pack(shelf: Shelf, num_layers: int, page_bytes: int) -> Packing | None:
    """The packing with the widest strips that wastes little; None if no block fits a slab."""
    pages_per_row = shelf.extent_bytes // page_bytes
    most_blocks = pages_per_row * shelf.num_rows // num_layers
    if most_blocks == 0:
        return None
    for strips_per_row in range(1, pages_per_row + 1):
        strip_blocks = pages_per_row // strips_per_row
        num_columns = strips_per_row * shelf.num_rows // num_layers
        if strip_blocks * num_columns >= most_blocks * (1 - _MOST_WASTE):
            break
    return Packing(shelf, num_layers, page_bytes, strip_blocks, num_columns)
