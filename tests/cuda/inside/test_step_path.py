"""What the CUDA back end may and may not ask of the driver."""

import gc
import subprocess
import sys

import pytest
import torch

from ema_node import ElasticKVCache
from ema_node.memory.backend import BackendError
from ema_node.memory.cuda.driver import load_driver
from ema_node.slices.plan import Plan
from ema_node.slices.spec import Role, SliceSpec
from ema_node.streaming.side import allocate_cache
from tests.conformance.kit import StandInKit
from tests.conformance.sides import LAYERS, OWN, place, sides, streaming
from tests.cuda.standin.backend import StandInBackend, library


def calls_in(side, plan):
    before = library().standinNumCalls()
    with side.streamer.step(plan):
        for layer in range(LAYERS if plan.streams else 0):
            side.streamer.before_layer(layer)
    return library().standinNumCalls() - before


def test_a_step_that_touches_no_elastic_block_makes_no_call():
    with sides(StandInKit()) as (borrower, lender):
        borrower.borrow_from(lender)
        assert calls_in(borrower, Plan(1)) == 0


def test_calls_grow_with_layer_groups_and_not_with_blocks(monkeypatch):
    with sides(StandInKit()) as (borrower, lender):
        borrower.borrow_from(lender)
        monkeypatch.setattr(borrower.streamer.stalls, "begin_step", lambda: None)
        one = {OWN: place(lender, 2)}
        scattered = {OWN + n: place(lender, 9 - n) for n in range(8)}
        calls_in(borrower, streaming(1, one))
        counts = [
            calls_in(borrower, streaming(step, homes, written=list(homes), group_size=size))
            for step, (homes, size) in enumerate([(one, 2), (scattered, 2), (scattered, 1)], 2)
        ]
        assert counts[0] == counts[1] < counts[2]


def test_a_step_neither_waits_for_the_device_nor_maps_or_allocates():
    with (
        sides(StandInKit("LATE-LATE")) as (borrower, lender),
        pytest.MonkeyPatch.context() as patch,
    ):
        borrower.borrow_from(lender)
        patch.setattr(borrower.streamer.stalls, "begin_step", lambda: None)
        resources, ran = library().standinNumResources(), []
        for step in (1, 2):
            plan = streaming(step, {OWN: place(lender, 2)}, written=[OWN])
            borrower.step(plan, lambda *_: ran.append(1))
        assert (ran, library().standinNumResources()) == ([], resources)


def test_a_step_that_streams_refuses_to_be_captured():
    driver = load_driver()
    with sides(kit := StandInKit()) as (borrower, lender), kit.backends[0].current():
        borrower.borrow_from(lender)
        stream = kit.backends[0].compute_stream().handle
        driver.call("cuStreamBeginCapture", stream, driver.api.CUstreamCaptureMode(0))
        with pytest.raises(BackendError, match="cannot be captured"):
            borrower.step(streaming(1, {OWN: place(lender, 2)}))
        driver.call("cuStreamEndCapture", stream)


def test_everything_is_freed_once_the_tensors_are():
    def share():
        with sides(StandInKit()) as (borrower, lender):
            borrower.borrow_from(lender)
            borrower.step(streaming(1, {OWN: place(lender, 2)}))

    gc.collect()
    before = library().standinNumResources()
    share()
    gc.collect()
    assert library().standinNumResources() == before


@pytest.mark.parametrize(("free_mib", "elastic_blocks"), [(1000, 64), (172, 16), (160, 0)])
def test_a_window_that_does_not_fit_shrinks_borrowing_and_not_own_memory(free_mib, elastic_blocks):
    library().standinSetFreeBytes(free_mib << 20)
    try:
        shape = {"num_layers": 16, "page_bytes": 1 << 17, "own_blocks": 64}
        memory = allocate_cache(StandInBackend(0), SliceSpec(), Role.BOTH, **shape)
    finally:
        library().standinSetFreeBytes(80 << 30)
    assert (memory.geometry.own_blocks, memory.geometry.elastic_blocks) == (64, elastic_blocks)


BORROWER = """
import sys, time, torch
from ema_node import ElasticKVCache
from tests.conftest import eventually
from tests.cuda.standin.backend import library
shape = {"num_layers": 4, "num_blocks": 34, "block_tokens": 1, "block_shape": [1024]}
tried = lambda: [p for p in cache._agent.status().peers if p.bytes_per_s or p.problem]
with ElasticKVCache(**shape, dtype=torch.int8, device="cuda:0", socket=sys.argv[1]) as cache:
    (peer,) = eventually(tried)
    print(library().standinNumContexts(), cache.reserve("all", 34), peer.problem)
"""


@pytest.mark.parametrize(
    ("visible", "expected"),
    [
        ("2,1", "1 True None"),
        (
            "2",
            "1 True cuMemImportFromShareableHandle failed with INVALID_DEVICE: the lender's GPU is",
        ),
    ],
)
def test_a_borrower_makes_no_context_on_its_lender_and_names_a_hidden_one(
    broker, monkeypatch, visible, expected
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    shape = {"num_layers": 4, "num_blocks": 34, "block_tokens": 1, "block_shape": [1024]}
    with ElasticKVCache(
        **shape, dtype=torch.int8, device="cuda:1", socket=broker.socket, role="lend"
    ):
        output = subprocess.check_output([sys.executable, "-c", BORROWER, broker.socket], text=True)
    assert output.startswith(expected)
