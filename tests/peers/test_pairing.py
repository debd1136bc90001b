"""Which of two members' GPUs are paired, and what each rank then gets of a slab."""

from collections import Counter
from itertools import permutations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ema_deviceplugin.broker import Endpoint
from ema_deviceplugin.pairing import Route, host_route, pair_gpus
from ema_node.spec.geometry import SlabShape
from ema_node.spec.ranks import Pairing, RankPair


def wired(speeds):
    def route(first, second):
        speed = speeds.get((first, second)) or speeds.get((second, first))
        return Route(False, speed) if speed else "no link"

    return route


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from([(1, 1), (2, 2), (3, 3), (4, 4), (2, 1), (4, 2), (6, 2)]), st.data())
def test_a_pairing_is_found_if_there_is_one_and_its_slowest_link_is_the_best(sizes, data):
    large, small = "abcdef"[: sizes[0]], "wxyz"[: sizes[1]]
    speeds = {ends: data.draw(st.integers(0, 2)) for ends in product(large, small)}
    best = max(
        min(speeds[ends] for ends in zip(large, order, strict=True))
        for order in set(permutations(small * (len(large) // len(small))))
    )
    found, turned = pair_gpus(wired(speeds), large, small), pair_gpus(wired(speeds), small, large)
    if best == 0:
        assert "no link" in found
        assert "no link" in turned
        return
    for pairing in (found.pairing, turned.pairing.turned()):
        assert min(speeds[large[p.own], small[p.theirs]] for p in pairing.pairs) == best
        assert pairing.is_even(len(large))
        assert pairing.turned().is_even(len(small))


def test_members_whose_sizes_do_not_divide_are_told_so():
    assert pair_gpus(host_route, [None] * 2, [None] * 3) == (
        "3 GPUs cannot be divided evenly among 2"
    )


@pytest.mark.parametrize("num_rows", [4, 7, 30])
@pytest.mark.parametrize(("borrowers", "lenders"), [(1, 1), (2, 2), (2, 1), (1, 4), (8, 2), (2, 8)])
def test_the_ranks_get_equal_shares_of_a_slab_and_no_row_twice(borrowers, lenders, num_rows):
    pairing = pair_gpus(host_route, [None] * borrowers, [None] * lenders).pairing
    slabs, taken = SlabShape(num_rows, 64, 3), Counter()
    for rank in range(borrowers):
        theirs = [pairing.pairs[position].theirs for position in pairing.positions(rank)]
        rows = pairing.share(rank).rows(slabs)
        taken.update((theirs[row // num_rows], row % num_rows) for row in rows)
        assert pairing.share(rank).shape(slabs) == pairing.share(0).shape(slabs)
    assert set(taken.values()) == {1}
    assert lenders * num_rows - len(taken) < borrowers


@pytest.mark.parametrize(
    "pairs",
    [[], [(0, 0)], [(0, 0), (2, 1)], [(0, 0), (0, 0), (1, 1)], [(0, 0), (0, 1), (1, 2)]],
    ids=str,
)
def test_a_pairing_that_leaves_out_or_favours_a_rank_is_not_even(pairs):
    assert not Pairing(tuple(RankPair(*pair) for pair in pairs)).is_even(num_own_ranks=2)


@pytest.mark.parametrize(
    ("claimed", "placed"), [("ba", "ba"), ("b", "b"), ("ax", "ab"), ([None], "a"), ("xyz", "aba")]
)
def test_an_engine_may_order_its_endpoints_gpus_but_not_claim_others(claimed, placed):
    assert list(Endpoint(None, "slice", "pod", "a", ("b",)).place(claimed)) == list(placed)
