"""A pytest plugin that makes EMA's threads late at random, as a busy machine does now and then.

A test that looks at one member after waiting only for another then fails within a few runs.
"""

import random
import threading
import time

import pytest

from ema_node.ipc.channel import Channel
from ema_node.ipc.loop import Loop

# Each loop draws one, so that some are prompt while others fall behind.
MOST_LAGS_S = (0, 0, 0.1, 0.4)
MEMORY_SIDE_LAG_S = 0.05


@pytest.fixture(autouse=True, scope="session")
def lagging_threads():
    def run(loop, *args, stock=Loop.run):
        select, most_s = loop._selector.select, random.choice(MOST_LAGS_S)

        def wake_late(timeout_s):
            if (ready := select(timeout_s)) and timeout_s:
                time.sleep(random.uniform(0, most_s))
            return ready

        loop._selector.select = wake_late
        stock(loop, *args)

    def receive(channel, stock=Channel.receive):
        received = stock(channel)
        if threading.current_thread().name in ("ema-orders", "ema-mapper"):
            time.sleep(random.choice((0, 0, 0, MEMORY_SIDE_LAG_S)))
        return received

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Loop, "run", run)
        patch.setattr(Channel, "receive", receive)
        yield
