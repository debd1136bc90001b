"""Which streamed blocks a step reads and writes, without rescanning block tables each step."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable


class StreamedTable:
    """The streamed entries of one request's block table, which only ever grows."""

    __slots__ = ("_first_streamed", "blocks", "length", "positions")

    def __init__(self, first_streamed: int) -> None:
        self._first_streamed = first_streamed
        self.positions: list[int] = []
        self.blocks = array("q")
        self.length = 0  # of the whole block table

    def extend(self, blocks: Iterable[int]) -> None:
        for block in blocks:
            if block >= self._first_streamed:
                self.positions.append(self.length)
                self.blocks.append(block)
            self.length += 1


class Accesses:
    """Collects one step's accesses. Attention reads a whole context; KV is only appended.

    A block has `num_parts`, and `writes` counts in those. Unless the steps are `exact`, a request
    may compute fewer tokens than it is said to, as it does under speculation.
    """

    def __init__(self, block_tokens: int, num_parts: int = 1, exact: bool = True) -> None:
        self._block_tokens = block_tokens
        self._num_parts = num_parts
        self._exact = exact
        self.reads = array("q")
        self.writes = array("q")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Accesses) and vars(self) == vars(other)

    def add(self, table: StreamedTable, start: int, end: int) -> None:
        """A request with streamed blocks computes its tokens from `start` up to `end`."""
        size, positions, blocks = self._block_tokens, table.positions, table.blocks
        first_written = start // size
        if first_written >= positions[-1] and end - start < size:  # a shortcut for decoding
            self.reads += blocks
            if first_written == positions[-1]:
                self._write(first_written, blocks[-1], start, end)
            return
        past_written = bisect_left(positions, -(-end // size))
        for index in range(bisect_left(positions, first_written), past_written):
            self._write(positions[index], blocks[index], start, end)
        # A block that the step overwrites whole is not fetched. One that it only begins is:
        # attention kernels read a block's masked tail, and what the window holds may be NaN.
        first_whole = bisect_left(positions, -(-start // size))
        past_whole = max(first_whole, bisect_left(positions, end // size) * self._exact)
        self.reads += blocks[:first_whole]
        self.reads += blocks[past_whole:past_written]

    def _write(self, position: int, block: int, start: int, end: int) -> None:
        if (parts := self._num_parts) == 1:
            self.writes.append(block)
            return
        part_tokens, shift = self._block_tokens // parts, (block - position) * parts
        first = max(start // part_tokens, position * parts)
        past = min(-(-end // part_tokens), (position + 1) * parts)
        self.writes.extend(range(first + shift, past + shift))
