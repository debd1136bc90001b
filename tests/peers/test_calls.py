"""Calls at the wrong time are refused by name, and `close` waits for a safe moment."""

import gc
import signal
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, repeat
from unittest.mock import Mock

import pytest
import torch

from ema_node import ElasticKVCache
from ema_node.memory.host_streams import HostCopies
from ema_node.runtime.runtime import Runtime
from tests.conftest import eventually
from tests.peers.caches import BLOCKS, SHAPE
from tests.peers.misuse import DECODE, EXCESS, holds, is_whole, write
from tests.peers.misuse import pair as pair


def here(call):
    return call()


def on_another_thread(call):
    with ThreadPoolExecutor() as pool:
        return pool.submit(call).result()


def empty_step(cache, **tokens):
    with cache.step(tokens):
        pass


def assert_closed(cache, cause="closed"):
    with pytest.raises(RuntimeError, match=cause):
        cache.rebalance()


@pytest.mark.parametrize("run", [here, on_another_thread])
def test_rebalancing_or_stepping_inside_a_step_is_refused_and_harms_nobody(pair, run):
    borrower, lender = pair
    with borrower.step(DECODE) as layers:
        for _ in layers:
            lender.rebalance(BLOCKS)
            with pytest.raises(RuntimeError, match="`rebalance` was called inside `step`"):
                run(borrower.rebalance)
            with pytest.raises(RuntimeError, match="`step` was called inside `step`"):
                run(lambda: empty_step(borrower))
    assert holds(borrower, "excess", 1)


@pytest.mark.parametrize("run", [here, on_another_thread])
def test_a_sequence_freed_inside_its_step_keeps_its_slabs_until_the_step_ends(pair, run):
    borrower, lender = pair
    table, progress = borrower.block_table("excess"), borrower._side.streamer.progress
    with borrower.step({"excess": range(EXCESS)}) as layers:
        run(lambda: borrower.free("excess"))
        assert run(lambda: borrower.reserve("next", 1))
        lender.rebalance(BLOCKS)
        eventually(lambda: progress._num_waiting)  # the release of the emptied slabs
        for kv in layers:
            kv[table] = -1
    borrower.free("next")
    eventually(lambda: borrower.rebalance() or is_whole(lender))
    eventually(lambda: lender.reserve("all", BLOCKS))
    with lender.step({"all": range(BLOCKS)}) as layers:
        assert not any(kv.any() for kv in layers)


def test_an_exception_ends_a_step_and_its_layers_and_keeps_the_kv(pair):
    borrower, _ = pair
    with pytest.raises(MemoryError), borrower.step(DECODE) as layers:  # noqa: PT012
        next(layers), next(layers)
        raise MemoryError
    with pytest.raises(RuntimeError, match="after its step had ended"):
        next(layers)
    assert holds(borrower, "excess", 1)
    assert borrower.rebalance() == []


@pytest.mark.parametrize("run", [here, on_another_thread])
def test_close_inside_a_step_takes_effect_when_it_ends(pair, run):
    borrower, lender = pair
    with borrower.step(DECODE) as layers:
        for value, kv in enumerate(layers, 1):
            run(borrower.close)
            assert (kv[borrower.block_table("excess")[:-1]] == value).all()
    assert_closed(borrower)
    eventually(lambda: is_whole(lender))


CALLS = {
    "rebalance": lambda cache: cache.rebalance(),
    "reserve": lambda cache: cache.reserve("b", 2),
    "free": lambda cache: cache.free("a"),
    "block_table": lambda cache: cache.block_table("a"),
    "step": lambda cache: empty_step(cache, a=range(2)),
    "usage": lambda cache: cache.usage(),
    "is_reclaiming": lambda cache: cache.is_reclaiming,
}


def with_a_signal_under_the_lock(cache, call, handler):
    """The signal arrives at the first function that is called with the agent's lock held."""

    def profile(*_):
        if cache._runtime.lock._is_owned():
            sys.setprofile(None)
            signal.raise_signal(signal.SIGUSR1)

    previous = signal.signal(signal.SIGUSR1, lambda *_: handler())
    sys.setprofile(profile)
    try:
        call(cache)
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGUSR1, previous)


@pytest.mark.parametrize("name", CALLS)
def test_close_from_a_signal_handler_waits_for_the_call_that_it_interrupts(join, name, monkeypatch):
    def close(runtime, stock=Runtime.close):
        assert not runtime.lock._is_owned(), "this would wait for a thread that waits for the lock"
        stock(runtime)

    monkeypatch.setattr(Runtime, "close", close)
    cache = join("alone")
    assert cache.reserve("a", 2)
    with_a_signal_under_the_lock(cache, CALLS[name], cache.close)
    assert not cache._runtime._thread.is_alive()
    assert_closed(cache)


def test_a_signal_handler_cannot_change_the_cache_in_mid_call(join):
    def handler():
        with pytest.raises(RuntimeError, match="`free` interrupted another call"):
            cache.free("a")
        refused.append(True)

    cache, refused = join("alone"), []
    assert cache.reserve("a", 2)
    with_a_signal_under_the_lock(cache, CALLS["rebalance"], handler)
    assert refused
    assert len(cache.block_table("a")) == 2


def test_a_change_that_is_cut_short_closes_the_cache_and_returns_its_loans(pair):
    def interrupt(*_):
        raise TimeoutError

    borrower, lender = pair
    borrower._run_moves = interrupt
    with pytest.raises(TimeoutError):
        borrower.rebalance()
    assert_closed(borrower, r"closed, because TimeoutError\(\) cut `rebalance` short")
    eventually(lambda: is_whole(lender))


def test_an_exception_in_the_middle_of_a_steps_copies_closes_the_cache(pair, monkeypatch):
    borrower, lender = pair
    monkeypatch.setattr(HostCopies, "_copy", Mock(side_effect=chain([TimeoutError], repeat(None))))
    with pytest.raises(TimeoutError):
        holds(borrower, "excess", 1)
    assert_closed(borrower, "cut `step` short")
    eventually(lambda: is_whole(lender))


def test_a_finaliser_on_the_agents_thread_can_close_but_not_change(join):
    def finaliser():
        with pytest.raises(RuntimeError, match="EMA's own threads"):
            cache.reserve("a", 1)
        cache.close()
        has_run.set()

    cache, has_run = join("alone"), threading.Event()
    cache._member.tick = finaliser
    assert has_run.wait(20)
    eventually(lambda: not cache._runtime._thread.is_alive())
    assert_closed(cache)


def test_a_closed_cache_frees_its_memory_without_the_garbage_collector():
    gc.disable()
    try:
        with ElasticKVCache(**SHAPE, dtype=torch.float32) as cache:
            assert cache.reserve("a", 2)
            write(cache, "a", 1)
        view = weakref.ref(cache._side.streamer._memory._views[0])
        del cache
        assert view() is None
    finally:
        gc.enable()
