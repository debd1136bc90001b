"""A recall as its borrower answers it, from top to bottom.

Empty slabs go back at once. The others are vacated as the next step begins: their blocks move to
whatever room there is, and if there is too little, the engine stops requests in its own order.
The lender hears once the last copy from its slabs has run. Slabs that are no longer needed go
back the same way.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial

import numpy as np

from ema_node.borrow import budget
from ema_node.borrow.borrower import Borrower
from ema_node.borrow.source import Source
from ema_node.cache.levels import best_level, homes_needed
from ema_node.cache.pool import Pool
from ema_node.cache.tiers import slab_keys
from ema_node.spec.messages import ProtocolError, Release, batches
from ema_node.spec.orders import Detach, Order, Orders, Outcome
from ema_node.spec.places import HOST, NO_INTS
from ema_node.spec.transport import Clock, Transport

MAX_COUNTED_STEPS = 16
# The window is sorted when starting copies takes this share of a step. Sorting has every rank
# rewrite its block tables, so it is rare enough to take about a hundredth of the time.
_WORTH_SORTING = 0.05
_S_BETWEEN_SORTS_PER_BLOCK = 5e-4


class Stopped(Enum):
    """What an engine has done with the request that it would preempt first."""

    NOTHING = auto()  # no request is left, though copies or steps in flight still hold blocks
    PAUSED = auto()
    PREEMPTED = auto()


StopRequest = Callable[[], Stopped]


class Recalls:
    """With `keeps_addresses`, the engine cannot change its block tables."""

    def __init__(
        self,
        borrower: Borrower,
        pool: Pool,
        orders: Orders,
        transport: Transport,
        clock: Clock,
        keeps_addresses: bool,
    ) -> None:
        self._borrower, self._sources = borrower, borrower.sources.values()
        self._pool, self._window = pool, pool.window
        self._orders, self._transport, self._clock = orders, transport, clock
        self._keeps_addresses = keeps_addresses
        self._has_waited_for_homes = False
        self._next_sort_at = 0.0
        self.num_preemptions = 0
        self.steps_taken = [0] * (MAX_COUNTED_STEPS + 1)  # recalls, by the steps to their answer

    # Slabs become owed.

    def on_recall(self, source: Source, keep_slabs: int) -> None:
        if source.recalls and keep_slabs >= source.recalls[-1][0]:
            raise ProtocolError("it repeated a recall")
        if source.num_held > keep_slabs:
            source.recalls.append((keep_slabs, self._borrower.times.num_steps))
        source.peer.offer = replace(source.peer.offer, spare_slabs=0)
        source.owe(keep_slabs)

    def on_disconnect(self, source: Source) -> None:
        """The slabs stay this engine's until it unmaps them, so their contents can be moved."""
        source.connected, source.num_asked = False, 0
        source.owe(keep_slabs=0)

    def steps_since_recall(self, source: Source) -> int:
        """It shows the lender that this engine is alive, and only slow."""
        return self._borrower.times.num_steps - source.recalls[0][1] if source.recalls else 0

    # Empty ones go at once, even in the middle of a step.

    def return_empty(self) -> None:
        for source in self._owed():
            self._return_empty(source, source.num_owed)

    def return_surplus(self, excess_blocks: int) -> None:
        """Once a tick. An idle engine takes no steps, so its window closes here too."""
        pool, peers = self._pool, self._borrower.peers
        if self._window.level and excess_blocks <= 0 and not len(self._window.held()):
            pool.shrink(0, NO_INTS, keeps_addresses=True)
        needed = homes_needed(pool.reachable_levels, excess_blocks, pool.stream_limit)
        for source in peers:
            held = sum(each.num_lasting * each.packing.blocks_per_slab for each in peers)
            count = source.num_owed + max(0, held - needed) // source.packing.blocks_per_slab
            kept = len(source.slabs) - count
            if count and source.slabs:
                self._return_empty(source, count)
            source.num_surplus = source.num_lasting - kept

    def _return_empty(self, source: Source, most: int) -> None:
        slabs = sorted(source.slabs)
        is_empty = self._window.count_held(slab_keys(source.number, slabs)) == 0
        if empty := np.array(slabs, np.int64)[is_empty][:most].tolist():
            keys = slab_keys(source.number, empty)
            self._pool.shrink(self._window.level, keys, keeps_addresses=True)
        if empty or not source.num_owed:
            self._hand_back(source, empty)

    # The others are vacated as a step begins.

    def vacate(self, excess_blocks: int, stop_request: StopRequest) -> None:
        """Also shrink the window to fit the loans, given what requests need beyond own memory."""
        self._owe_surplus()
        if not ((owed := self._owed()) or self._window.level):
            return
        chosen = {source: self._choose_slabs(source) for source in owed}
        leaving = np.concatenate([NO_INTS, *(slab_keys(s.number, x) for s, x in chosen.items())])
        num_homes = self._window.num_homes - (self._window.count_homes(leaving) if owed else 0)
        level, num_preemptions = self._fitting_level(excess_blocks, num_homes), self.num_preemptions
        if not owed and level in (None, self._window.level):
            self._keep_copies_long()
            return
        if self._waits_for_homes(is_cramped=level is None):
            return
        while level is None:
            if (stopped := stop_request()) is Stopped.NOTHING:
                return
            self.num_preemptions += stopped is Stopped.PREEMPTED
            level = self._fitting_level(excess_blocks, num_homes)
        self._pool.shrink(level, leaving, self._keeps_addresses)
        cooldown_s = self._borrower.spec.preemption_cooldown_s
        for source, slabs in chosen.items():
            self._hand_back(source, slabs)
            if source.recalls and self.num_preemptions > num_preemptions:
                source.cap.impose(len(source.slabs), self._clock(), cooldown_s)

    @property
    def is_vacating(self) -> bool:
        """Slabs are still owed, so new work would only be in the way."""
        return bool(self._owed())

    def _owed(self) -> list[Source]:
        return [source for source in self._sources if source.keep_slabs is not None]

    def _owe_surplus(self) -> None:
        """Blocks spread thinly over too many slabs cost the link as much as full slabs do."""
        source = next((s for s in self._sources if s.num_surplus > 0 and s.slabs), None)
        if source is not None:
            num_free = self._window.num_homes - len(self._window.held())
            fit = num_free // source.packing.blocks_per_slab
            count, source.num_surplus = min(source.num_surplus, fit, len(source.slabs)), 0
            if count > 0 and not self._owed():
                source.owe(len(source.slabs) - count)

    def _choose_slabs(self, source: Source) -> list[int]:
        """For a recall, those with the least to move. Otherwise the lowest: lenders grant
        downwards, so these leave no gap in the rest."""
        slabs = np.array(sorted(source.slabs), np.int64)
        if source.recalls:
            num_held = self._window.count_held(slab_keys(source.number, slabs))
            slabs = slabs[num_held.argsort(kind="stable")]
        return list(slabs[: source.num_owed].tolist())

    def _fitting_level(self, excess_blocks: int, num_homes: int) -> int | None:
        """The best level up to the present one at which all active blocks have room, if any."""
        pool, present = self._pool, self._window.level
        usable = min(num_homes, pool.stream_limit)
        best = best_level(pool.levels[: present + 1], excess_blocks, usable).level
        levels = (*range(best, present + 1), *reversed(range(best)))
        return next((n for n in levels if pool.fits(n, num_homes, self._keeps_addresses)), None)

    def _waits_for_homes(self, is_cramped: bool) -> bool:
        """An open ask is worth one more step, if the alternative is to stop a request."""
        is_asking = self._borrower.enabled and any(
            (s.num_asked or s.checking) and s.keep_slabs is None for s in self._sources
        )
        self._has_waited_for_homes = is_cramped and is_asking and not self._has_waited_for_homes
        return self._has_waited_for_homes

    def _keep_copies_long(self) -> None:
        """As slabs come and go, addresses fall out of step with homes, and copies get short."""
        borrower, window, now = self._borrower, self._window, self._clock()
        if self._keeps_addresses or window.is_in_order or window.num_guests:
            return
        if window.num_active and now >= self._next_sort_at:
            self._next_sort_at = now + _S_BETWEEN_SORTS_PER_BLOCK * window.num_homes
            cost_s = budget.fixed_cost_s(borrower.latest_copies, self._pool.geometry, self._sources)
            if cost_s > _WORTH_SORTING * borrower.times.short_s:
                self._pool.put_in_order()

    # The lender hears.

    def _hand_back(self, source: Source, slabs: list[int]) -> None:
        """The pool has given these up, though the last copies from them may not have run."""
        after = self._pool.last_use
        source.slabs.difference_update(slabs)
        if source.num_owed == 0:
            source.keep_slabs = None
        if source.number == HOST:  # whatever uses them next comes later in this engine's own work
            self._pool.host.release_chunks(slabs)
        elif source.connected:
            source.draining.update(slabs)
            for batch in batches(slabs):
                self._orders.issue(Order(after=after), partial(self._release, source, batch))
        elif not source.slabs:  # unmapping is what tells a lender that can no longer be spoken to
            del self._borrower.sources[source.number]
            self._transport.detach(Detach(source.number, after))
        self._borrower.update_budget()

    def _release(self, source: Source, slabs: tuple[int, ...], outcome: Outcome) -> None:
        if not outcome.carried_out:
            return  # a copy may still be running, so the slabs wait for the unmapping
        source.draining.difference_update(slabs)
        while source.recalls and source.num_held <= source.recalls[0][0]:
            self.steps_taken[min(self.steps_since_recall(source), MAX_COUNTED_STEPS)] += 1
            source.recalls.popleft()
        if source.connected:
            self._transport.send(source.number, Release(slabs))
