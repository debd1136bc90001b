"""An engine that schedules as vLLM does, with a prefix cache, over the real adapter."""

from collections import Counter, deque
from dataclasses import dataclass, field, replace
from itertools import count

from ema_node.blocks.plan import ended
from ema_node.blocks.residents import new_pool
from ema_node.slices.adapter import Adapter
from ema_node.slices.links import Link
from ema_node.slices.member import Member
from ema_node.slices.sizing import plan_geometry
from tests.slices.rank import Rank

STEP_S = 0.02
BLOCK_TOKENS = 2
_marks = count(1)


@dataclass(eq=False)
class Request:
    wanted: int  # blocks
    prefix: tuple = ()  # marks, which it hits for as long as they are cached
    blocks: list = field(default_factory=list)
    marks: list = field(default_factory=list)  # one for each block written so far
    states: list = field(default_factory=list)  # a hybrid's resident blocks
    state_marks: list = field(default_factory=list)


class Engine:
    """By default it has 34 blocks, and a window that streams 16 numbers for each own block.

    Each request of a hybrid also has `num_states` resident blocks, which every step rewrites with
    what attention would read as NaN.
    """

    def __init__(
        self,
        number,
        spec,
        role,
        num_ranks,
        layers=32,
        page_bytes=2,
        own_blocks=34,
        granularity=1,
        renumber=True,
        num_states=0,
        head_start=0,
        pauses=False,
        parts_per_page=1,
        exact=True,
    ):
        self.number = number
        shape = {"num_layers": layers, "page_bytes": page_bytes, "own_blocks": own_blocks}
        self.geometry = plan_geometry(spec, role, Link(1e9), **shape, granularity=granularity)
        self.geometry = replace(
            self.geometry,
            has_residents=bool(num_states),
            head_start=head_start,
            parts_per_page=parts_per_page,
        )
        self.num_states, renumber = num_states, renumber or num_states or pauses
        self.pool = new_pool(self.geometry)
        self._to_zero = []
        self.member = Member(spec, role, self.pool, num_ranks)
        self.adapter = Adapter(
            self.member, self, BLOCK_TOKENS, self._renumber if renumber else None, exact
        )
        self._keeps_prefixes = pauses  # the others find a prefix only while nothing has reused it
        self.pausing = self.adapter.allow_pausing(self) if pauses else None
        self.ranks = [self._new_rank(index) for index in range(num_ranks)]
        self.running, self.waiting = [], deque()
        self.references = Counter()
        self.cached = {}  # block -> mark
        self.own_preemptions = self.num_hits = self.num_streamed_hits = self.num_host_hits = 0
        self.alive = True

    @property
    def lent(self):
        return {peer: account.lent for peer, account in self.member.lender.accounts.items()}

    @property
    def num_lent(self):
        return sum(map(len, self.lent.values()))

    @property
    def num_borrowed(self):
        return sum(len(source.loans) for source in self.member.borrower.sources.values())

    @property
    def num_in_flight(self):
        return max(len(rank.steps) for rank in self.ranks)

    @property
    def paused(self):
        return self.pausing.paused if self.pausing else set()

    def maps(self, peer):
        return any(peer in rank.mapped for rank in self.ranks)

    def streamed(self, request):
        return [block for block in request.blocks if block >= self.pool.window.start]

    def submit(self, *sizes):
        requests = [Request(size) for size in sizes]
        self.waiting += requests
        return requests

    def drop(self, request):
        self.running.remove(request)
        for block in reversed(request.blocks + request.states):
            self.references[block] -= 1
            if not self.references[block]:
                del self.references[block]
                self.pool.put([block], cached=self._keeps_prefixes and block in self.cached)
        self._drop_lost_prefixes()
        self.adapter.forget(request)
        request.blocks, request.marks, request.states, request.state_marks = [], [], [], []

    def clear(self):
        self.waiting.clear()
        for request in list(self.running):
            self.drop(request)

    def schedule(self, now):
        """Grow what runs, preempting the newest if need be, then admit."""
        needed = sum(r.wanted - len(r.blocks) for r in (*self.running, *self.waiting))
        needed += self.num_states * len(self.waiting)
        sizes = [request.wanted for request in self.running or list(self.waiting)[:1]]
        longest = self.member.guaranteed_blocks and max(sizes, default=0) + self.num_states
        self.adapter.rebalance(now, len(self.running), needed, longest)
        self._drop_lost_prefixes()
        scheduled = []
        for request in list(self.running):
            while request in self.running and request not in self.paused:
                if self._grow(request) or self.member.is_reclaiming:
                    scheduled.append(request)
                    break
                if not (self.pausing and self.pausing.make_room(request, scheduled)):
                    self.own_preemptions += 1
                    self.preempt(next(r for r in self.running[::-1] if r not in self.paused))
        while self.waiting and not self.paused and self._admit(self.waiting[0]):
            scheduled.append(self.waiting.popleft())
        return self.plan_step([request for request in scheduled if request in self.running])

    def plan_step(self, scheduled):
        reads, writes, chunks = [], [], []
        for request in scheduled:
            reads += zip(request.blocks, request.marks, strict=False)
            reads += zip(request.states, request.state_marks, strict=False)
            request.state_marks = [-next(_marks) for _ in request.states]
            writes += zip(request.states, request.state_marks, strict=True)
            assert all(block < self.pool.window.start for block in request.states)
            for index in range(
                min(len(request.marks), len(request.blocks) - 1), len(request.blocks)
            ):
                request.marks[index : index + 1] = [next(_marks)]
                writes.append((request.blocks[index], request.marks[index]))
                chunks.append((request, *self._tokens_written(request, index)))
        plan = self.adapter.plan(chunks or None)
        for request in scheduled:
            self.cached |= zip(request.blocks[:-1], request.marks, strict=False)
        to_zero, self._to_zero = [b for b in self._to_zero if b < self.pool.window.start], []
        for rank in self.ranks:
            rank.steps.append((plan, to_zero, reads, writes))
        return plan

    def on_step_done(self, plan, computed):
        if computed and all(rank.reached >= ended(plan.step) for rank in self.ranks):
            self.adapter.finish(plan, STEP_S)

    # What the adapter asks of an engine.

    def block_table(self, request, start):
        return request.blocks[start:]

    def all_blocks(self, request):
        return request.states + request.blocks

    def missing_blocks(self, request):
        return request.wanted - len(request.blocks)

    def preemption_order(self):
        return self.running[::-1]

    def preempt(self, request):
        self.drop(request)
        self.waiting.appendleft(request)

    def _new_rank(self, index):
        return Rank(self, index)

    def _tokens_written(self, request, index):
        """A step writes the first token of a block, so no block is written whole."""
        return index * BLOCK_TOKENS, index * BLOCK_TOKENS + 1

    def _renumber(self, numbers):
        self._drop_lost_prefixes()
        self.cached = {numbers.get(block, block): mark for block, mark in self.cached.items()}
        self.references = Counter({numbers.get(b, b): n for b, n in self.references.items()})
        for blocks in (self._to_zero, *(x for r in self.running for x in (r.blocks, r.states))):
            blocks[:] = [numbers.get(block, block) for block in blocks]

    def _drop_lost_prefixes(self):
        for block in self.pool.take_forgotten():
            self.cached.pop(block, None)

    def _admit(self, request):
        block_of = {mark: block for block, mark in self.cached.items()}
        marks = [mark for mark in request.prefix[: request.wanted - 1] if mark in block_of]
        hits = [block_of[mark] for mark in marks]
        shared = sum(block in self.references for block in hits)
        if request.wanted + self.num_states - shared > self.pool.num_free:
            return False
        for block in hits:
            if block not in self.references:
                self.pool.claim(block)
        self.references.update(hits)
        request.blocks, request.marks = hits, marks
        self.num_hits += len(hits)
        self.num_streamed_hits += len(self.streamed(request))
        self.num_host_hits += sum(block >= self.pool.host.first_number for block in hits)
        self.running.append(request)
        request.states = self._take(request, self.num_states, resident=True)
        assert self._grow(request), "a hit or a state cost more than one free block"
        assert not self.pausing or self.pausing.bring_back(request)
        return True

    def _grow(self, request):
        missing = request.wanted - len(request.blocks)
        if missing > self.pool.num_free:
            return False
        blocks = self._take(request, missing)
        request.blocks += blocks
        self._to_zero += blocks if self.num_states else []
        return True

    def _take(self, request, count, resident=False):
        blocks = self.adapter.take(request, count, resident)
        self._drop_lost_prefixes()
        for block in blocks:
            assert block not in self.references
            self.cached.pop(block, None)
        self.references.update(blocks)
        return blocks
