"""Elastic block numbers, and the home that each one's contents live in."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ema_node.slices.geometry import Geometry
from ema_node.slices.idset import IdSet
from ema_node.slices.layouts import OWN_LANE, Ints, Runs, coalesce, lane_of
from ema_node.slices.packing import Packing

_NO_LANE = -1


@dataclass(eq=False)
class Loan:
    """A borrowed slab and the elastic blocks whose home it is."""

    peer: int
    slab: int
    numbers: list[int] = field(default_factory=list)  # those that it was opened with
    num_in_use: int = 0  # of `numbers`, wherever they now live
    used: set[int] = field(default_factory=set)
    free: set[int] = field(default_factory=set)
    closed: bool = False  # on its way back: nothing more is placed in it


class ElasticBlocks:
    """An elastic number is usable only while it has a home.

    The home can change while the number stays, so an engine's block tables never hear of a move.
    Numbers that lose their home go to `forgotten`, since a prefix cached in them is gone.

    Copies are long only where numbers and homes run in step, so a move must leave no trace: a
    moved block is a guest in place of a free number, which has its home again when the guest is
    freed, and a loan's numbers become available to the next loan all together.
    """

    def __init__(self, geometry: Geometry, forgotten: set[int]) -> None:
        self._page_bytes = geometry.page_bytes
        self._forgotten = forgotten
        self._num_blocks = geometry.elastic_blocks
        total = geometry.total_blocks
        self._homeless = IdSet(total, range(geometry.own_blocks, total))
        self._lane, self._offset, self._slab = np.zeros((3, total), dtype=np.int64)
        self._lane[:] = _NO_LANE
        self._known_stretches: dict[bool, Ints] = {}
        self._loan_of: dict[int, Loan] = {}
        self._opened_with: dict[int, Loan] = {}
        self._guests: set[int] = set()
        self._displaced_by: dict[int, int] = {}  # guest -> the number whose home it has
        self._loans_by_room: dict[int, dict[Loan, None]] = {}
        self._moves: list[tuple[int, int, int, int, int]] = []
        self.packed = False  # fill the fullest slabs, so that the others empty and can go back
        self.num_rehomings = 0  # while it stays the same, so do the copies for the same blocks
        self.num_free = 0
        self.num_used = 0  # in loans; a block housed in own memory counts as that own block

    @property
    def num_homeless(self) -> int:
        return len(self._homeless)

    @property
    def any_housed(self) -> bool:
        return len(self._homeless) < self._num_blocks

    @property
    def any_guests(self) -> bool:
        return bool(self._guests)

    def loan_of(self, block: int) -> Loan | None:
        return self._loan_of.get(block)

    def is_guest(self, block: int) -> bool:
        """Whether a block in use has been moved from the slab that it was allocated in."""
        return block in self._guests

    def open_loan(self, peer: int, slab: int, packing: Packing, start: float = 0.0) -> Loan:
        """House numbers in a slab. Lenders grant downwards, so these count down to stay aligned.

        Each lender's slabs count down from their own `start`, a share of the way through the
        numbers, so that neighbouring slabs still make one copy when lenders take turns to grant.
        """
        loan, size = Loan(peer, slab), packing.blocks_per_slab
        num_bands = max(1, self._num_blocks // size)
        band = (round(start * num_bands) + packing.shelf.num_slabs - 1 - slab) % num_bands
        end = len(self._lane) - band * size
        in_line = size <= self._num_blocks and all(
            block in self._homeless for block in range(end - size, end)
        )
        for cell in reversed(range(min(size, len(self._homeless)))):
            block = end - size + cell if in_line else self._homeless.pop_highest()
            self._homeless.discard(block)
            column, self._offset[block] = packing.home(slab, cell)
            self._lane[block], self._slab[block] = lane_of(peer, column), slab
            self._loan_of[block] = self._opened_with[block] = loan
            loan.numbers.append(block)
            loan.free.add(block)
        self._note_rehoming()
        self._list(loan)
        return loan

    def close_loan(self, loan: Loan) -> None:
        self._unlist(loan)
        loan.closed = True
        while loan.free:
            self._unhouse(loan.free.pop())
        self._release_numbers(loan)

    def take(self, near: int | None) -> int:
        """A block in the slab of `near`, else in the roomiest, to keep a request in few slabs."""
        loan = None if near is None else self._loan_of.get(near)
        if self.packed or loan is None or not loan.free:
            room = (min if self.packed else max)(self._loans_by_room)
            loan = next(iter(self._loans_by_room[room]))
        block = min(loan.free)
        self.claim(block)
        return block

    def claim(self, block: int) -> None:
        loan = self._loan_of[block]
        self._unlist(loan)
        loan.free.remove(block)
        loan.used.add(block)
        loan.num_in_use += 1
        self.num_used += 1
        self._list(loan)

    def put(self, block: int) -> int | None:
        """Free a block. If its home was an own block, return that, for the caller to free."""
        loan, origin = self._loan_of.get(block), self._opened_with[block]
        own_home = int(self._offset[block]) // self._page_bytes if loan is None else None
        heir = self._displaced_by.pop(block, block)
        self._guests.discard(block)
        if loan is not None:
            loan.used.remove(block)
            self.num_used -= 1
            if not loan.closed:
                if heir != block:
                    self._take_over_home(heir, guest=block)
                self._unlist(loan)
                loan.free.add(heir)
                self._list(loan)
        origin.num_in_use -= 1
        if origin.closed:
            self._unhouse(block)
            self._release_numbers(origin)
        return own_home

    def move_to_own(self, block: int, own_block: int) -> None:
        self._move(block, OWN_LANE, own_block * self._page_bytes, -1)

    def move_to_loan(self, block: int, near: int | None) -> None:
        """Give `block` the home of a free number, which loses it."""
        donor = self.take(near)
        self._move(block, int(self._lane[donor]), int(self._offset[donor]), int(self._slab[donor]))
        loan = self._loan_of[block] = self._loan_of[donor]
        self._displaced_by[block] = donor
        loan.num_in_use -= 1
        loan.used.remove(donor)
        loan.used.add(block)
        self._unhouse(donor)

    def take_moves(self) -> Runs | None:
        moves, self._moves = self._moves, []
        return coalesce(Runs(*np.array(moves, dtype=np.int64).T)) if moves else None

    def fetches(
        self, blocks: Sequence[int] | Ints, within_slabs: bool, most_gap: int = 0
    ) -> Runs | None:
        """The copies that bring `blocks`, given in any order and with repeats, into the window.

        A copy runs on through up to `most_gap` other blocks rather than end and start again.
        """
        if len(blocks) == 0:
            return None
        ordered = np.sort(np.asarray(blocks, dtype=np.int64))
        stretch = self._stretches(within_slabs)[ordered]
        is_edge = np.ones(len(ordered) + 1, dtype=bool)
        is_edge[1:-1] = (ordered[1:] > ordered[:-1] + (1 + most_gap)) | (
            stretch[1:] != stretch[:-1]
        )
        first, last = ordered[is_edge[:-1]], ordered[is_edge[1:]]
        return Runs(
            self._lane[first],
            self._offset[first],
            np.full(len(first), OWN_LANE),
            first * self._page_bytes,
            (last + 1 - first) * self._page_bytes,
        )

    def _stretches(self, within_slabs: bool) -> Ints:
        """A label for each number, shared by neighbours whose homes are neighbours too."""
        if within_slabs not in self._known_stretches:
            lane, offset, slab = self._lane, self._offset, self._slab
            differs = (lane[1:] != lane[:-1]) | (offset[1:] != offset[:-1] + self._page_bytes)
            if within_slabs:
                differs |= slab[1:] != slab[:-1]
            self._known_stretches[within_slabs] = np.concatenate(([0], differs.cumsum()))
        return self._known_stretches[within_slabs]

    def _move(self, block: int, lane: int, offset: int, slab: int) -> None:
        source = int(self._lane[block]), int(self._offset[block])
        self._moves.append((*source, lane, offset, self._page_bytes))
        self._lane[block], self._offset[block], self._slab[block] = lane, offset, slab
        self._note_rehoming()
        self._guests.add(block)
        self._displaced_by.pop(block, None)
        self._loan_of.pop(block).used.remove(block)
        self.num_used -= 1

    def _unhouse(self, block: int) -> None:
        self._loan_of.pop(block, None)
        self._lane[block] = _NO_LANE
        self._note_rehoming()
        self._forgotten.add(block)

    def _take_over_home(self, block: int, guest: int) -> None:
        for column in (self._lane, self._offset, self._slab):
            column[block] = column[guest]
        self._loan_of[block] = self._loan_of[guest]
        self._note_rehoming()

    def _note_rehoming(self) -> None:
        self._known_stretches.clear()
        self.num_rehomings += 1

    def _release_numbers(self, loan: Loan) -> None:
        if loan.num_in_use == 0:
            for block in loan.numbers:
                self._homeless.add(block)

    def _list(self, loan: Loan) -> None:
        if room := len(loan.free):
            self._loans_by_room.setdefault(room, {})[loan] = None
            self.num_free += room

    def _unlist(self, loan: Loan) -> None:
        if room := len(loan.free):
            del self._loans_by_room[room][loan]
            if not self._loans_by_room[room]:
                del self._loans_by_room[room]
            self.num_free -= room
