"""A test pattern, which a lender writes in the first slab that it grants and the borrower finds.

It shows that the two agree on where each row of a slab begins and ends, and that reads and writes
cross the link, before any request depends on that.
"""

from collections.abc import Iterator

from ema_node.memory.backend import CopyStream
from ema_node.spec.geometry import SlabShape
from ema_node.spec.places import Ints

_SPOT_BYTES = 16


class SlabRows:
    """A lender's slabs at the addresses where this process sees them, from some row on."""

    def __init__(self, shape: SlabShape, row_starts: Ints, first_row: int = 0) -> None:
        self._first_row = first_row
        self._row_bytes = shape.row_bytes
        self._row_starts: list[int] = row_starts.tolist()
        self._spot_bytes = min(_SPOT_BYTES, shape.row_bytes)

    def stamp(self, stream: CopyStream, slab: int) -> None:
        for address, value in self._spots(slab):
            stream.fill(address, self._spot_bytes, value)

    def check_and_erase(self, stream: CopyStream, slab: int) -> bool:
        """Writes nothing unless the whole pattern is there, since the slab may be another."""
        size, spots = self._spot_bytes, list(self._spots(slab))
        if any(stream.read(address, size) != bytes([value]) * size for address, value in spots):
            return False
        for address, _ in spots:
            stream.fill(address, size)
        return not any(any(stream.read(address, size)) for address, _ in spots)

    def _spots(self, slab: int) -> Iterator[tuple[int, int]]:
        for row, row_start in enumerate(self._row_starts, self._first_row):
            start = row_start + slab * self._row_bytes
            for address in (start, start + self._row_bytes - self._spot_bytes):
                yield address, 1 + row % 255
