"""Joins an engine to its member. vLLM, the Python API and the simulator all use this one adapter.

For each step the engine calls `rebalance`, allocates with `take`, and calls `plan`. It gives the
plan to every rank's memory side, and calls `finish` once the step has run.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Generic, Protocol, TypeVar

from ema_node.blocks.loans import Loan
from ema_node.blocks.plan import Plan
from ema_node.blocks.tables import Accesses, StreamedTable
from ema_node.slices.member import Member
from ema_node.slices.pausing import Pausing, PausingEngine
from ema_node.slices.spec import Layout, Prefetch
from ema_node.slices.vacating import Holder, Vacating

Request = TypeVar("Request", bound=Hashable)
# Rewrites an engine's block tables, given the new number for each old one.
Renumber = Callable[[Mapping[int, int]], None]
_NO_COPIES = Plan(step=0)


class Engine(Protocol[Request]):
    def block_table(self, request: Request, start: int) -> Sequence[int]:
        """From a position on. Of several cache groups, only full attention's has a table here."""

    def preemption_order(self) -> Iterable[Request]:
        """The requests that have blocks, the first to preempt first."""

    def preempt(self, request: Request) -> None:
        """Free its blocks, to compute it again later."""


class Adapter(Generic[Request]):
    """Without `renumber`, a block that moves to own memory is streamed until it is freed, and none
    can be resident. Unless steps are `exact`, a request may compute only some of its chunk."""

    def __init__(
        self,
        member: Member,
        engine: Engine[Request],
        block_tokens: int,
        renumber: Renumber | None = None,
        exact: bool = True,
    ) -> None:
        self._member = member
        self._context = member.context
        self._pool = member.pool
        self._engine = engine
        self._block_tokens = block_tokens
        self._renumber = renumber
        self._exact = exact
        self._vacating = Vacating(member, renumber is not None, self.holders)
        self._pausing: Pausing[Request] | None = None
        self._tables: dict[Request, StreamedTable] = {}
        self._tables_window = self._pool.window
        self._last_computing_step = 0
        self._last_accesses: object = None
        self._last_copies = _NO_COPIES

    def allow_pausing(self, engine: PausingEngine[Request]) -> Pausing[Request]:
        """For an engine that can renumber, and can leave a running request out of its steps."""
        self._pausing = Pausing(self._member, engine, self._apply)
        return self._pausing

    def rebalance(
        self, now: float, growth_blocks: int, waiting_blocks: int, longest_blocks: int = 0
    ) -> None:
        """Recall, ask and vacate. A `plan` must follow, even an empty one.

        `waiting_blocks` is what requests need for tokens that they already have. `growth_blocks`
        is what running ones will need next, which lets both sides act ahead of need.
        `longest_blocks` is what one request needs, if the engine has guaranteed it so many.
        """
        if waiting_blocks:
            self._context.demand.note_waiting(now)
        self._context.demand.growth_blocks = growth_blocks
        self._context.demand.longest_blocks = longest_blocks
        pool, pausing = self._pool, self._pausing
        pool.host.is_used = pausing is not None and self._context.spec.host_memory != 0
        held_blocks = pool.num_used + len(pool.host.in_use)
        self._member.want(now, held_blocks + waiting_blocks + growth_blocks)
        self._apply()
        self._apply(self._vacating.run())
        # A lender waits for this step's moves, so those that cross to the host go in the next.
        if pausing and pool.host.in_use and not self._vacating.has_handed_back:
            pausing.resume()

    def expect(self, now: float, num_blocks: int) -> None:
        """A request has arrived during a step: recall or ask now, so that the next can start it."""
        self._member.want(now, self._context.demand.blocks + num_blocks)

    def note_waiting(self, now: float) -> None:
        """Some request cannot run. If none does for a while, everything lent is recalled."""
        self._context.demand.note_waiting(now)

    def take(self, request: Request, count: int, resident: bool = False) -> list[int]:
        """Allocate more blocks. If that moves others, a `plan` must follow."""
        streamed = self.table(request).blocks if count > self._pool.own.num_free else None
        self._context.demand.note_taken(self._context.step + 1, count)
        blocks = self._pool.take(count, streamed[-1] if streamed else None, resident)
        if self._pausing and self._pool.level:
            self._pausing.grew_on_loan.add(request)
        self._apply()
        return blocks

    def forget(self, request: Request) -> None:
        """Its blocks have been freed."""
        self._tables.pop(request, None)
        if self._pausing:
            self._pausing.forget(request)

    def forget_tables(self) -> None:
        """Some entry in a block table has been replaced."""
        self._tables.clear()

    def table(self, request: Request) -> StreamedTable:
        tables = self._current_tables()
        if (table := tables.get(request)) is None:
            table = tables[request] = StreamedTable(self._pool.window.start)
        table.extend(self._engine.block_table(request, table.length))
        return table

    def holders(self) -> list[Holder]:
        return [
            Holder(blocks, partial(self._engine.preempt, request), partial(self._store, request))
            for request in self._engine.preemption_order()
            if (blocks := self.table(request).blocks)
        ]

    def plan(self, chunks: Iterable[tuple[Request, int, int]] | None = None) -> Plan:
        """Number the next step, in which each request computes its tokens from a start to an end.

        With no chunks at all, pass None. They are read only if some block is streamed.
        """
        context, pool = self._context, self._pool
        context.step += 1
        copies = _NO_COPIES
        if chunks is not None:
            self._last_computing_step = context.step
            context.demand.note_progress()
            if pool.streamed.num_used:
                copies = self._copies(chunks)
        plan = Plan(
            context.step,
            pool.take_moves(),
            copies.fetches,
            copies.write_backs,
            pool.level,
            self._member.borrower.budget.group_size,
            context.spec.prefetch is Prefetch.AHEAD,
            copies.step,
            copies.new_since,
            copies.new_fetches,
        )
        if plan.streams or not pool.streamed.num_used:
            self._member.latest_copies = plan
        self._member.saving.run()
        return plan

    def finish(self, plan: Plan, seconds: float) -> None:
        context, borrower = self._context, self._member.borrower
        if plan.step <= self._last_computing_step:
            context.demand.note_progress()
        context.num_finished_steps += 1
        compute_s = self._member.meter.record_step(plan, seconds, borrower.sources.values())
        borrower.budget.record_step(plan.step, compute_s)
        if context.num_finished_steps == 1:
            borrower.budget.update()

    def _apply(self, then: Mapping[int, int] | None = None) -> None:
        """Tell the engine the pool's new numbers, and `then` some that follow on from those."""
        for renumbered in (self._pool.take_renumbered(), then):
            if renumbered and self._renumber:
                self._tables.clear()
                self._renumber(renumbered)

    def _store(self, request: Request, loans: set[Loan]) -> bool:
        loan_of = self._pool.streamed.loan_of
        blocks = [block for block in self.table(request).blocks if loan_of(block) in loans]
        return self._pausing is not None and self._pausing.store(blocks)

    def _current_tables(self) -> dict[Request, StreamedTable]:
        """When the window changes, so does which of a request's blocks are streamed."""
        if self._tables_window is not self._pool.window:
            self._tables_window = self._pool.window
            self._tables.clear()
        return self._tables

    def _copies(self, chunks: Iterable[tuple[Request, int, int]]) -> Plan:
        """Until some request starts a block, each decode step copies what the last one did."""
        tables, size = self._current_tables(), self._block_tokens
        accesses = Accesses(size, self._pool.geometry.parts_per_page, self._exact)
        for request, start, end in chunks:
            table = tables.get(request)
            if table is None or table.length * size < end:
                table = self.table(request)
            if table.blocks:
                accesses.add(table, start, end)
        if self._pool.host.is_used or self._pool.host.num_chunks:
            parts = self._pool.geometry.parts_per_page
            written = frozenset(self._pool.place_of(part // parts) for part in accesses.writes)
            self._pool.host.note_written(written)
            self._member.saving.being_written = written
        if not (accesses.reads or accesses.writes):
            return _NO_COPIES
        streamed, gap = self._pool.streamed, self._member.borrower.budget.gap_blocks
        within_slabs = self._context.spec.layout is Layout.SLAB_MAJOR
        if (asked := (streamed.version, within_slabs, gap, accesses)) != self._last_accesses:
            self._last_accesses, level = asked, self._pool.level
            self._last_copies = Plan(
                self._context.step,
                (),
                *streamed.copies(accesses, level, within_slabs, gap),
                new_since=self._last_copies.step,
                new_fetches=streamed.new_fetches(accesses, level, within_slabs),
            )
        return self._last_copies
