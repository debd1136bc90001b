"""Ways to know that live agents have done all that they are going to do.

A test that something does not happen uses these. A sleep would prove nothing on a busy machine.
"""

import math
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from ema_node.slices.lender import DEATH_GRACE_S
from tests.conftest import eventually

PATIENCE_S = 120


@contextmanager
def held(*agents):
    """None of them reads a message or ticks meanwhile."""
    with ExitStack() as stack:
        for agent in agents:
            stack.enter_context(agent.lock)
        yield


def are_quiet(*agents):
    """Whether none has a message to read, or awaits an answer from a memory side."""
    with held(*agents):
        return not any(_has_mail(agent) or _awaits_memory_side(agent) for agent in agents)


def wait_until_quiet(*agents):
    eventually(lambda: are_quiet(*agents), PATIENCE_S, every_s=0.0005)


def wait_until_read(agent):
    """Until it has acted on every message that has been sent to it."""

    def has_read():
        with held(agent):
            return not _has_mail(agent)

    eventually(has_read, PATIENCE_S)


def wait_out_grace(lender):
    """Until a lender has taken back any slab that it now takes to be a dead borrower's."""
    wait_until_read(lender)
    due, member, ticks = time.monotonic() + DEATH_GRACE_S, lender.member, [0]
    stock = member.tick
    with patch.object(member, "tick", lambda now: (stock(now), ticks.append(now))):
        eventually(lambda: ticks[-1] > due, PATIENCE_S)
    wait_until_quiet(lender)


def _has_mail(agent):
    return bool(agent._loop._selector.select(0))


def _awaits_memory_side(agent):
    member = agent.member
    is_mapping = any(pair.attaching for pair in agent._pairs.by_number.values())
    is_pinning = member.saving._next_pin_at == math.inf
    # While blocks have yet to move, an order waits for the next step.
    is_ordering = member.context.orders._in_flight and not member.pool.moves.pending
    return bool(is_ordering or is_mapping or is_pinning)
