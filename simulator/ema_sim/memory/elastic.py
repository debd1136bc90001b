"""EMA. A real `Member` makes every decision, and this only times the copies that it plans."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from ema_node.cache.streams import Write
from ema_node.member.demand import Needs
from ema_node.spec.places import HOST, PEER_SHIFT, Ints, Runs
from ema_node.spec.plan import Move, Plan, began, ended
from ema_sim.clock import Clock
from ema_sim.links import end_of, streamed_s
from ema_sim.memory.base import Memory
from ema_sim.memory.driver import Drivers
from ema_sim.memory.prefixes import Prefixes
from ema_sim.node import Node
from ema_sim.requests import Chunk, Request

Traffic = dict[int, tuple[int, float]]  # by peer's number (0 is the GPU itself): runs, and bytes
_FETCHES, _WRITES, _AT_FIRST = range(3)


def elastic_memories(node: Node, clock: Clock, prefixes: Sequence[Prefixes | None]) -> list[Memory]:
    drivers = Drivers(node, clock)
    return [ElasticMemory(drivers, each) for each in prefixes]


class ElasticMemory(Memory):
    def __init__(self, drivers: Drivers, prefixes: Prefixes | None) -> None:
        self.prefixes = prefixes
        self._drivers, self._driver = drivers, drivers.add()
        self._node, self._clock, self._links = drivers.node, drivers.clock, drivers.links
        self._driver.wake_engine = lambda: self.engine.wake()
        self._index, self.member = self._driver.index, self._driver.member
        self._pool = self.member.pool
        self._step = Plan(step=0)
        self._traffic: tuple[Traffic, Traffic] = {}, {}  # of that step
        self._early: Plan | None = None  # as in the streamer

    @property
    def num_used(self) -> int:
        return self._pool.num_used

    @property
    def num_free(self) -> int:
        return self._pool.num_free

    @property
    def is_reclaiming(self) -> bool:
        return self.member.lender.is_reclaiming

    @property
    def is_vacating(self) -> bool:
        return self.member.recalls.is_vacating

    @property
    def num_pauses(self) -> int:
        return self.member.meter.pauses

    @property
    def num_recall_preemptions(self) -> int:
        return self.member.recalls.num_preemptions

    def take(self, request: Request, count: int) -> bool:
        if count > self._pool.num_free:
            return False
        if num_resident := request.num_resident - len(request.residents):
            request.residents = self._pool.take(num_resident, pinned=True)
        blocks = self._pool.take(count - num_resident)
        request.blocks += blocks
        if self.prefixes:
            self.prefixes.overwrite(blocks)
        return True

    def claim(self, request: Request, unused: Iterable[int]) -> None:
        self._pool.claim(unused)

    def free(self, request: Request) -> None:
        """Full blocks stay cached even if none is ever hit, since an engine cannot know that."""
        if self.prefixes:
            blank, cached = self.prefixes.release(request)
        else:
            num_full = request.num_computed // self._node.block_tokens
            blank, cached = request.blocks[num_full:], request.blocks[:num_full][::-1]
        self._pool.free(blank + request.residents)
        self._pool.free(cached, cached=True)

    def pause(self, request: Request, only_if_borrowing: bool) -> bool:
        pool, ids = self._pool, _ids_of(request)
        if only_if_borrowing and not (pool.num_held or pool.was_used_while_borrowing(ids)):
            return False
        if not self.member.pause(ids):
            return False
        self.free(request)
        return True

    def resume(self, request: Request, num_more: int) -> bool:
        ids, unused = _ids_of(request), request.blocks
        if not self._pool.can_claim(ids, num_more):
            return False
        if self.prefixes:
            unused = self.prefixes.unused(request.blocks)
            self.prefixes.share(request.blocks)
        self._pool.claim(unused + request.residents)
        self._pool.release(ids)
        return True

    def expect(self, num_blocks: int) -> None:
        self.member.expect(num_blocks)

    def before_step(self) -> None:
        engine = self.engine
        self._drivers.note_activity()
        largest_blocks = engine.largest_blocks() if self._pool.window.num_homes else 0
        needs = Needs(engine.waiting_blocks(), engine.num_running, largest_blocks)
        evicted = self.member.begin_step(needs, engine.stop_newest)
        if self.prefixes:
            self.prefixes.forget(evicted)

    def start_step(self, chunks: Sequence[Chunk], compute_s: float) -> float:
        if not compute_s:
            self.member.note_waiting()
        plan = self.member.end_step(self._writes(chunks) if compute_s else None)
        if not plan.repeats(self._step):
            self._traffic = _by_peer(plan.fetches), _by_peer(plan.write_backs)
        self._step = plan
        if plan.has_moves:
            self._early = None
        if moving_s := sum(map(self._moving_s, plan.moves)):
            reach = partial(self._driver.reach, began(plan.step))
            self._clock.at(self._clock.now + moving_s, reach)
        else:
            self._driver.reach(began(plan.step))
        moving_s += sum(map(self._moving_s, plan.later_moves))
        if plan.streams:
            return moving_s + self._stream(plan, *self._traffic, compute_s)
        return moving_s + compute_s

    def finish_step(self, compute_s: float) -> None:
        self._links.release(self._index)
        if compute_s:
            self.member.finish_step(self._step, compute_s)
        self._driver.reach(ended(self._step.step))

    def _writes(self, chunks: Sequence[Chunk]) -> Iterator[Write]:
        """The member reads these once it has placed the blocks. To save time, they leave out the
        decoders that write to own memory."""
        address, window = self._pool.blocks.one.address, self._pool.window.addresses
        decoders, first_streamed = self.engine.decoders, window.start
        streaming = [each for each in decoders if address[each.blocks[-1]] >= first_streamed]
        size = self._node.block_tokens
        for request, start, end in (*decoders.next_tokens(streaming), *chunks):
            yield request.blocks[start // size :], start, end

    def _stream(self, plan: Plan, fetches: Traffic, writes: Traffic, compute_s: float) -> float:
        """A run is one copy for each layer group. Each direct link has a stream of its own."""
        links, me, num_layers = self._links, self._index, self._node.model.num_layers
        groups = math.ceil(num_layers / plan.group_size)
        missing = plan.first_fetches(self._early)
        is_early = plan.fetches_early(num_layers, self._pool.geometry.window_slots)
        self._early = plan if is_early else None
        at_first = fetches if missing is plan.fetches else _by_peer(missing)
        streams: dict[int, list[float]] = {}
        transfers = []
        for kind, traffic in enumerate((fetches, writes, at_first)):
            for peer, (num_runs, num_bytes) in traffic.items():
                home = end_of(peer, me)
                source, target = (me, home) if kind == _WRITES else (home, me)
                copy_s = links.copy_s(me, source, target, num_runs * groups, num_bytes * num_layers)
                stream = 0 if links.switched and peer != HOST else peer
                streams.setdefault(stream, [0.0, 0.0, 0.0])[kind] += copy_s
                if kind != _AT_FIRST:
                    self.copied_bytes += num_bytes * num_layers
                    transfers.append((source, target, copy_s))
        compute_s += self._node.step_time.hooks_s
        lead = self._node.geometry.head_start / plan.group_size
        step_s = max(
            streamed_s(compute_s, fetch_s, write_s, groups, plan.ahead, missing_s, is_early, lead)
            for fetch_s, write_s, missing_s in streams.values()
        )
        links.occupy(me, [(source, target, s / step_s) for source, target, s in transfers])
        return step_s

    def _moving_s(self, move: Move) -> float:
        """A run is one copy of all layers."""
        me, node = self._index, self._node
        seconds = sum(map(len, move.zeroed)) * node.block_bytes / node.gpu.memory_bytes_per_s
        if move.copies is not None:
            sources, targets = ((places >> PEER_SHIFT).tolist() for places in move.copies[:2])
            sizes = (move.copies.num_bytes * node.model.num_layers).tolist()
            for source, target, num_bytes in zip(sources, targets, sizes, strict=True):
                seconds += self._links.copy_s(
                    me, end_of(source, me), end_of(target, me), 1, num_bytes
                )
        return seconds


def _ids_of(request: Request) -> Ints:
    return np.array(request.blocks + request.residents, np.int64)


def _by_peer(runs: Runs | None) -> Traffic:
    traffic: Traffic = {}
    if runs is not None:
        for peer, num_bytes in zip(runs.peers.tolist(), runs.num_bytes.tolist(), strict=True):
            count, total = traffic.get(peer, (0, 0))
            traffic[peer] = count + 1, total + num_bytes
    return traffic
