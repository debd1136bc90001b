"""The pool's last tier: pinned host memory, which nobody can recall and no kernel can read.

A *slot* holds one block. It is either a copy of a block that also has an address, or the only
place that the block has. Copies are made in the background, so that a block can leave at once.
Slots come in numbered *chunks*, and any chunk that holds nothing can be given up.
"""

from collections.abc import Sequence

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
        self.chunks: set[int] = set()  # that are pinned

    @property
    def num_chunks(self) -> int:
        return len(self.chunks)

    @property
    def num_slots(self) -> int:
        """Those in chunks that are not set aside for streaming."""
        aside = self._streamed_chunks.union(range(self.num_reserved_chunks))
        return (len(self.chunks) - len(aside)) * self.chunk_blocks

    @property
    def num_used(self) -> int:
        return self.num_slots - self.num_free + len(self._streamed_chunks) * self.chunk_blocks

    def places(self, slots: Ints) -> Ints:
        chunks, indices = slots // self.chunk_blocks, slots % self.chunk_blocks
        return place(HOST, 0) + (chunks << COLUMN_SHIFT) + indices * self._page_bytes

    def grow(self, num_chunks: int, is_reserved: bool = False, without: Sequence[int] = ()) -> None:
        """The chunks below `num_chunks` are now pinned, but for those that it does `without`."""
        more = max(0, num_chunks * self.chunk_blocks - len(self._is_free))
        self._is_free = np.append(self._is_free, np.zeros(more, bool))
        added = list(set(range(num_chunks)).difference(self.chunks, without))
        self.chunks.update(added)
        self._is_free.reshape(-1, self.chunk_blocks)[added] = not is_reserved
        self.num_free += len(added) * self.chunk_blocks * (not is_reserved)
        self.num_reserved_chunks += num_chunks * is_reserved

    def shrink(self, most_chunks: int) -> bool:
        """Give up as many as `most_chunks` that are wholly free. Return whether there was any."""
        self._occupy(leaving := self._free_chunks(most_chunks))
        self.chunks.difference_update(leaving)
        return bool(leaving)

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

    def spare_chunks(self, most_slots: int) -> list[int]:
        """Whole chunks to stream from: reserved ones, and then free ones of at most these slots."""
        reserved = [n for n in range(self.num_reserved_chunks) if n not in self._streamed_chunks]
        return reserved + self._free_chunks(most_slots // self.chunk_blocks)

    def take_chunks(self, chunks: list[int]) -> None:
        self._occupy([chunk for chunk in chunks if chunk >= self.num_reserved_chunks])
        self._streamed_chunks.update(chunks)

    def release_chunks(self, chunks: list[int]) -> None:
        for chunk in chunks:
            self._streamed_chunks.remove(chunk)
            if chunk >= self.num_reserved_chunks:
                self.release(chunk * self.chunk_blocks + np.arange(self.chunk_blocks))

    def _free_chunks(self, most: int) -> list[int]:
        is_free = self._is_free.reshape(-1, self.chunk_blocks).all(axis=1)
        return list(np.flatnonzero(is_free)[::-1][: max(0, most)].tolist())

    def _occupy(self, chunks: list[int]) -> None:
        self._is_free.reshape(-1, self.chunk_blocks)[chunks] = False
        self.num_free -= len(chunks) * self.chunk_blocks
