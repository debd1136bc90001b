"""The half of `ElasticKVCache` that decides: sequences and their blocks, alike on every rank."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Self

from ema_node.blocks.plan import Plan
from ema_node.peers import arguments
from ema_node.peers.agent import Agent
from ema_node.peers.arguments import Chunk
from ema_node.peers.calls import Calls
from ema_node.slices.adapter import Adapter
from ema_node.slices.member import Member


@dataclass(frozen=True)
class Usage:
    own_bytes: int
    used_bytes: int
    lent_bytes: int
    borrowed_bytes: int
    window_bytes: int
    peers: tuple[str, ...]
    host_bytes: int = 0
    host_used_bytes: int = 0


class _Sequences:
    """The block tables, as the adapter needs them."""

    def __init__(self, member: Member, block_tokens: int, renumber: bool, pause: bool) -> None:
        self._pool = member.pool
        self.tables: dict[str, list[int]] = {}
        self.preempted: list[str] = []
        self.refused: dict[str, int] = {}  # the blocks that each was last refused
        renumbering = self._renumber if renumber or pause else None
        self.adapter = Adapter(member, self, block_tokens, renumbering)
        self._pausing = self.adapter.allow_pausing(self) if pause else None
        self.paused: frozenset[str] = frozenset()

    def rebalance(self, waiting_blocks: int) -> None:
        """Only this pauses or resumes a sequence."""
        self.adapter.rebalance(time.monotonic(), len(self.tables), waiting_blocks)
        if self._pausing:
            self.paused = frozenset(self._pausing.paused)

    def must_wait(self, request: str) -> bool:
        """A new sequence would take the room that a paused one waits for."""
        return request in self.paused or bool(self.paused and request not in self.tables)

    def all_blocks(self, request: str) -> list[int]:
        return self.tables[request]

    def missing_blocks(self, request: str) -> int:
        return self.refused.get(request, 0)

    def block_table(self, request: str, start: int) -> list[int]:
        return self.tables.get(request, [])[start:]

    def preemption_order(self) -> list[str]:
        return list(reversed(self.tables))

    def preempt(self, request: str) -> None:
        self.free(request)
        self.preempted.append(request)

    def free(self, request: str) -> None:
        self._pool.put(self.tables.pop(request))
        self.adapter.forget(request)
        self.refused.pop(request, None)
        self.paused -= {request}

    def _renumber(self, numbers: Mapping[int, int]) -> None:
        for table in self.tables.values():
            table[:] = [numbers.get(block, block) for block in table]


class Ledger(ABC):
    """A subclass has the memory sides, and gives each of them every plan."""

    def __init__(self, agent: Agent, block_tokens: int, renumber: bool, pause: bool) -> None:
        self._agent = agent
        self._block_tokens = block_tokens
        self._own_blocks = agent.member.pool.geometry.own_blocks
        self._sequences = _Sequences(agent.member, block_tokens, renumber, pause)
        self._adapter = self._sequences.adapter
        self._calls = Calls(self._leave)
        agent.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_reclaiming(self) -> bool:
        """Lent memory is on its way back: if `reserve` fails, wait rather than preempt."""
        return self._calls.read("is_reclaiming", self._is_reclaiming)

    @property
    def paused(self) -> frozenset[str]:
        """The sequences that wait with KV on the host. A later `rebalance` resumes them."""
        return self._calls.read("paused", lambda: self._sequences.paused)

    def rebalance(self, waiting_tokens: float = 0) -> list[str]:
        """Recall, borrow and hand back, given how many tokens are queued for want of memory.

        Returns the sequences that were freed to honour a recall, which the engine must compute
        again. Call it between steps, at least once a second while any sequence has blocks.
        """
        waiting_blocks = self._blocks_for(arguments.estimate("waiting_tokens", waiting_tokens))
        rebalance = partial(self._rebalance, waiting_blocks)
        return self._calls.change("rebalance", rebalance, in_step=False)

    def reserve(self, sequence: str, num_tokens: int) -> bool:
        """Grow a sequence to hold `num_tokens`. If it has to wait, change nothing."""
        arguments.check_sequence(sequence)
        needed = self._blocks_for(arguments.whole("num_tokens", num_tokens))
        if not 0 < needed <= self._own_blocks:
            most = self._own_blocks * self._block_tokens
            raise ValueError(f"a sequence holds 1 to {most} tokens, not {num_tokens}")
        return self._calls.change("reserve", partial(self._reserve, sequence, needed))

    def block_table(self, sequence: str) -> list[int]:
        """Where the sequence's tokens go in each layer's tensor, `block_tokens` to a block."""
        return self._calls.read("block_table", lambda: list(self._running_table(sequence)))

    def free(self, sequence: str) -> None:
        """Release a sequence's blocks. A step that is under way may still use them."""
        self._calls.change("free", partial(self._free, sequence), partial(self._table, sequence))

    def usage(self) -> Usage:
        status = self._calls.read("usage", self._agent.status)
        return Usage(
            own_bytes=status.own_bytes,
            used_bytes=status.used_bytes,
            lent_bytes=status.lent_bytes,
            borrowed_bytes=status.borrowed_bytes,
            window_bytes=status.window_bytes,
            peers=tuple(peer.name for peer in status.peers),
            host_bytes=status.host_bytes,
            host_used_bytes=status.host_used_bytes,
        )

    def close(self) -> None:
        """Leave the slice, once the step or the call that is under way has ended.

        Any thread or signal handler may call it. In a forked child it does nothing.
        """
        self._calls.close()

    @abstractmethod
    def _run_moves(self, plan: Plan) -> None:
        """Run a step that computes nothing."""

    @abstractmethod
    def _close_memory(self) -> None: ...

    @contextmanager
    def _planned(self, tokens: Mapping[str, range]) -> Iterator[tuple[Plan, int]]:
        """A step's plan, and the level of the window that its tensors need. Run it inside."""
        calls, step, chunks = self._calls, object(), arguments.chunks(tokens)
        begin, check = partial(self._begin_step, step, chunks), partial(self._check_step, chunks)
        finished: tuple[Plan, float] | None = None
        try:
            plan, level = calls.change("step", begin, check, in_step=False)
            started = time.perf_counter()
            yield plan, level
            finished = plan, time.perf_counter() - started
        finally:
            if calls.step is step and not calls.is_in_child:
                calls.change("step", partial(self._end_step, finished))

    def _check_step(self, chunks: list[Chunk]) -> None:
        for sequence, start, stop in chunks:
            reserved = len(self._running_table(sequence)) * self._block_tokens
            if not 0 <= start < stop <= reserved:
                new = range(start, stop)
                raise ValueError(f"{new} is not within what is reserved for {sequence!r}")

    def _begin_step(self, step: object, chunks: list[Chunk]) -> tuple[Plan, int]:
        self._calls.step = step
        with self._agent.turn():
            plan = self._adapter.plan(chunks or None)
            # An engine may index by a whole table, with blocks that the step has not reached yet.
            in_window = plan.level and any(self._adapter.table(x).blocks for x, _, _ in chunks)
        return plan, plan.level if in_window else 0

    def _end_step(self, finished: tuple[Plan, float] | None) -> None:
        self._calls.step = None
        if finished:
            with self._agent.lock:
                self._adapter.finish(*finished)
        self._run_pending_moves()

    def _rebalance(self, waiting_blocks: int) -> list[str]:
        sequences = self._sequences
        with self._agent.turn() as member:
            sequences.rebalance(waiting_blocks)
            member.pool.take_forgotten()  # no prefixes are cached here
            plan = self._adapter.plan()
        self._run_moves(plan)
        preempted, sequences.preempted = sequences.preempted, []
        return preempted

    def _reserve(self, sequence: str, needed: int) -> bool:
        sequences, tables = self._sequences, self._sequences.tables
        with self._agent.turn() as member:
            missing = max(0, needed - len(tables.get(sequence, ())))
            if missing > member.pool.num_free or sequences.must_wait(sequence):
                if sequence in tables:
                    sequences.refused[sequence] = missing
                self._adapter.note_waiting(time.monotonic())
                return False
            sequences.refused.pop(sequence, None)
            blocks = self._adapter.take(sequence, missing)
            tables.setdefault(sequence, []).extend(blocks)
        self._run_pending_moves()
        return True

    def _free(self, sequence: str) -> None:
        with self._agent.turn():
            self._sequences.free(sequence)

    def _is_reclaiming(self) -> bool:
        with self._agent.lock:
            return self._agent.is_reclaiming

    def _leave(self) -> None:
        self._agent.close()
        self._close_memory()

    def _blocks_for(self, num_tokens: int) -> int:
        return -(-num_tokens // self._block_tokens)

    def _table(self, sequence: str) -> list[int]:
        try:
            return self._sequences.tables[sequence]
        except (KeyError, TypeError):
            arguments.check_sequence(sequence)
            raise arguments.UnknownSequence(sequence) from None

    def _running_table(self, sequence: str) -> list[int]:
        table = self._table(sequence)
        if sequence in self._sequences.paused:
            raise ValueError(f"{sequence!r} is paused; leave it out until `reserve` returns True")
        return table

    def _run_pending_moves(self) -> None:
        """An allocation has opened the window further. The next step may be long in coming."""
        if self._agent.member.pool.moves.pending and self._calls.step is None:
            with self._agent.turn():
                plan = self._adapter.plan()
            self._run_moves(plan)
