"""A first batch, or one sequence, that is larger than the cache."""

import gc
import os
import threading

import pytest
import torch

from ema_node import ElasticKVCache
from ema_node.memory.backend import BackendError
from ema_node.memory.host import HostBackend
from tests.conftest import eventually
from tests.peers.caches import BLOCKS, SHAPE, try_to_hold
from tests.peers.misuse import holds, write

pytestmark = pytest.mark.usefixtures("plenty_of_host_memory")
LONG = BLOCKS + 12
MODES = [{}, {"renumber": True}, {"pause": True}]


def reserve(cache, sequence, count):
    """It takes no step."""

    def has_room():
        assert cache.rebalance(waiting_tokens=count) == []
        return cache.reserve(sequence, count)

    eventually(has_room)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_first_batch_that_is_larger_than_the_cache_runs(broker, join, mode):
    cache, _ = join("borrower", **mode), join("lender", role="lend")
    batch = {name: range(LONG // 2) for name in "ab"}
    for name in batch:
        reserve(cache, name, LONG // 2)
    assert cache._runtime.status().steps == 0
    with cache.step(batch) as layers:
        for value, kv in enumerate(layers):
            kv[cache.block_table("a")], kv[cache.block_table("b")] = 10 + value, 20 + value
    assert cache.rebalance() == []  # however short that step was
    assert holds(cache, "a", 10)
    assert holds(cache, "b", 20)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_sequence_grows_beyond_the_cache_with_no_broker(mode):
    with ElasticKVCache(**SHAPE, dtype=torch.float32, max_sequence_tokens=LONG, **mode) as cache:
        for length in range(1, LONG + 1):
            reserve(cache, "long", length)
            *earlier, last = cache.block_table("long")
            with cache.step({"long": range(length - 1, length)}) as layers:
                for layer, kv in enumerate(layers):
                    kv[last] = 100 * layer + length
                    assert (kv[earlier] == 100 * layer + torch.arange(1, length)[:, None]).all()
        assert cache.usage().host_used_bytes > 0
        with pytest.raises(ValueError, match=f"1 to {LONG} tokens"):
            cache.reserve("long", LONG + 1)
        cache.free("long")
        eventually(lambda: cache.rebalance() or not cache.usage().host_used_bytes)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_long_sequence_keeps_its_kv_when_its_lender_recalls(broker, join, mode):
    def is_all_in_the_lender():
        assert cache.rebalance() == []
        assert holds(cache, "long", 1)
        return not cache._member.pool.host._streamed_chunks

    def has_recalled():
        assert cache.rebalance() == []
        assert holds(cache, "long", 1)
        return try_to_hold(lender, "all", BLOCKS)

    broker.set_spec({"reclaim": {"timeout": "5m"}})
    cache = join("borrower", max_sequence_tokens=LONG, **mode)
    lender = join("lender", role="lend")
    reserve(cache, "long", LONG)
    table = cache.block_table("long")
    write(cache, "long", 1)
    eventually(is_all_in_the_lender)
    eventually(has_recalled)
    write(lender, "all", 10)
    assert holds(cache, "long", 1)
    assert mode or cache.block_table("long") == table


def test_a_long_sequence_stays_on_the_host_while_a_first_loan_is_checked(broker, join):
    cache = join("borrower", max_sequence_tokens=LONG)
    reserve(cache, "long", LONG)
    write(cache, "long", 1)
    runner, is_checking, may_go = cache._side._runner, threading.Event(), threading.Event()

    def carry_out(order, stock=runner._carry_out):
        if order.check:
            is_checking.set()
            may_go.wait()
        return stock(order)

    runner._carry_out = carry_out
    try:
        join("lender", role="lend")
        eventually(lambda: cache.rebalance() or is_checking.is_set())
        assert [cache.rebalance() for _ in range(3)] == [[]] * 3
    finally:
        may_go.set()
    assert holds(cache, "long", 1)


def test_a_long_sequence_first_takes_back_what_its_cache_has_lent(broker, join):
    cache, other = join("long", max_sequence_tokens=LONG), join("other", role="borrow")
    assert other.reserve("own", BLOCKS)
    reserve(other, "excess", 12)
    eventually(lambda: (other.rebalance(), try_to_hold(cache, "long", LONG))[1])
    write(cache, "long", 1)
    assert holds(cache, "long", 1)


def test_a_length_within_the_cache_is_a_limit_and_pins_nothing(join):
    cache = join("alone", role="lend", max_sequence_tokens=10)
    assert cache.reserve("a", 10)
    with pytest.raises(ValueError, match="1 to 10 tokens"):
        cache.reserve("a", 11)
    assert cache.usage().host_bytes == 0


@pytest.mark.parametrize(
    ("spec", "options", "cause"),
    [
        ({}, {"role": "lend"}, "its role is to lend"),
        ({}, {"num_layers": 2}, "fewer than 4 layers"),
        ({}, {"max_sequence_tokens": 100 * BLOCKS}, "maxExpansion and the window allow"),
        ({"hostMemory": 0}, {}, "of host memory for each GPU; raise hostMemory"),
        ({}, {}, "no more can be pinned"),
        ({}, {"max_sequence_tokens": 0}, "must be positive"),
        ({}, {"max_sequence_tokens": 40.5}, "must be a whole number"),
    ],
)
def test_a_length_that_cannot_be_promised_is_refused_with_its_cause_and_leaks_nothing(
    broker, monkeypatch, spec, options, cause
):
    def resources():
        gc.collect()
        return len(os.listdir("/proc/self/fd")), threading.active_count()

    def pin(*_):
        raise BackendError("no more can be pinned")

    monkeypatch.setattr(HostBackend, "pin", pin)
    broker.set_spec(spec)
    before, options = resources(), SHAPE | {"max_sequence_tokens": LONG} | options
    with pytest.raises(ValueError, match=f"^max_sequence_tokens .*{cause}"):
        ElasticKVCache(**options, dtype=torch.float32, socket=broker.socket)
    eventually(lambda: resources() == before)
