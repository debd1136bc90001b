"""Borrowing: ask ahead of need, give back what is idle, and make way when recalled."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from ema_node.slices.choice import Holder, least_used, victims
from ema_node.slices.context import Context
from ema_node.slices.elastic_blocks import Loan
from ema_node.slices.layouts import LANES_PER_PEER, OWN_LANE, group_size
from ema_node.slices.messages import (
    MAX_SLABS_PER_MESSAGE,
    Ask,
    Detach,
    Drain,
    ProtocolError,
    Release,
    batches,
)
from ema_node.slices.plan import Plan, began, ended
from ema_node.slices.sizing import elastic_blocks
from ema_node.slices.slice import Slice

MAX_COUNTED_STEPS = 16


class Borrower:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._pool = context.pool
        self._waited_for_homes = False
        self.slices: dict[int, Slice] = {}
        self.enabled = True
        self.group_size = group_size(context.spec, context.pool.geometry)
        self.gap_blocks = 0  # the widest gap that is worth fetching on every link
        self.num_preemptions = 0
        self.num_moved_blocks = 0
        self.reclaim_steps = [0] * (MAX_COUNTED_STEPS + 1)  # recalls by steps to hand-back

    @property
    def num_blocks(self) -> int:
        """Blocks with a home in a borrowed slab."""
        return self._pool.elastic.num_free + self._pool.elastic.num_used

    def on_grant(self, peer: int, slabs: tuple[int, ...]) -> None:
        slice_ = self.slices[peer]
        fresh = {slab for slab in slabs if slab < slice_.packing.shelf.num_slabs}
        fresh -= slice_.loans.keys() | slice_.draining
        if not slice_.num_asked or len(slabs) > slice_.num_asked or len(fresh) != len(slabs):
            raise ProtocolError("it granted slabs that were not asked for or are not its to grant")
        if len(slabs) < slice_.num_asked:
            slice_.peer.offer = replace(slice_.peer.offer, spare_slabs=0)
        slice_.num_asked = 0
        start = list(self.slices).index(peer) / len(self.slices)
        for slab in slabs:
            slice_.loans[slab] = self._pool.elastic.open_loan(peer, slab, slice_.packing, start)
        if not self.enabled:
            self.give_back(slice_, keep_slabs=0)
        self.measure()

    def on_recall(self, peer: int, keep_slabs: int) -> None:
        slice_ = self.slices[peer]
        if slice_.recalls and keep_slabs >= slice_.recalls[-1][0]:
            raise ProtocolError("it repeated a recall")
        if len(slice_.loans) + len(slice_.draining) > keep_slabs:
            slice_.recalls.append((keep_slabs, self._context.num_finished_steps))
        slice_.peer.offer = replace(slice_.peer.offer, spare_slabs=0)
        self.give_back(slice_, keep_slabs)

    def on_disconnect(self, peer: int) -> None:
        """The slabs stay this engine's until it unmaps them, so their contents can be moved."""
        slice_ = self.slices[peer]
        slice_.connected = False
        slice_.num_asked = 0
        self.give_back(slice_, keep_slabs=0)
        self._detach_if_done(slice_)

    def give_back(self, slice_: Slice, keep_slabs: int) -> None:
        """Empty slabs go at once. The rest wait for the gap between two steps."""
        if slice_.keep_slabs is None or keep_slabs < slice_.keep_slabs:
            slice_.keep_slabs = keep_slabs
        self._return_empty(slice_, slice_.num_owed)

    def measure(self) -> None:
        """Follow L: update each slice's bounds, and how many borrowed blocks may be in use."""
        context = self._context
        num_direct = sum(not slice_.peer.switched for slice_ in self.slices.values())
        num_links = {s: 1 if s.peer.switched else num_direct for s in self.slices.values()}
        size = group_size(context.spec, self._pool.geometry)
        if size > 1 and context.spec.layer_group_size is None:
            # On a slow link the wait for the first group matters more than the number of copies.
            size = size if all(s.pays(context, size, n) for s, n in num_links.items()) else 1
        self.group_size = size
        for slice_, count in num_links.items():
            slice_.measure(context, size, count)
        self.gap_blocks = min((slice_.gap_blocks for slice_ in self.slices.values()), default=0)
        switched_load = self._switched_load()
        hidden = 0.0
        for slice_ in self.slices.values():
            held = len(slice_.loans)
            load = switched_load if slice_.peer.switched else slice_.link_load(held)
            hidden += held * slice_.packing.blocks_per_slab / max(1.0, load)
        self._pool.elastic_limit = min(int(hidden), self._most_blocks())
        # Blocks spread thinly over too many slabs cost the link as much as full slabs do.
        self._pool.elastic.packed = self.num_blocks > self._pool.elastic_limit

    def count_copies(self, plan: Plan) -> None:
        """Write-backs and moved blocks leave less of L for fetching whole slabs."""
        if not plan.streams:
            for slice_ in self.slices.values():
                slice_.note_extras(0, 0)
            return
        runs: Counter[int] = Counter()
        pages: Counter[int] = Counter()
        if plan.fetches is not None:
            runs.update((plan.fetches.source_lane // LANES_PER_PEER).tolist())
        if (written := plan.write_backs) is not None:
            peers = (written.target_lane // LANES_PER_PEER).tolist()
            runs.update(peers)
            for peer, num_bytes in zip(peers, written.num_bytes.tolist(), strict=True):
                pages[peer] += num_bytes // self._pool.geometry.page_bytes
        # Blocks housed in own memory share a stream with the links behind a switch.
        switched = [peer for peer, slice_ in self.slices.items() if slice_.peer.switched]
        for peer, slice_ in self.slices.items():
            runs[peer] -= len(slice_.loans) * slice_.packing.num_columns
        for peer, slice_ in self.slices.items():
            stream = (OWN_LANE, *switched) if slice_.peer.switched else (peer,)
            slice_.note_extras(sum(runs[x] for x in stream), sum(pages[x] for x in stream))

    def ask(self, excess_blocks: int) -> bool:
        """Ask for what own memory cannot hold. Return whether lenders have too little."""
        if excess_blocks <= 0 and not self._pool.elastic.num_used:
            return False
        in_hand, owed = self.num_blocks, 0
        for slice_ in self.slices.values():
            in_hand += slice_.num_asked * slice_.packing.blocks_per_slab
            owed += slice_.num_owed * slice_.packing.blocks_per_slab
        # Even an engine that no longer has an excess needs homes for what is recalled.
        excess_blocks = max(excess_blocks, self._pool.elastic.num_used if owed else 0)
        short = min(excess_blocks, self._most_blocks()) - (in_hand - owed)
        if short <= 0:
            return False
        room = {slice_: slice_.room(self._context.now) for slice_ in self.slices.values()}
        switched_load = self._switched_load()
        asks: Counter[Slice] = Counter()
        while short > 0:
            utilisation = {
                slice_: slice_.utilisation(asks[slice_])
                for slice_, most in room.items()
                if asks[slice_] < min(most, MAX_SLABS_PER_MESSAGE)
                and not (slice_.peer.switched and switched_load + slice_.link_load(1) > 1)
            }
            if not utilisation:
                break
            slice_ = least_used(utilisation)
            asks[slice_] += 1
            short -= slice_.packing.blocks_per_slab
            switched_load += slice_.link_load(1) if slice_.peer.switched else 0
        for slice_, count in asks.items():
            slice_.num_asked = count
            self._context.outbox.send(slice_.peer_id, Ask(count))
        return short > 0

    def return_surplus(self, excess_blocks: int) -> None:
        needed = min(max(0, excess_blocks), self._pool.elastic_limit)
        for slice_ in list(self.slices.values()):
            surplus = self.num_blocks - needed
            count = surplus // slice_.packing.blocks_per_slab if needed else len(slice_.loans)
            if count > 0 or slice_.keep_slabs is not None:
                self._return_empty(slice_, max(count, slice_.num_owed))

    def vacate(self, holders: Callable[[], Iterable[Holder]]) -> None:
        """Between steps: empty the recalled slabs, by moving blocks if possible, else preempting.

        `holders` lists the requests with elastic blocks, the first to preempt first.
        """
        owing = [slice_ for slice_ in self.slices.values() if slice_.keep_slabs is not None]
        if not owing:
            return
        loan_of = self._pool.elastic.loan_of
        held = [(h, {x for b in h.elastic_blocks if (x := loan_of(b))}) for h in holders()]
        chosen = {s: victims(s.loans.values(), s.num_owed, (x for _, x in held)) for s in owing}
        leaving = {loan for loans in chosen.values() for loan in loans}
        if self._should_wait_for_homes(leaving):
            return
        for loan in leaving:
            self._pool.elastic.close_loan(loan)
        preempted_in: set[int] = set()
        for holder, loans in held:
            if self._pool.has_homes_for(leaving):
                break
            if peers := {loan.peer for loan in loans & leaving}:
                holder.preempt()
                self.num_preemptions += 1
                preempted_in |= peers
        for slice_, given_up in chosen.items():
            for loan in given_up:
                self.num_moved_blocks += len(loan.used)
                self._pool.move_out(loan)
            self._hand_back(slice_, given_up, after=began(self._context.step + 1))
            if slice_.peer_id in preempted_in:
                cooldown_s = self._context.spec.preemption_cooldown_s
                slice_.cap.impose(len(slice_.loans), self._context.now, cooldown_s)

    def shed(self, plan: Plan, holders: Callable[[], Iterable[Holder]]) -> None:
        """Between steps: preempt moved requests if `plan` had more copies than a step can hide.

        Free homes are scattered, so a moved block may be a copy of its own in every step from
        then on. A request with hundreds of them is cheaper to compute again.
        """
        elastic = self._pool.elastic
        if plan.fetches is None or not elastic.any_guests:
            return
        most = min((slice_.most_copies for slice_ in self.slices.values()), default=math.inf)
        if (excess := len(plan.fetches.num_bytes) - most) <= 0:
            return
        guests = [(sum(map(elastic.is_guest, h.elastic_blocks)), h) for h in holders()]
        for count, holder in sorted(guests, key=lambda entry: -entry[0]):
            if excess <= 0 or count == 0:
                break
            holder.preempt()
            self.num_preemptions += 1
            excess -= count

    def _should_wait_for_homes(self, leaving: set[Loan]) -> bool:
        """An open ask is worth one more step, if the alternative is to preempt."""
        homes = self._pool.own.num_free + self._pool.elastic.num_free
        cramped = sum(len(loan.used) + len(loan.free) for loan in leaving) > homes
        asking = any(s.num_asked and s.keep_slabs is None for s in self.slices.values())
        self._waited_for_homes = cramped and asking and not self._waited_for_homes
        return self._waited_for_homes

    def _most_blocks(self) -> int:
        geometry = self._pool.geometry
        allowed = elastic_blocks(self._context.spec.max_expansion, geometry.own_blocks)
        numbers = self.num_blocks + self._pool.elastic.num_homeless
        return min(allowed, numbers) if self.enabled else 0

    def _switched_load(self) -> float:
        return sum(
            slice_.link_load(len(slice_.loans) + slice_.num_asked - slice_.num_owed)
            for slice_ in self.slices.values()
            if slice_.peer.switched
        )

    def _return_empty(self, slice_: Slice, most: int) -> None:
        empty = victims((loan for loan in slice_.loans.values() if not loan.used), most, ())
        for loan in empty:
            self._pool.elastic.close_loan(loan)
        self._hand_back(slice_, empty, after=ended(self._context.step))

    def _hand_back(self, slice_: Slice, loans: list[Loan], after: int) -> None:
        for loan in loans:
            del slice_.loans[loan.slab]
            slice_.draining.add(loan.slab)
        if slice_.num_owed == 0:
            slice_.keep_slabs = None
        for batch in batches(loan.slab for loan in loans):
            self._context.outbox.order(Drain(after), then=partial(self._release, slice_, batch))
        self.measure()

    def _release(self, slice_: Slice, slabs: tuple[int, ...]) -> None:
        slice_.draining.difference_update(slabs)
        while slice_.recalls and len(slice_.loans) + len(slice_.draining) <= slice_.recalls[0][0]:
            steps = self._context.num_finished_steps - slice_.recalls.popleft()[1]
            self.reclaim_steps[min(steps, MAX_COUNTED_STEPS)] += 1
        if slice_.connected:
            self._context.outbox.send(slice_.peer_id, Release(slabs))
        self._detach_if_done(slice_)

    def _detach_if_done(self, slice_: Slice) -> None:
        if not (slice_.connected or slice_.loans or slice_.draining):
            del self.slices[slice_.peer_id]
            self._context.outbox.order(Detach(slice_.peer_id), then=lambda: None)
