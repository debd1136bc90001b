"""Which elastic blocks a step reads and writes, without rescanning block tables each step."""

from bisect import bisect_left
from collections.abc import Iterable


class ElasticTable:
    """The elastic entries of one request's block table, which only ever grows."""

    def __init__(self, first_elastic_block: int) -> None:
        self._first_elastic_block = first_elastic_block
        self.positions: list[int] = []
        self.blocks: list[int] = []
        self.length = 0  # of the whole block table

    @property
    def latest(self) -> int | None:
        return self.blocks[-1] if self.blocks else None

    def extend(self, blocks: Iterable[int]) -> None:
        for block in blocks:
            if block >= self._first_elastic_block:
                self.positions.append(self.length)
                self.blocks.append(block)
            self.length += 1


class Touches:
    """Collects one step's accesses. Attention reads a whole context; KV is only appended."""

    def __init__(self, block_tokens: int) -> None:
        self._block_tokens = block_tokens
        self.reads: list[int] = []
        self.writes: list[int] = []

    def add(self, table: ElasticTable, start: int, end: int) -> None:
        """A request computes its tokens from `start` up to `end`."""
        size, positions, blocks = self._block_tokens, table.positions, table.blocks
        past_written = bisect_left(positions, -(-end // size))
        self.writes += blocks[bisect_left(positions, start // size) : past_written]
        # A block that the step overwrites whole is not fetched. One that it only begins is:
        # attention kernels read a block's masked tail, and what the window holds may be NaN.
        first_whole = bisect_left(positions, -(-start // size))
        past_whole = max(first_whole, bisect_left(positions, end // size))
        self.reads += blocks[:first_whole]
        self.reads += blocks[past_whole:past_written]
