"""The pool's last tier: pinned host memory, which nobody can recall and no kernel can read.

A *slot* holds one block. It is either a copy of a block that also has an address, or the only
place that the block has. Copies are made in the background, so that a block can leave at once.
"""

import numpy as np

from ema_node.cache.blocks import NOWHERE, Blocks
from ema_node.spec.geometry import Geometry
from ema_node.spec.places import COLUMN_SHIFT, HOST, Ints, place


class HostTier:
    def __init__(self, geometry: Geometry, blocks: Blocks) -> None:
        self._page_bytes = geometry.page_bytes
        self._blocks = blocks
        self.chunk_blocks = geometry.host_chunk_blocks
        self._is_free = np.zeros(0, bool)
        self.num_free = 0
        self.num_saving = 0  # slots that background copies are filling
        self.num_reserved_chunks = 0  # the first, which serve only to stream a long request from
        self._streamed_chunks: set[int] = set()

    @property
    def num_chunks(self) -> int:
        return len(self._is_free) // self.chunk_blocks

    @property
    def num_slots(self) -> int:
        """Those in chunks that are not set aside for streaming."""
        aside = self._streamed_chunks.union(range(self.num_reserved_chunks))
        return len(self._is_free) - len(aside) * self.chunk_blocks

    @property
    def num_used(self) -> int:
        return self.num_slots - self.num_free + len(self._streamed_chunks) * self.chunk_blocks

    def places(self, slots: Ints) -> Ints:
        chunks, indices = slots // self.chunk_blocks, slots % self.chunk_blocks
        return place(HOST, 0) + (chunks << COLUMN_SHIFT) + indices * self._page_bytes

    def grow(self, num_chunks: int, is_reserved: bool = False) -> None:
        more = max(0, num_chunks - self.num_chunks) * self.chunk_blocks
        self._is_free = np.append(self._is_free, np.full(more, not is_reserved))
        self.num_free += more * (not is_reserved)
        self.num_reserved_chunks += num_chunks * is_reserved

    def take(self, count: int) -> Ints:
        """The lowest, so that the last chunks stay whole."""
        slots = np.flatnonzero(self._is_free)[:count]
        self._is_free[slots] = False
        self.num_free -= count
        return slots

    def release(self, slots: Ints) -> None:
        self._is_free[slots] = True
        self.num_free += len(slots)

    def drop_copies(self, ids: Ints) -> None:
        """A copy that is under way keeps its slot until `finish_saving`."""
        columns = self._blocks.all
        self.release(columns.host_slot[ids[columns.is_saved[ids]]])
        columns.host_slot[ids], columns.is_saved[ids] = NOWHERE, False

    def start_saving(self, ids: Ints) -> Ints:
        self._blocks.all.host_slot[ids] = slots = self.take(len(ids))
        self.num_saving += len(ids)
        return slots

    def finish_saving(self, ids: Ints, slots: Ints, succeeded: bool) -> Ints:
        """Return the blocks that now have a copy: those that have not changed or moved since."""
        columns = self._blocks.all
        is_wanted = columns.host_slot[ids] == slots
        columns.host_slot[ids[is_wanted]] = slots[is_wanted] if succeeded else NOWHERE
        is_saved = is_wanted & succeeded
        columns.is_saved[ids[is_saved]] = True
        self.release(slots[~is_saved])
        self.num_saving -= len(ids)
        return ids.compress(is_saved)

    def take_chunks(self, count: int, most_slots: int) -> list[int]:
        """Up to `count` whole chunks to stream from: reserved ones, and then free ones."""
        chunks = [n for n in range(self.num_reserved_chunks) if n not in self._streamed_chunks]
        by_chunk = self._is_free.reshape(-1, self.chunk_blocks)
        num_more = max(0, min(count - len(chunks), most_slots // self.chunk_blocks))
        more = np.flatnonzero(by_chunk.all(axis=1))[::-1][:num_more]
        by_chunk[more] = False
        self.num_free -= len(more) * self.chunk_blocks
        chunks = [*chunks[:count], *more.tolist()]
        self._streamed_chunks.update(chunks)
        return chunks

    def release_chunk(self, chunk: int) -> None:
        self._streamed_chunks.remove(chunk)
        if chunk >= self.num_reserved_chunks:
            self.release(chunk * self.chunk_blocks + np.arange(self.chunk_blocks))
