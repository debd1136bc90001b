"""What the pool knows about each block.

A block keeps its *id* for as long as it keeps its contents, wherever they move. Its *address* is
what a kernel's block table holds, and changes when the block moves.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ema_node.spec.places import Ints

NOWHERE = -1  # in place of an address, a block id or a slot on the host

# The states of a block. A tier also notes the state of the block at each of its addresses.
BLANK = 0  # free, and its contents are of no use
SAVED = 1  # only of an own address: its block is cached, and the host has a copy
CACHED = 2  # free, and holds a prefix
PARKED = 3  # only paused requests hold it, so it may be swapped out but not lost
ACTIVE = 4  # a request uses it or a connector has pinned it, so it needs an address
ABSENT = 5  # only of an address: it is lent, or has no memory behind it


class Columns(NamedTuple):
    """Arrays by block id."""

    state: NDArray[np.uint8]
    address: Ints
    is_used: NDArray[np.bool_]  # the engine has a reference to it
    is_prefix: NDArray[np.bool_]  # it is to be cached once it is free
    is_pinned_in_use: NDArray[np.bool_]  # its layers have no hook, so it cannot be streamed
    pins: NDArray[np.int32]  # copies by a connector that are under way
    holds: NDArray[np.int32]  # paused requests
    used_at: Ints  # when it was last taken or freed
    host_slot: Ints  # where the host has its copy, or is receiving one
    is_saved: NDArray[np.bool_]  # that copy is complete


_TYPES = (np.uint8, np.int64, bool, bool, bool, np.int32, np.int32, np.int64, np.int64, bool)


class Blocks:
    """`all` serves work on many blocks. `one` has the same columns, and is quicker for one."""

    def __init__(self, num_own: int) -> None:
        self.num_ids = num_own
        self._resize(Columns(*(np.zeros(0, kind) for kind in _TYPES)), num_own)
        self.all.address[:] = range(num_own)
        self._spare_ids: deque[int] = deque()
        self.evicted: list[int] = []  # that the engine has not heard of
        self._reported: list[int] = []  # that it heard of in this step

    def new_id(self) -> int:
        if self._spare_ids:
            return self._spare_ids.popleft()
        if self.num_ids == len(self.all.state):
            self._resize(self.all, self.num_ids + self.num_ids // 2 + 1)
        self.num_ids += 1
        return self.num_ids - 1

    def in_state(self, state: int) -> Ints:
        return np.flatnonzero(self.all.state == state)

    def are_pinned(self, ids: Ints) -> NDArray[np.bool_]:
        return self.all.is_pinned_in_use[ids] | (self.all.pins[ids] > 0)

    def among(self, ids: Ints, others: Ints) -> NDArray[np.bool_]:
        """As `np.isin`, but it sorts nothing."""
        is_other = np.zeros(self.num_ids, bool)
        is_other[others] = True
        return is_other[ids]

    def oldest(self, ids: Ints, count: int) -> Ints:
        """The `count` that were taken or freed longest ago, oldest first."""
        if count < len(ids):
            ids = ids[self.all.used_at[ids].argpartition(count)[:count]]
        return ids.take(self.all.used_at[ids].argsort())

    def retire(self, ids: Ints) -> None:
        """These blocks have lost their contents."""
        self.all.state[ids], self.all.address[ids] = BLANK, NOWHERE
        self.evicted += ids.tolist()

    def report_evicted(self) -> list[int]:
        evicted, self.evicted = self.evicted, []
        self._reported += evicted
        return evicted

    def reuse_reported(self) -> None:
        """An id is reused only after the step that reported it. Until then a connector may still
        name it, and must find it empty rather than find another block."""
        self._spare_ids += self._reported
        self._reported.clear()

    def _resize(self, old: Columns, size: int) -> None:
        self.all = Columns(*(np.pad(column, (0, size - len(column))) for column in old))  # type: ignore[arg-type]
        for column in (self.all.address, self.all.host_slot):
            column[len(old.state) :] = NOWHERE
        self.one: Any = Columns(*map(memoryview, self.all))  # type: ignore[arg-type]
