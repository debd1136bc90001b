"""With `pause`, a recall leaves a sequence waiting on the host. Real sockets and host memory."""

import time

import pytest
import torch

from ema_lab.conformance.ranked import RankedCache
from ema_node.memory.backend import BackendError
from ema_node.memory.host import HostBackend
from tests.conftest import eventually
from tests.peers.caches import BLOCKS, SHAPE, overload

pytestmark = pytest.mark.usefixtures("plenty_of_host_memory")
SPEC = {"slabBlocks": 2, "reclaim": {"timeout": "5m"}}
LAYER_S = 0.005  # long enough to hide the copies behind
WRITTEN = range(11)  # of the 12 blocks of `overload`'s excess


def values(rank, layer):
    return (1000 * rank + 100 * layer + torch.tensor(WRITTEN) + 1.0)[:, None]


def write(cache):
    blocks = cache.block_table("excess")[:-1]

    def work(rank, layers):
        for index, layer in enumerate(layers):
            layer[blocks] = values(rank, index)
            time.sleep(LAYER_S)

    cache.forward({"excess": WRITTEN}, work)


def is_intact(cache):
    blocks = cache.block_table("excess")[:-1]

    def work(rank, layers):
        return [bool((x[blocks] == values(rank, n)).all()) for n, x in enumerate(layers)]

    return all(map(all, cache.forward({"excess": range(11, 12)}, work)))


def recall(borrower, lender):
    """Return the sequences that it freed."""
    freed = []

    def has_all():
        lender.rebalance(BLOCKS)
        freed.extend(borrower.rebalance())
        return lender.reserve("all", BLOCKS)

    eventually(has_all, 60)
    return freed


@pytest.fixture
def borrowing(broker):
    """Returns a borrower that has written to its lender's memory, and that lender."""
    made = []

    def start(backends, pause=True, **spec):
        broker.set_spec(SPEC | spec)
        options = SHAPE | {"dtype": torch.float32, "socket": broker.socket}
        as_many = [HostBackend() for _ in backends]
        made.append(lender := RankedCache.on(as_many, **options, name="lender", role="lend"))
        made.append(cache := RankedCache.on(backends, **options, name="borrower", pause=pause))
        eventually(lambda: (s := broker.status("borrower")) and any(p.bytes_per_s for p in s.peers))
        overload(cache)
        write(cache)
        return cache, lender

    yield start
    for cache in made:
        cache.close()


def until_saved(cache):
    def is_saved():
        assert cache.rebalance() == []
        cache.forward({"own": range(1)}, lambda _, layers: [time.sleep(LAYER_S) for _ in layers])
        usage = cache.usage()
        return usage.host_used_bytes >= usage.used_bytes - usage.own_bytes + usage.window_bytes

    eventually(is_saved, 60)


@pytest.mark.parametrize("num_ranks", [1, 2])
def test_a_recalled_sequence_waits_and_comes_back_as_it_was(borrowing, num_ranks):
    cache, lender = borrowing([HostBackend() for _ in range(num_ranks)])
    until_saved(cache)
    assert recall(cache, lender) == []
    assert "excess" in cache.paused
    assert not cache.reserve("excess", 12)
    for use in (write, lambda cache: cache.forward({"excess": WRITTEN}, None)):
        with pytest.raises(ValueError, match="'excess' is paused"):
            use(cache)

    cache.free("own")
    assert not cache.reserve("newcomer", 1)
    assert cache.rebalance() == []
    assert cache.reserve("excess", 12)
    assert cache.reserve("newcomer", 1)
    assert is_intact(cache)
    assert eventually(lambda: cache.usage().host_used_bytes == 0)


def test_freeing_a_paused_sequence_frees_its_host_memory(borrowing):
    cache, lender = borrowing([HostBackend()])
    until_saved(cache)
    recall(cache, lender)
    assert cache.usage().host_used_bytes > 0
    for sequence in ("excess", "own"):
        cache.free(sequence)
    assert not cache.paused
    assert eventually(lambda: cache.usage().host_used_bytes == 0)


def test_a_paused_sequence_whose_memory_is_not_coming_back_is_freed_after_all(borrowing):
    cache, lender = borrowing([HostBackend()])
    until_saved(cache)
    recall(cache, lender)
    with cache._runtime.lock:
        cache.free("own")
        cache._member.pool.withdraw(BLOCKS)  # as if lent for good
    assert eventually(cache.rebalance) == ["excess"]
    assert not cache.paused
    assert cache.reserve("newcomer", 1)


@pytest.mark.parametrize("options", [{"pause": False}, {"hostMemory": 0}])
def test_otherwise_a_recall_frees_the_sequence_and_nothing_is_pinned(borrowing, options):
    cache, lender = borrowing([HostBackend()], **options)
    assert "excess" in recall(cache, lender)
    assert (cache.paused, cache.usage().host_bytes) == (set(), 0)


def test_if_one_rank_cannot_pin_a_recall_frees_the_sequence_and_it_says_why(borrowing, broker):
    class Refusing(HostBackend):
        def pin(self, num_bytes):
            raise BackendError("not here")

    cache, lender = borrowing([HostBackend(), Refusing()])
    assert eventually(lambda: broker.status("borrower").host_problem) == "not here"
    assert "excess" in recall(cache, lender)
    assert (cache.usage().host_bytes, cache.usage().peers) == (0, ("lender",))


def test_a_size_that_is_too_small_to_use_is_reported(borrowing, broker):
    borrowing([HostBackend()], hostMemory="1Ki")
    problem = eventually(lambda: broker.status("borrower").host_problem)
    assert problem == "hostMemory is less than the 16.0 KiB that it pins at a time"
