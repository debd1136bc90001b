"""Members on a pretend node, where the test decides when each message, order and step happens.

Memory is modelled byte for byte: every block of every request has its own mark, steps follow
their plans through the real packing, and a step fails if it reads anything but what was written.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from ema_node.slices.layouts import LANES_PER_PEER, OWN_LANE
from ema_node.slices.member import TICK_S, Member
from ema_node.slices.messages import Detach, Grant, ProtocolError, Zero
from ema_node.slices.packing import pack
from ema_node.slices.plan import began, ended
from ema_node.slices.pool import BlockPool
from ema_node.slices.sizing import Link, plan_geometry
from ema_node.slices.spec import Role, SliceSpec

FAST = Link(1e9)
STEP_S = 0.02
_marks = count(1)


@dataclass(eq=False)
class Request:
    engine: "Engine"
    wanted: int
    blocks: list = field(default_factory=list)
    marks: list = field(default_factory=list)  # one for each block written so far

    @property
    def elastic_blocks(self):
        return [block for block in self.blocks if block >= self.engine.geometry.own_blocks]

    def preempt(self):
        self.engine.drop(self)
        self.engine.waiting.appendleft(self)


class Engine:
    def __init__(self, number, spec, role, layers, page_bytes, own_blocks):
        self.number = number
        self.geometry = plan_geometry(
            spec, role, FAST, num_layers=layers, page_bytes=page_bytes, own_blocks=own_blocks
        )
        self.member = Member(spec, role, BlockPool(self.geometry))
        self.pool = self.member.pool
        self.memory = np.zeros((layers, self.geometry.total_blocks * page_bytes), dtype=np.int64)
        self.mapped = {}  # peer number -> (engine, packing)
        self.running, self.waiting = [], deque()
        self.in_flight = deque()
        self.reached = ended(0)
        self.own_preemptions = 0
        self.alive = True

    @property
    def lent(self):
        return {peer: account.lent for peer, account in self.member.ledger.accounts.items()}

    @property
    def num_lent(self):
        return sum(map(len, self.lent.values()))

    @property
    def num_borrowed(self):
        return sum(len(slice_.loans) for slice_ in self.member.borrower.slices.values())

    def submit(self, *sizes):
        requests = [Request(self, size) for size in sizes]
        self.waiting += requests
        return requests

    def drop(self, request):
        self.running.remove(request)
        self.pool.put(request.blocks)
        request.blocks, request.marks = [], []

    def clear(self):
        self.waiting.clear()
        for request in list(self.running):
            self.drop(request)

    def schedule(self, now):
        """As vLLM does: grow what runs, preempting the newest if need be, then admit."""
        needed = sum(r.wanted - len(r.blocks) for r in (*self.running, *self.waiting))
        self.member.rebalance(now, len(self.running), needed, lambda: self.running[::-1])
        for request in list(self.running):
            while request in self.running and not self._grow(request):
                if self.member.is_reclaiming:
                    break
                self.own_preemptions += 1
                self.running[-1].preempt()
        while self.waiting and self._grow(self.waiting[0]):
            self.running.append(self.waiting.popleft())
        reads, writes = [], []
        for request in self.running:
            reads += zip(request.blocks, request.marks, strict=False)
            request.marks += [next(_marks) for _ in request.blocks[len(request.marks) :]]
            request.marks[-1] = next(_marks)  # a token is appended to the last block
            writes += [x for x in zip(request.blocks, request.marks, strict=True) if x not in reads]
        own = self.geometry.own_blocks
        plan = self.member.plan(*([b for b, _ in part if b >= own] for part in (reads, writes)))
        self.in_flight.append((plan, reads, writes))

    def execute(self):
        """Run the oldest step in flight up to its next point: its moves, or its end."""
        plan, reads, writes = self.in_flight[0]
        if self.reached < began(plan.step):
            self._copy(plan.moves)
            self.reached = began(plan.step)
            return
        page = self.geometry.page_bytes
        self.memory[:, self.geometry.own_blocks * page :] = -1  # the window keeps nothing
        self._copy(plan.fetches)
        layers = np.arange(self.geometry.num_layers)[:, None]
        for block, mark in reads:
            found = self.memory[:, block * page : (block + 1) * page]
            assert (found == 100 * mark + layers).all(), f"block {block} is corrupt"
        for block, mark in writes:
            self.memory[:, block * page : (block + 1) * page] = 100 * mark + layers
        self._copy(plan.write_backs)
        self.reached = ended(plan.step)
        self.in_flight.popleft()
        if writes:
            self.member.step_finished(STEP_S)

    def slab(self, slab):
        blocks, page = self.geometry.blocks_of(slab), self.geometry.page_bytes
        return self.memory[:, blocks.start * page : blocks.stop * page]

    def _grow(self, request):
        missing = request.wanted - len(request.blocks)
        if missing > self.pool.num_free:
            return False
        request.blocks += self.pool.take(missing, next(reversed(request.elastic_blocks), None))
        return True

    def _copy(self, runs):
        for source, at, target, to, size in zip(*runs, strict=True) if runs else ():
            for layer in range(self.geometry.num_layers):
                self._bytes(target, layer, to, size)[:] = self._bytes(source, layer, at, size)

    def _bytes(self, lane, layer, offset, size):
        if lane == OWN_LANE:
            return self.memory[layer, offset : offset + size]
        peer, column = divmod(lane, LANES_PER_PEER)
        lender, packing = self.mapped[peer]
        row, start = packing.layer_starts(column)[layer]
        extent = packing.shelf.extent_bytes
        slabs = range((start + offset) // extent, (start + offset + size - 1) // extent + 1)
        assert not lender.alive or set(slabs) <= lender.lent[self.number], "not its slab"
        start += lender.geometry.private_blocks * lender.geometry.page_bytes + offset
        return lender.memory[row, start : start + size]


class World:
    def __init__(self, spec=None):
        self.spec = spec or SliceSpec(slab_blocks=4)
        self.now = 0.0
        self.engines = {}
        self.links = {}  # (from, to) -> messages under way; None marks the end of the stream
        self._numbers = count(1)

    def join(
        self, role=Role.BOTH, layers=4, page_bytes=2, own_blocks=34, link=FAST, switched=False
    ):
        new = Engine(next(self._numbers), self.spec, role, layers, page_bytes, own_blocks)
        for old in self.engines.values():
            for me, other in (
                ((new, old), (old, new)) if role.can_share_with(old.member.role) else ()
            ):
                self.links[me.number, other.number] = deque()
                me.member.add_peer(other.number, other.member.role, switched)
                packing = pack(other.geometry.shelf, me.geometry.num_layers, me.geometry.page_bytes)
                if me.member.role.borrows and other.member.role.lends and packing:
                    me.mapped[other.number] = other, packing
                    me.member.add_slice(other.number, link, packing)
        self.engines[new.number] = new
        return new

    def post(self):
        for engine in self.engines.values():
            while engine.member.outbox.messages:
                peer, message = engine.member.outbox.messages.popleft()
                queue = self.links.get((engine.number, peer))
                if queue is not None and None not in queue:
                    queue.append(message)

    def deliverable(self):
        self.post()
        return [link for link, queue in self.links.items() if queue]

    def deliver(self, source, target):
        message, engine = self.links[source, target].popleft(), self.engines[target]
        if message is None:
            del self.links[source, target]
            engine.member.disconnect(self.now, source)
            return
        if isinstance(message, Grant) and source in self.engines:
            assert not any(self.engines[source].slab(slab).any() for slab in message.slabs)
        try:
            engine.member.receive(self.now, source, message)
        except ProtocolError:
            # Only the last words of a peer that has died or let go may come too late.
            assert source not in self.engines or target not in self.engines[source].mapped
            assert None in self.links[source, target]

    def can_carry_out(self, engine):
        orders = engine.member.outbox.orders
        return bool(orders) and getattr(orders[0], "after", 0) <= engine.reached

    def carry_out(self, engine):
        order = engine.member.outbox.orders.popleft()
        if isinstance(order, Zero):
            for slab in order.slabs:
                engine.slab(slab)[:] = 0
        elif isinstance(order, Detach):
            lender, _ = engine.mapped.pop(order.peer)
            if lender.alive:
                lender.member.peer_unmapped(self.now, engine.number)
        engine.member.order_done(self.now)

    def cut(self, first, second):
        self.post()
        for link in ((first, second), (second, first)):
            if link in self.links and None not in self.links[link]:
                self.links[link].append(None)

    def kill(self, engine):
        self.post()
        engine.alive = False
        del self.engines[engine.number]
        self.links = {link: queue for link, queue in self.links.items() if link[1] != engine.number}
        for other in self.engines.values():
            self.cut(engine.number, other.number)
            other.member.peer_unmapped(self.now, engine.number)

    def tick(self, seconds=TICK_S, frozen=()):
        self.now += seconds
        for engine in self.engines.values():
            if engine not in frozen:
                engine.member.tick(self.now)

    def settle(self, frozen=()):
        """Let everything that is under way finish, with no new steps."""
        active = [engine for engine in self.engines.values() if engine not in frozen]
        while True:
            if link := next((x for x in self.deliverable() if self.engines[x[1]] in active), None):
                self.deliver(*link)
            elif engine := next((e for e in active if self.can_carry_out(e)), None):
                self.carry_out(engine)
            elif engine := next((e for e in active if e.in_flight), None):
                engine.execute()
            else:
                return

    def run(self, rounds=1, frozen=()):
        """Each round, every engine with work takes a step, and a tick passes."""
        for _ in range(rounds):
            for engine in self.engines.values():
                if (engine.running or engine.waiting) and engine not in frozen:
                    engine.schedule(self.now)
                self.settle(frozen)
            self.tick(frozen=frozen)
            self.settle(frozen)
