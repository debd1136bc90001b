"""Each argument is accepted if it is unambiguous, and else refused before anything changes."""

import math
from fractions import Fraction

import numpy as np
import psutil
import pytest
import torch

from ema_node import ElasticKVCache
from tests.conftest import eventually
from tests.peers.caches import SHAPE
from tests.peers.misuse import holds, write
from tests.peers.misuse import pair as pair

NUMBER_TYPES = [
    float,
    np.int32,
    np.float32,
    torch.tensor,
    lambda n: torch.tensor(1.0 * n),
    Fraction,
]
NOT_COUNTS = [math.nan, math.inf, -1, "3", None, [3], 3j, torch.ones(2), np.ones(2)]


@pytest.mark.parametrize("kind", NUMBER_TYPES)
def test_a_whole_number_may_be_of_any_type(kind):
    sizes = {"num_layers": kind(4), "num_blocks": kind(8), "block_tokens": kind(2)}
    with ElasticKVCache(**sizes, block_shape=[kind(16)], dtype=torch.float32) as cache:
        assert cache.rebalance(kind(3)) == []
        assert cache.reserve("a", kind(5))
        assert len(cache.block_table("a")) == 3
        with cache.step({"a": slice(kind(0), kind(5))}) as layers:
            assert [kv.shape for kv in layers] == [(8, 16)] * 4
        assert type(cache.usage().own_bytes) is int


@pytest.mark.parametrize("waiting_tokens", [26.0, 25.5, 1e300])
def test_an_estimate_of_the_waiting_tokens_recalls_a_loan(pair, waiting_tokens):
    borrower, lender = pair
    lent_bytes = lender.usage().lent_bytes

    def has_recalled():
        lender.rebalance(waiting_tokens)
        borrower.rebalance()
        return lender.usage().lent_bytes < lent_bytes

    eventually(has_recalled)
    assert lender.usage().peers == ("borrower",)


def test_bad_arguments_to_a_method_change_nothing(join):
    cache = join("alone")
    assert cache.reserve("a", 4)
    write(cache, "a", 1)
    before = cache.usage()
    for value in NOT_COUNTS:
        with pytest.raises((TypeError, ValueError), match="waiting_tokens must"):
            cache.rebalance(value)
    for value in (*NOT_COUNTS, 0, 4.5):
        with pytest.raises((TypeError, ValueError), match=r"num_tokens must|1 to 34 tokens"):
            cache.reserve("a", value)
    for tokens, cause in [
        (["a"], "a mapping"),
        ({"a": 3}, "'a' must be a range"),
        ({"a": (0, 3)}, "'a' must be a range"),
        ({"a": range(0, 4, 2)}, "'a' must be consecutive"),
        ({"a": slice(0, 2.5)}, "whole number"),
        ({"a": range(-1, 2)}, "not within"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause), cache.step(tokens):
            pass
    for call in (cache.free, cache.block_table, lambda name: cache.reserve(name, 1)):
        with pytest.raises(TypeError, match="must be hashable"):
            call(["a"])
    assert cache.usage() == before
    assert holds(cache, "a", 1)


def test_an_unknown_sequence_is_named_by_a_key_error(join):
    cache = join("alone")
    for call in (cache.free, cache.block_table, lambda x: cache.step({x: range(1)}).__enter__()):
        with pytest.raises(KeyError, match="unknown sequence 'gone'") as raised:
            call("gone")
        assert raised.value.args == ("gone",)
    assert cache.reserve("gone", 1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, [*NOT_COUNTS, 0, 2.5]) for name in ("num_layers", "num_blocks", "block_tokens")),
        ("block_shape", [16, "16", [16, 0], [2.5], {2, 8}]),
        ("dtype", ["float32", np.float32, None]),
        ("device", [None, 1.5]),
        ("socket", [3]),
        ("name", [3]),
        ("role", ["lender", 3]),
        ("renumber", ["false"]),
        ("pause", ["no"]),
    ],
)
def test_the_constructor_names_a_bad_argument_and_opens_nothing(name, values):
    before = psutil.Process().num_fds()
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            ElasticKVCache(**SHAPE | {"dtype": torch.float32, name: value})
    assert psutil.Process().num_fds() <= before


def test_a_cache_larger_than_any_memory_is_refused():
    with pytest.raises(ValueError, match="no device has"):
        ElasticKVCache(**SHAPE | {"num_blocks": 1e18}, dtype=torch.float32)
