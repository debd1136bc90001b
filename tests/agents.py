"""Ways to know that live agents have done all that they are going to do. Each takes runtimes.

A test that something does not happen uses these. A sleep would prove nothing on a busy machine.
"""

import math
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from ema_node.lend.lender import DEATH_GRACE_S
from tests.conftest import eventually

PATIENCE_S = 120


@contextmanager
def held(*runtimes):
    """None of them reads a message or ticks meanwhile."""
    with ExitStack() as stack:
        for runtime in runtimes:
            stack.enter_context(runtime.lock)
        yield


def are_quiet(*runtimes):
    """Whether none has a message to read, or awaits an answer from a memory side."""
    with held(*runtimes):
        return not any(_has_mail(runtime) or _awaits_memory_side(runtime) for runtime in runtimes)


def wait_until_quiet(*runtimes):
    eventually(lambda: are_quiet(*runtimes), PATIENCE_S, every_s=0.0005)


def wait_until_read(runtime):
    """Until it has acted on every message that has been sent to it."""

    def has_read():
        with held(runtime):
            return not _has_mail(runtime)

    eventually(has_read, PATIENCE_S)


def wait_out_grace(lender):
    """Until a lender has taken back any slab that it now takes to be a dead borrower's."""
    wait_until_read(lender)
    due, agent, ticks = time.monotonic() + DEATH_GRACE_S, lender.agent, [0]

    def tick(stock=agent.tick):
        began_at = agent.clock()
        stock()
        ticks.append(began_at)

    with patch.object(agent, "tick", tick):
        eventually(lambda: ticks[-1] > due, PATIENCE_S)
    wait_until_quiet(lender)


def _has_mail(runtime):
    return bool(runtime._loop._selector.select(0))


def _awaits_memory_side(runtime):
    member = runtime.agent
    is_mapping = any(pair.attaching for pair in runtime._pairs.by_number.values())
    is_pinning = member.saving._next_pin_at == math.inf
    # While blocks have yet to move, an order waits for the next step.
    is_ordering = member.orders._in_flight and not member.pool.has_moves
    return bool(is_ordering or is_mapping or is_pinning)
