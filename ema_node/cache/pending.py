"""What has happened to a pool's blocks since the last step, and the plan that it adds up to."""

from collections.abc import Sequence

import numpy as np

from ema_node.cache.blocks import ACTIVE, CACHED, NOWHERE
from ema_node.cache.placement import Placement
from ema_node.cache.store import Store
from ema_node.spec.places import NO_INTS, Ints, join_pages
from ema_node.spec.plan import Move, Plan, Readdressing


class Pending:
    def __init__(self, store: Store, prefers_own: bool) -> None:
        self._store, self._blocks, self._prefers_own = store, store.blocks, prefers_own
        self.step = 0  # the latest one planned
        self.num_moved = 0  # blocks, ever
        self.new: set[int] = set()  # allocated since blocks were last placed, and so still empty
        self.unplaced: list[int] = []  # that were active with no address, or the wrong one
        self.moves: list[Move] = []
        self._moved: list[tuple[Ints, Ints]] = []  # blocks, and the addresses that they had

    def place(self, level: int, most_streamed: int, keeps_addresses: bool) -> list[Move]:
        columns = self._blocks.all
        ids, self.unplaced = np.array(list(dict.fromkeys(self.unplaced)), np.int64), []
        is_empty = (columns.address[ids] == NOWHERE) & ~columns.is_saved[ids]
        self._blocks.retire(ids[is_empty & (columns.state[ids] == CACHED)])
        ids = ids[columns.state[ids] == ACTIVE]
        return self._rearrange(level, most_streamed, ids, None, keeps_addresses)

    def shrink(self, level: int, most_streamed: int, leaving: Ints, keeps_addresses: bool) -> None:
        self.moves += self._rearrange(level, most_streamed, NO_INTS, leaving, keeps_addresses)

    def readdress(self, ids: Ints, addresses: Ints) -> None:
        self._moved.append((ids, self._blocks.all.address[ids]))
        self._blocks.all.address[ids] = addresses

    def plan(self, later_moves: list[Move], copies: Sequence[tuple[int, int]]) -> Plan:
        store = self._store
        if zeroed := store.own.take_dirty():
            later_moves.append(Move(zeroed=zeroed))
        for pair in map(np.array, copies):
            if self._blocks.all.address[pair].max() >= store.window.addresses.start:
                source, target = store.places(pair)[:, None]
                later_moves.append(
                    Move(copies=join_pages(source, target, store.geometry.page_bytes))
                )
        self._blocks.reuse_reported()
        self.step += 1
        moves, self.moves = self.moves, []
        return Plan(
            self.step,
            tuple(moves),
            level=store.window.level,
            later_moves=tuple(later_moves),
            readdressing=self._readdressing() if self._moved else None,
        )

    def _rearrange(
        self, level: int, most_streamed: int, ids: Ints, leaving: Ints | None, keeps_addresses: bool
    ) -> list[Move]:
        blocks, new = self._blocks, np.fromiter(self.new, np.int64)
        placement = Placement(
            self._store,
            level,
            most_streamed,
            NO_INTS if leaving is None else leaving,
            new[blocks.all.pins[new] == 0],  # a connector may be about to read what was there
            keeps_addresses,
            self._prefers_own,
            is_urgent=leaving is not None,
        )
        moves, ids, old_addresses = placement.run(ids)
        is_active = blocks.all.state[ids] == ACTIVE
        self.unplaced += ids[is_active & (blocks.all.address[ids] == NOWHERE)].tolist()
        # A paused request looks its addresses up again as it resumes.
        if (is_known := is_active & (old_addresses != NOWHERE) & ~blocks.among(ids, new)).any():
            self._moved.append((ids[is_known], old_addresses[is_known]))
        num_bytes = sum(int(move.copies.num_bytes.sum()) for move in moves if move.copies)
        self.num_moved += num_bytes // self._store.geometry.page_bytes
        return moves

    def _readdressing(self) -> Readdressing | None:
        """A block may have moved twice, and the engine knows only its first address."""
        moved, self._moved = self._moved, []
        ids, old = map(np.concatenate, zip(*moved, strict=True))
        ids, first = np.unique(ids, return_index=True)
        old, new = old[first], self._blocks.all.address[ids]
        has_changed = (new != NOWHERE) & (new != old)
        return Readdressing(old[has_changed], new[has_changed]) if has_changed.any() else None
