"""EMA. Every decision is made by `ema_node.slices`; this only times the copies that it plans."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ema_node.slices.choice import Holding
from ema_node.slices.layouts import LANES_PER_PEER, Runs
from ema_node.slices.plan import Plan, began, ended
from ema_node.slices.touches import ElasticTable, Touches
from ema_sim.clock import Clock
from ema_sim.links import Links, streamed_s
from ema_sim.memory.base import Memory
from ema_sim.memory.driver import Drivers
from ema_sim.node import Node
from ema_sim.requests import Chunk, Request

Traffic = dict[int, tuple[int, float]]  # by peer's number (0 is the GPU itself): runs, and bytes


def elastic_memories(node: Node, clock: Clock) -> list[Memory]:
    drivers, links = Drivers(node, clock), Links(node)
    return [ElasticMemory(node, drivers, links, index) for index in range(node.num_gpus)]


class ElasticMemory(Memory):
    def __init__(self, node: Node, drivers: Drivers, links: Links, index: int) -> None:
        self._node, self._drivers, self._links, self._index = node, drivers, links, index
        self._clock = drivers.clock
        self._driver = drivers.all[index]
        self._driver.wake_engine = lambda: self.engine.wake()
        self.member = self._driver.member
        self._pool = self.member.pool
        self._own_blocks = node.own_blocks
        self._tables: dict[Request, ElasticTable] = {}  # of requests that have elastic blocks
        self._in_use = np.zeros(self._pool.geometry.total_blocks, dtype=bool)
        self._tails: dict[Request, int] = {}  # last blocks that are elastic
        # Kept from step to step, until an elastic block is taken, freed or moved.
        self._traffic: tuple[Traffic, Traffic] | None = None

    @property
    def num_used(self) -> int:
        return self._pool.num_used

    @property
    def num_free(self) -> int:
        return self._pool.num_free

    @property
    def is_reclaiming(self) -> bool:
        return self.member.is_reclaiming

    def take(self, request: Request, count: int) -> bool:
        if count > self._pool.num_free:
            return False
        table = self._tables.get(request)
        blocks = self._pool.take(count, table.latest if table else None)
        request.blocks += blocks
        if blocks[-1] >= self._own_blocks:
            if table is None:
                table = self._tables[request] = ElasticTable(self._own_blocks)
            num_known = len(table.blocks)
            table.extend(request.blocks[table.length :])
            for block in table.blocks[num_known:]:
                self._in_use[block] = True
            self._tails[request], self._traffic = blocks[-1], None
        elif self._tails.pop(request, None):
            self._traffic = None
        return True

    def free(self, request: Request) -> None:
        # As with vLLM's prefix caching: full blocks are kept, and the first is reused last.
        num_full = request.num_computed // self._node.block_tokens
        self._pool.put(request.blocks[num_full:])
        self._pool.put(request.blocks[:num_full][::-1], cached=True)
        if table := self._tables.pop(request, None):
            self._in_use[table.blocks] = False
            self._tails.pop(request, None)
            self._traffic = None

    def expect(self, num_blocks: int) -> None:
        self.member.expect(self._clock.now, num_blocks)
        self._driver.flush()

    def before_step(self) -> None:
        engine = self.engine
        self._drivers.note_activity()
        self.member.rebalance(
            self._clock.now, engine.num_running, engine.waiting_blocks(), self._holders
        )

    def start_step(self, chunks: Sequence[Chunk], compute_s: float) -> float:
        plan, traffic = self._plan(chunks)
        if plan.moves is None:
            moving_s = 0.0
            self._driver.reach(began(plan.step))
        else:
            moving_s = self._moving_s(plan.moves)
            self._clock.at(
                self._clock.now + moving_s, partial(self._driver.reach, began(plan.step))
            )
            self._driver.flush()
        return moving_s + (self._stream(plan, *traffic, compute_s) if any(traffic) else compute_s)

    def finish_step(self, compute_s: float) -> None:
        self._links.release(self._index)
        if compute_s:
            self.member.step_finished(compute_s)
        self._driver.reach(ended(self.member.context.step))

    def _holders(self) -> list[Holding]:
        self._traffic = None  # it is about to move blocks
        newest_first = sorted(self._tables, key=lambda request: -request.index)
        return [
            Holding(self._tables[request].blocks, partial(self.engine.evict, request))
            for request in newest_first
        ]

    def _plan(self, chunks: Sequence[Chunk]) -> tuple[Plan, tuple[Traffic, Traffic]]:
        """A decoder reads all of its blocks and writes its last, so only the rest need a look."""
        if not self._tables:
            return self.member.plan(), ({}, {})
        behind = [request for request in self.engine.behind if request in self._tables]
        if self._traffic and not behind:
            return self.member.plan(), self._traffic
        reading, tails = self._in_use, self._tails
        touches = Touches(self._node.block_tokens)
        if behind:
            reading, tails = reading.copy(), tails.copy()
            for request in behind:
                reading[self._tables[request].blocks] = False
                tails.pop(request, None)
            for request, start, end in chunks:
                if request in self._tables:
                    touches.add(self._tables[request], start, end)
            reading[touches.reads] = True
        plan = self.member.plan(reading.nonzero()[0], [*tails.values(), *touches.writes])
        traffic = _by_peer(plan.fetches), _by_peer(plan.write_backs)
        self._traffic = None if behind else traffic
        return plan, traffic

    def _stream(self, plan: Plan, fetches: Traffic, writes: Traffic, compute_s: float) -> float:
        """A run is one copy for each layer group. Each direct link has a stream of its own."""
        links, me, num_layers = self._links, self._index, self._node.model.num_layers
        groups = math.ceil(num_layers / plan.group_size)
        streams: dict[int, list[float]] = {}
        transfers = []
        for direction, traffic in enumerate((fetches, writes)):
            for peer, (num_runs, num_bytes) in traffic.items():
                home = peer - 1 if peer else me
                source, target = (me, home) if direction else (home, me)
                copy_s = links.copy_s(me, source, target, num_runs * groups, num_bytes * num_layers)
                streams.setdefault(0 if links.switched else peer, [0.0, 0.0])[direction] += copy_s
                self.copied_bytes += num_bytes * num_layers
                transfers.append((source, target, copy_s))
        compute_s += self._node.step_time.hooks_s
        step_s = max(streamed_s(compute_s, f, w, groups, plan.ahead) for f, w in streams.values())
        links.occupy(me, [(source, target, s / step_s) for source, target, s in transfers])
        return step_s

    def _moving_s(self, moves: Runs) -> float:
        """A run is one copy of all layers."""
        me, num_layers = self._index, self._node.model.num_layers
        lanes = np.array([moves.source_lane, moves.target_lane])
        sources, targets = np.where(lanes, lanes // LANES_PER_PEER - 1, me).tolist()
        return sum(
            self._links.copy_s(me, source, target, 1, num_bytes * num_layers)
            for source, target, num_bytes in zip(
                sources, targets, moves.num_bytes.tolist(), strict=True
            )
        )


def _by_peer(runs: Runs | None) -> Traffic:
    if runs is None:
        return {}
    peers = (runs.source_lane + runs.target_lane) // LANES_PER_PEER
    totals = zip(np.bincount(peers).tolist(), np.bincount(peers, runs[4]).tolist(), strict=True)
    return {peer: total for peer, total in enumerate(totals) if total[0]}
