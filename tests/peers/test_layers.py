"""A layer's tensor that is used out of turn gives an error, in a step that streams."""

from contextlib import nullcontext

import pytest
import torch

from tests.peers.misuse import DECODE, holds
from tests.peers.misuse import pair as pair

COLLECTIONS = [
    list,
    lambda layers: (*layers,),
    lambda layers: [kv for kv in layers],  # noqa: C416 - it asks for no length
    lambda layers: dict(enumerate(layers)),
]
USES = [
    lambda kv: kv[0].sum(),
    lambda kv: kv.__setitem__(0, 1),
    lambda kv: torch.cat([kv]),
    lambda kv: kv.data_ptr(),  # as a Triton kernel does
    lambda kv: kv.numpy(),
]
MODES = [nullcontext, torch.inference_mode]


@pytest.mark.parametrize("mode", MODES)
def test_collected_layers_refuse_every_use(pair, mode):
    borrower, _ = pair
    for collect in COLLECTIONS:
        with mode(), borrower.step(DECODE) as layers:
            first = collect(layers)[0]
            for use in USES:
                with pytest.raises(RuntimeError, match=r"after its turn.*`list\(layers\)`"):
                    use(first)
    assert holds(borrower, "excess", 1)


def test_a_write_through_collected_views_fails_the_step_even_in_inference_mode(broker, request):
    with torch.inference_mode():
        borrower, _ = request.getfixturevalue("pair")
        with (  # noqa: PT012
            pytest.raises(RuntimeError, match="layer 1 was written out of its turn"),
            borrower.step(DECODE) as layers,
        ):
            keys_and_values = [kv.chunk(2, dim=1) for kv in layers]
            keys_and_values[1][0][0] = 1


def test_tensors_kept_from_a_step_that_did_not_stream_fail_one_that_does(pair):
    borrower, _ = pair
    with borrower.step({}) as layers:
        kept = list(layers)
    with (  # noqa: PT012
        pytest.raises(RuntimeError, match="an earlier step was written"),
        borrower.step(DECODE) as layers,
    ):
        for old, _ in zip(kept, layers, strict=True):
            old[0] = 1


def test_a_late_write_cannot_reach_a_window_that_may_since_have_been_lent(pair):
    borrower, _ = pair
    with borrower.step(DECODE) as layers:
        *_, last = layers
    with pytest.raises(RuntimeError, match="after its turn"):
        last[borrower.block_table("excess")] = -1


def test_a_step_that_streams_must_take_every_layer(pair):
    borrower, _ = pair
    with pytest.raises(RuntimeError, match="only 1 of its 4"), borrower.step(DECODE) as layers:
        next(layers)
    assert holds(borrower, "excess", 1)


def test_correct_loops_get_ordinary_tensors(pair):
    borrower, _ = pair
    *table, new = borrower.block_table("excess")
    for _ in range(2):
        with borrower.step(DECODE) as layers:
            seen = [first := next(layers)]
            first[new] = 0
            for value, kv in zip(range(2, 5), layers, strict=True):
                assert type(kv) is torch.Tensor
                assert (kv.shape, kv.dtype, len(kv)) == (first.shape, first.dtype, len(first))
                kv.flatten(1)[new] = 0
                assert (kv[table] == value).all()
                seen.append(kv)
            seen[-1][new] = 0  # no next one has been taken
        assert "cannot be used" in repr(seen)


def test_a_cache_that_does_not_borrow_lets_its_tensors_be_kept(join):
    cache = join("alone")
    assert cache.reserve("a", 3)
    with cache.step({"a": range(1)}) as layers:
        kept = list(layers)
    with cache.step({"a": range(1, 3)}):
        for value, kv in enumerate(kept, 1):
            kv[cache.block_table("a")] = value
    assert holds(cache, "a", 1)
