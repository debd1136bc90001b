"""The table from streamed numbers to homes, and the copies that follow from it."""

from array import array
from collections.abc import Iterable
from typing import cast

import numpy as np

from ema_node.blocks.changes import Changes
from ema_node.blocks.geometry import Geometry
from ema_node.blocks.host_home import HostHome
from ema_node.blocks.loans import Home, Loan, Loans
from ema_node.blocks.numbers import Numbers
from ema_node.blocks.places import OWN, Ints, Runs, place
from ema_node.blocks.tables import Accesses


class StreamedBlocks:
    """A freed block keeps its home, and so the prefix cached in it, until either its number or its
    home is needed for another. Then it is forgotten."""

    def __init__(self, geometry: Geometry, changes: Changes, host: HostHome) -> None:
        self._page_bytes = geometry.page_bytes
        self._parts_per_page = geometry.parts_per_page
        self._changes = changes
        self._host = host
        self._homes: dict[int, Home] = {}
        # A home's place less its number's offset. Blocks that have the same can be one copy.
        self._shifts = np.zeros(geometry.num_numbers, dtype=np.int64)
        self._slabs = np.zeros(geometry.num_numbers, dtype=np.int64)
        self._read_in = np.zeros(geometry.num_numbers, dtype=np.int64)  # which round of reads
        self._round = 1
        self.numbers = Numbers(geometry.num_numbers, geometry.windows[0])
        self.loans = Loans()
        self.in_own_blocks: dict[int, int] = {}  # own block -> the number whose home it is
        self.num_used = 0
        self.version = 0  # while it stays the same, so do the copies for the same accesses

    def home_of(self, number: int) -> Home:
        return self._homes[number]

    def loan_of(self, number: int | None) -> Loan | None:
        home = self._homes.get(number)  # type: ignore[arg-type]
        return None if home is None else home.loan

    def allocate(self, count: int, near: int | None) -> list[int]:
        """If possible in the slab of block `near`. The engine drops any prefixes cached in them."""
        blocks, loan = [], self.loan_of(near)
        for _ in range(count):
            number, home = self.choose(loan)
            if self._homes.get(number) != home:
                self._point(number, home)
            self.claim(number)
            blocks.append(number)
            loan = home.loan
        return blocks

    def choose(self, near: Loan | None) -> tuple[int, Home]:
        """A free number and a free borrowed home that suit each other, if possible in `near`."""
        loan = self.loans.choose(near)
        at = max(loan.free)
        if at not in loan.reserved:
            self.numbers.reserve_for(loan)
        number = loan.reserved.get(at)
        if number is not None and self.numbers.is_free(number):
            return number, Home(loan, at)
        number = self.numbers.any_free()
        suiting = self.numbers.reserved_for.get(number)
        return number, suiting if suiting and suiting.is_free else Home(loan, at)

    def home_for(self, number: int, near: Loan | None) -> Home:
        """A free borrowed home for a block that must keep its number."""
        suiting = self.numbers.reserved_for.get(number)
        if suiting is None:
            spare = near.free.difference(near.reserved) if near else None
            suiting = Home(near, max(spare)) if spare else self.loans.find_unnumbered()
            if suiting and suiting.loan:
                self.numbers.reserve(number, suiting.loan, suiting.at)
        if suiting and suiting.is_free:
            return suiting
        loan = self.loans.choose(near)
        return Home(loan, max(loan.free))

    def add(self, number: int, home: Home) -> None:
        """Put a free number into use, with a free home."""
        self._point(number, home)
        self.claim(number)

    def claim(self, number: int) -> None:
        """Put a freed block back into use."""
        loan, at = self._homes[number]
        if loan is None:
            self.in_own_blocks[at] = number
        else:
            self.loans.take(loan, at)
            self._host.note_used(loan.places[at])
        self.numbers.take(number)
        self.num_used += 1

    def put(self, number: int) -> int | None:
        """Free a block. If its home was an own block, return that, for the caller to free."""
        loan, at = self._homes[number]
        if loan is not None and loan.is_open:
            self.loans.put(loan, at)
            self._host.note_freed(loan.places[at])
            self.numbers.put(number)
            self.num_used -= 1
            return None
        self.remove(number)
        self._changes.forget([number])
        return at if loan is None else None

    def remove(self, number: int) -> Home:
        """Part a block in use from its home, and free both. The caller keeps the contents."""
        home = loan, at = self._homes.pop(number)
        if loan is None:
            del self.in_own_blocks[at]
        else:
            del loan.numbers[at]
            self.loans.put(loan, at)
            self._host.note_freed(loan.places[at])
        self.numbers.put(number)
        self.num_used -= 1
        return home

    def close(self, loan: Loan) -> None:
        """Place nothing more in it. Its blocks in use stay until they are freed or moved."""
        self.loans.close(loan)
        for number in list(loan.reserved.values()):
            self.numbers.unreserve(number)
        for at in loan.free.intersection(loan.numbers):
            self._forget(loan.numbers[at])

    def resize(self, window: range) -> None:
        """Blocks in use outside the new window are the caller's to remove."""
        self.numbers.resize(window)
        self._round += 1
        self.version += 1
        for number in [n for n in self._homes if n not in window and self.numbers.is_free(n)]:
            self._forget(number)

    def put_in_order(self, loans: Iterable[Loan]) -> dict[int, int]:
        """Give consecutive homes consecutive numbers, moving no byte. Return the new numbers.

        These must be all the loans, and every block's home must be in one of them.
        """
        ordered = sorted(loans, key=lambda loan: (loan.peer, loan.slab))
        homes = [Home(loan, at) for loan in ordered for at in range(len(loan.places))]
        window = self.numbers.window
        free = [home for home in homes if home.is_free]
        unnumbered = set(free[len(free) - max(0, len(homes) - len(window)) :])
        old_numbers = {home: number for number, home in self._homes.items()}
        self._changes.forget(old_numbers[home] for home in unnumbered if home in old_numbers)
        self._homes, self.numbers = {}, Numbers(len(self._shifts), window)
        for loan in ordered:
            loan.numbers, loan.reserved = {}, {}
        renumbered = {}
        for number, home in zip(window, (h for h in homes if h not in unnumbered), strict=False):
            self.numbers.reserve(number, cast(Loan, home.loan), home.at)
            if (old := old_numbers.get(home)) is not None:
                self._point(number, home)
                if not home.is_free:
                    self.numbers.take(number)
                if old != number:
                    renumbered[old] = number
        self.numbers.is_changed = False
        return renumbered

    def copies(
        self, accesses: Accesses, level: int, within_slabs: bool, most_gap: int
    ) -> tuple[Runs | None, Runs | None]:
        """A step's fetches and write-backs.

        Each copy has a fixed cost. So when two blocks to fetch are at most `most_gap` apart, the
        unneeded ones between them are copied too.
        """
        written = self._runs(accesses.writes, self._parts_per_page, level, within_slabs)
        fetches = self._runs(accesses.reads, 1, level, within_slabs, most_gap)
        return fetches, written and written.reversed()

    def new_fetches(self, accesses: Accesses, level: int, within_slabs: bool) -> Runs | None:
        """Of the blocks that the last call's accesses did not read, or read from another home.

        These copies run through no gap, since the window may hold blocks there that are needed.
        """
        reads = np.frombuffer(accesses.reads, dtype=np.int64)
        new = reads[self._read_in[reads] != self._round]
        self._round += 1
        self._read_in[reads] = self._round
        return self._runs(new, 1, level, within_slabs)

    def _runs(
        self,
        parts: "array[int] | Ints",
        parts_per_page: int,
        level: int,
        within_slabs: bool,
        gap: int = 0,
    ) -> Runs | None:
        if not len(parts):
            return None
        ordered = np.array(parts)
        ordered.sort()
        blocks = ordered if parts_per_page == 1 else ordered // parts_per_page
        shifts, steps = self._shifts[blocks], ordered[1:] - ordered[:-1]
        edges = np.empty(len(ordered) + 1, dtype=bool)
        edges[0] = edges[-1] = True
        breaks = np.logical_or(steps > 1 + gap, shifts[1:] != shifts[:-1], out=edges[1:-1])
        if within_slabs:
            breaks |= np.diff(self._slabs[blocks]) != 0
        if gap and self.in_own_blocks:  # own blocks between two homes may have been lent
            breaks |= (steps > 1) & (self._slabs[blocks[1:]] < 0)
        bounds = edges.nonzero()[0]
        starts, part_bytes = bounds[:-1], self._page_bytes // parts_per_page
        first = ordered[starts]
        offsets = first * part_bytes
        num_bytes = (ordered[bounds[1:] - 1] - first + 1) * part_bytes
        return Runs(shifts[starts] + offsets, offsets + place(OWN, level), num_bytes)

    def _point(self, number: int, home: Home) -> None:
        if number in self._homes:
            self._forget(number)
        if home.loan is not None:
            if home.at in home.loan.numbers:
                self._forget(home.loan.numbers[home.at])
            home.loan.numbers[home.at] = number
        self._homes[number] = home
        self._read_in[number] = 0
        self._shifts[number] = home.place(self._page_bytes) - number * self._page_bytes
        self._slabs[number] = -1 if home.loan is None else home.loan.slab
        self.version += 1

    def _forget(self, number: int) -> None:
        loan, at = self._homes.pop(number)
        if loan is not None:
            del loan.numbers[at]
        self._changes.forget([number])
