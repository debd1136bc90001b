"""The agent without its thread and sockets."""

import threading
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

from ema_node.blocks.residents import new_pool
from ema_node.slices.member import Member
from ema_node.vllm import scheduler


class Agent:
    def __init__(self, engine, role):
        self._engine, world = engine, engine.world
        self.member = Member(world.spec, role, new_pool(engine.geometry, 1))
        self.lock, self._failed = threading.RLock(), False
        scheduler.time = SimpleNamespace(
            monotonic=lambda: world.now, perf_counter=lambda: world.now
        )

    @contextmanager
    def turn(self):
        yield self.member

    @property
    def is_reclaiming(self):
        return self.member.is_reclaiming and not self._failed

    def start(self):
        pass

    def guarantee(self, num_blocks):
        return self.member.guarantee(num_blocks, partial(self._engine.world.pin, self._engine))

    def stop_borrowing(self, reason):
        if self.member.borrower.enabled:
            self.member.stop_borrowing(reason)

    def fail(self, reason):
        self._failed, self.member.host_loans.may_stand_in = True, False
        for peer in list(self.member.peers):
            self._engine.world.cut(self._engine.number, peer)
        self.member.context.orders.abandon()
