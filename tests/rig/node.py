"""Engines on one virtual clock. In each round, every engine that has work takes a step."""

import random

from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.messages import TICK_S
from tests.rig.engine import Engine
from tests.rig.setups import Setup
from tests.slices.world import FAST, World

STEP_S = 0.05
_MOST_ROUNDS = 5000
SPEC = SliceSpec(slab_blocks=2)


class Hang(AssertionError):
    pass


class Node(World):
    """With some `lag`, messages and orders are often left waiting until a later step."""

    new_engine = Engine

    def __init__(self, spec=SPEC, is_stock=False, lag=0.0, seed=0):
        super().__init__(spec)
        self._is_stock, self._rng, self._next_tick_at = is_stock, random.Random(seed), 0.0
        self.lag, self.num_rounds = lag, 0
        self.failing = set()  # engines whose memory side stops in its next zeroing

    def start(self, setup=None, link=FAST, role=Role.BOTH, **flags):
        setup = setup or Setup(**flags)
        if not self._is_stock:
            return self.join(role, link, switched=True, setup=setup)
        engine = self.new_engine(self, next(self._numbers), role, setup, is_stock=True)
        self.engines[engine.number] = engine
        return engine

    def run(self, rounds=1, frozen=()):
        """The engines that are `frozen` are in one long step, and their agents go on."""
        for _ in range(rounds):
            engines = [engine for engine in self.engines.values() if engine not in frozen]
            for engine in engines:
                self.pass_messages()
                engine.schedule()
            self.now += STEP_S
            self.num_rounds += 1
            if self.now >= self._next_tick_at and not self._is_stock:
                self._next_tick_at = self.now + TICK_S
                self.tick(0)
            for engine in engines:
                self.pass_messages()
                engine.finish_step(self.pass_messages)

    def run_until(self, condition, frozen=()):
        """Return how many rounds it took."""
        for rounds in range(_MOST_ROUNDS):
            if condition():
                return rounds
            self.run(1, frozen)
        raise Hang("it never happened")

    def drain(self, *engines):
        return self.run_until(lambda: not any(engine.is_busy for engine in engines))

    def pass_messages(self):
        while not self._is_stock and self._rng.random() >= self.lag:
            if links := self.deliverable():
                self.deliver(*self._rng.choice(links))
            elif not any(self._carry_out(engine) for engine in self.engines.values()):
                return

    def overdue(self):
        """The live borrowers that a broker would now end."""
        return [
            peer
            for lender in self.engines.values()
            for peer, account in lender.member.lender.accounts.items()
            if peer in self.engines and lender.member.lender.is_overdue(account)
        ]

    def _carry_out(self, engine):
        (rank,) = engine.ranks
        if engine in self.failing and rank.orders and rank.orders[0].zero:
            self.lose_memory_side(engine)
        return self.carry_out(rank)

    def _new_engine(self, number, role, setup):
        return self.new_engine(self, number, role, setup)
