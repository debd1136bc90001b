"""EMA's work in a scheduler step, at two cache sizes. Run it with `make bench-scheduler`.

The batch is the same at both: 64 requests that decode in borrowed blocks, one of which ends and
is replaced each step. The rest of the engine's own cache is full, and half as much is borrowed.
"""

import json
import statistics
import time
from collections import deque

from ema_node.slices.member import TICK_S, Member
from ema_node.slices.messages import Ask, Grant, Offer
from ema_node.slices.packing import pack
from ema_node.slices.pool import BlockPool
from ema_node.slices.sizing import Link, plan_geometry
from ema_node.slices.spec import Role, SliceSpec
from ema_node.slices.touches import ElasticTable, Touches

SIZES = (10_000, 100_000)
REQUESTS, REQUEST_BLOCKS, BLOCK_TOKENS = 64, 16, 16
STEP_S, ROUNDS, STEPS_A_ROUND = 0.02, 21, 100


class Engine:
    def __init__(self, own_blocks):
        spec, link = SliceSpec(slab_blocks=10), Link(1e15)
        geometry = plan_geometry(
            spec, Role.BOTH, link, num_layers=32, page_bytes=1 << 16, own_blocks=own_blocks
        )
        self._member = member = Member(spec, Role.BOTH, BlockPool(geometry))
        self._now = 0.0
        member.add_peer(1, Role.BOTH, switched=True)
        member.add_slice(1, link, pack(geometry.shelf, 32, 1 << 16))
        member.step_finished(STEP_S)
        member.pool.take(own_blocks)
        slabs, self._waiting_blocks = iter(range(geometry.num_slabs)), own_blocks // 2
        member.receive(0, 1, Offer(None, geometry.num_slabs, geometry.num_slabs))
        member.rebalance(0, 0, self._waiting_blocks, list)
        while member.outbox.messages:
            if isinstance(ask := member.outbox.messages.popleft()[1], Ask):
                member.receive(0, 1, Grant(tuple(next(slabs) for _ in range(ask.num_slabs))))
        member.pool.take(own_blocks // 2 - REQUESTS * (REQUEST_BLOCKS + 1))
        self._tables = deque(self._admit() for _ in range(REQUESTS))

    def _admit(self):
        table = ElasticTable(self._member.pool.geometry.own_blocks)
        table.extend(self._member.pool.take(REQUEST_BLOCKS))
        return table

    def step(self):
        member, end = self._member, REQUEST_BLOCKS * BLOCK_TOKENS
        self._now += STEP_S
        member.rebalance(self._now, REQUESTS, 0, list)
        member.pool.put(self._tables.popleft().blocks, cached=True)
        self._tables.append(self._admit())
        touches = Touches(BLOCK_TOKENS)
        for table in self._tables:
            touches.add(table, end - 1, end)
        member.plan(touches.reads, touches.writes)
        member.step_finished(STEP_S)
        if member.context.step % round(TICK_S / STEP_S) == 0:  # on another thread, under one lock
            member.tick(self._now)


def microseconds_a_step(engine):
    started = time.perf_counter()
    for _ in range(STEPS_A_ROUND):
        engine.step()
    return 1e6 * (time.perf_counter() - started) / STEPS_A_ROUND


if __name__ == "__main__":
    engines = [Engine(size) for size in SIZES]
    rounds = [[microseconds_a_step(engine) for engine in engines] for _ in range(ROUNDS)]
    ratios = sorted(large / small for small, large in rounds)
    times = {
        f"us_at_{n}": round(statistics.median(t))
        for n, t in zip(SIZES, zip(*rounds, strict=True), strict=True)
    }
    spread = [round(ratio, 2) for ratio in (ratios[0], statistics.median(ratios), ratios[-1])]
    print(json.dumps(times | dict(zip(("ratio_min", "ratio", "ratio_max"), spread, strict=True))))
