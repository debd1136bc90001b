"""Small caches on the Python API, and ways to load them."""

import time

from tests.conftest import eventually

BLOCKS = 34
SHAPE = {"num_layers": 4, "num_blocks": BLOCKS, "block_tokens": 1, "block_shape": [1024]}


def try_to_hold(cache, name, count, step_s=0.005):
    cache.rebalance(waiting_tokens=count)
    with cache.step({}):
        time.sleep(step_s)
    return cache.reserve(name, count)


def overload(cache):
    assert cache.reserve("own", BLOCKS)
    eventually(lambda: try_to_hold(cache, "excess", 12))


def reclaims(lender, borrower, count=BLOCKS):
    """Give each a turn, and say whether the lender now holds `count` blocks."""
    borrower.rebalance()
    return try_to_hold(lender, "all", count)
