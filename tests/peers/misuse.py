"""A borrower with KV in a lender's memory, for tests of what a mistake does to either."""

import time

import pytest

from tests.conftest import eventually
from tests.peers.caches import overload

EXCESS = 12  # the blocks of `overload`'s second sequence
DECODE = {"excess": range(EXCESS - 1, EXCESS)}
LAYER_S = 0.005  # long enough to hide the copies behind


def write(cache, sequence, first_value):
    table = cache.block_table(sequence)
    with cache.step({sequence: range(len(table))}) as layers:
        for value, kv in enumerate(layers, first_value):
            kv[table] = value
            time.sleep(LAYER_S)


def holds(cache, sequence, first_value):
    *table, _ = cache.block_table(sequence)
    with cache.step({sequence: range(len(table), len(table) + 1)}) as layers:
        same = [bool((kv[table] == value).all()) for value, kv in enumerate(layers, first_value)]
        time.sleep(LAYER_S)
    return all(same)


def is_whole(lender):
    lender.rebalance(waiting_tokens=10**6)
    return not lender.usage().lent_bytes


@pytest.fixture
def pair(broker, join):
    """The borrower's steps with `DECODE` stream."""
    broker.set_spec({"reclaim": {"timeout": "5m"}})
    borrower, lender = join("borrower", role="borrow"), join("lender", role="lend")
    overload(borrower)
    write(borrower, "excess", 1)
    eventually(lambda: lender.usage().lent_bytes)
    return borrower, lender
