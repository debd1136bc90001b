"""A memory side and its device, modelled byte for byte.

Every block of every request has its own mark. Steps follow their plans through the real packing,
and a step fails if it reads anything but what was written.
"""

from collections import deque
from dataclasses import astuple

import numpy as np

from ema_node.blocks.places import COLUMN_SHIFT, HOST, MAX_COLUMNS, MAX_OFFSET, OWN, PEER_SHIFT
from ema_node.blocks.plan import began, ended
from ema_node.slices.orders import Done

GARBAGE, STAMP = -1, -2


class Rank:
    def __init__(self, engine, index):
        self.engine, self.index = engine, index
        self._geometry = geometry = engine.geometry
        self._page = geometry.page_bytes
        self.memory = np.zeros((geometry.num_layers, geometry.own_blocks * self._page), np.int64)
        self._window = np.zeros((geometry.num_layers, geometry.num_numbers * self._page), np.int64)
        self._layers = np.arange(geometry.num_layers)[:, None]
        self.mapped = {}  # peer number -> (its rank, packing)
        self._chunks = []
        self._early = None  # the plan whose first layer group is still in the window
        self.steps, self.orders, self.detaches = deque(), deque(), deque()
        self.reached = ended(0)

    def execute(self):
        """Run the oldest step in flight up to its next point: its moves, or its end."""
        plan, to_zero, reads, writes = self.steps[0]
        if self.reached < began(plan.step):
            for zeroed, copies, zeroed_chunks in plan.moves:
                self._early = None
                for chunk in zeroed_chunks:
                    self._chunks[chunk][:] = 0
                for blocks in zeroed:
                    self._own(blocks)[:] = 0
                self._copy(copies)
            self.reached = began(plan.step)
            return
        for number in to_zero:
            self._own(range(number, number + 1))[:] = 0
        window = self._geometry.windows[plan.level]
        if plan.streams:
            self._own(range(window.start, self._geometry.own_blocks))[:] = GARBAGE
        if self._early and self._early.level != plan.level:  # its memory has another use now
            self._window[:] = GARBAGE
        if plan.streams:
            self._fetch(plan)

        def block(number):
            assert number < window.start or (plan.streams and number in window)
            memory = self.memory if number < window.start else self._window
            return memory[:, number * self._page : (number + 1) * self._page]

        for number, mark in reads:
            assert (block(number) == 100 * mark + self._layers).all(), f"block {number} is corrupt"
        for number, mark in writes:
            assert mark < 0 or (block(number) >= 0).all(), (
                f"the unwritten tail of {number} may be NaN"
            )
            block(number)[:] = 100 * mark + self._layers
        self._copy(plan.write_backs)
        if plan.streams:
            self._fetch_early(plan)
        self.reached = ended(plan.step)
        self.steps.popleft()
        self.engine.on_step_done(plan, bool(writes))

    def attach(self, peer, lenders_rank, packing, switched):
        self.mapped[peer] = lenders_rank, packing

    def detach(self, detach):
        """Return the lender."""
        return self.mapped.pop(detach.peer)[0].engine

    def pin(self, num_chunks):
        shape = (self._geometry.num_layers, self._geometry.host_chunk_blocks * self._page)
        self._chunks += [np.full(shape, GARBAGE) for _ in range(len(self._chunks), num_chunks)]

    def carry_out(self, order):
        mapped = {OWN, *self.mapped}
        saves = [astuple(copy) for copy in order.save if copy.source >> PEER_SHIFT in mapped]
        self._copy(list(zip(*saves, strict=True)))
        for slab in order.zero:
            self.slab(slab)[:] = 0
        for slab in order.stamp:
            self.slab(slab)[:, 0] = STAMP
        bad_peers = []
        for granted in order.check:
            lender, _ = self.mapped.get(granted.peer, (None, None))
            if lender and (lender.slab(granted.slab)[:, 0] == STAMP).all():
                lender.check_is_lent(self.engine, [granted.slab])
                lender.slab(granted.slab)[:, 0] = 0
            else:
                bad_peers.append(granted.peer)
        return Done(order.number, tuple(bad_peers))

    def slab(self, slab):
        return self._own(self._geometry.blocks_of(slab))

    def is_blank(self, slab):
        return np.isin(self.slab(slab), (0, STAMP)).all()

    def check_is_lent(self, borrower, slabs):
        lender = self.engine
        assert not lender.alive or set(slabs) <= lender.lent[borrower.number], "not its slab"

    def _fetch(self, plan):
        first = plan.first_fetches(self._early) if plan.ahead else plan.fetches
        self._copy(first, range(plan.group_size))
        self._copy(plan.fetches, range(plan.group_size, self._geometry.num_layers))

    def _fetch_early(self, plan):
        self._window[:], self._early = GARBAGE, None
        if plan.fetches_early(self._geometry.num_layers, self._geometry.window_slots):
            self._copy(plan.fetches, range(plan.group_size))
            self._early = plan

    def _own(self, blocks):
        return self.memory[:, blocks.start * self._page : blocks.stop * self._page]

    def _copy(self, runs, layers=None):
        """Copies are in no order, so all of them read before any writes, and none may overlap."""
        rows = [
            (self._bytes(target, layer, size), self._bytes(source, layer, size))
            for source, target, size in (zip(*runs, strict=True) if runs else ())
            for layer in layers or range(self._geometry.num_layers)
        ]
        before = [source.copy() for _, source in rows]
        for target, source in rows:
            target[:] = source
        for (target, source), value in zip(rows, before, strict=True):
            assert (source == value).all() and (target == value).all(), "copies overlap"  # noqa: PT018

    def _bytes(self, place, layer, size):
        peer, column = place >> PEER_SHIFT, (place >> COLUMN_SHIFT) % MAX_COLUMNS
        offset = place & MAX_OFFSET
        if peer == OWN:
            return (self._window if column else self.memory)[layer, offset : offset + size]
        if peer == HOST:
            return self._chunks[column][layer, offset : offset + size]
        lender, packing = self.mapped[peer]
        row, start = packing.layer_starts(column)[layer]
        start, width = start + offset, packing.slabs.row_bytes
        lender.check_is_lent(self.engine, range(start // width, (start + size - 1) // width + 1))
        start += lender._geometry.private_blocks * lender._page
        return lender.memory[row, start : start + size]
