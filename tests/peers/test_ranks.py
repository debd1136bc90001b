"""Members of several ranks: nothing happens until all of their ranks have done their part."""

import threading
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
import torch

from ema_deviceplugin.overview import overview
from ema_lab.conformance.ranked import LocalRank, RankedCache
from ema_node.ipc.protocol import Stalled
from ema_node.memory.backend import BackendError
from ema_node.memory.host import HostBackend
from ema_node.spec.links import Link
from ema_node.spec.memory_slice import SliceSpec
from ema_node.spec.messages import ProtocolError
from ema_node.spec.places import Runs
from ema_node.spec.plan import Plan
from tests.agents import wait_out_grace, wait_until_read
from tests.conftest import eventually
from tests.peers.caches import BLOCKS, SHAPE, overload, reclaims, try_to_hold


@pytest.fixture
def ranked(broker):
    def join(name, backends=2, **options):
        if isinstance(backends, int):
            backends = [HostBackend() for _ in range(backends)]
        options |= SHAPE | {"dtype": torch.float32, "socket": broker.socket, "name": name}
        return stack.enter_context(RankedCache.on(backends, **options))

    broker.set_spec({"slabBlocks": 4, "reclaim": {"timeout": "5m"}})
    with ExitStack() as stack:
        yield join


@pytest.fixture
def hold_up(ranked):
    """Make rank 1 wait in the first order that `is_it` accepts, until `may_go` is set.

    `is_held` tells whether it waits there, and the agent has acted on rank 0's answer.
    """

    def hold_up(cache, is_it):
        runner, runtime = cache.ranks[1].side._runner, cache._runtime
        carry_out, order_done = runner._carry_out, runtime.agent.order_done
        waiting, answered, may_go = set(), set(), threading.Event()

        def carry_out_late(order):
            if is_it(order):
                waiting.add(order.number)
                may_go.wait()
            return carry_out(order)

        def note_answer(rank, done):
            order_done(rank, done)
            answered.add(done.number)

        def is_held():
            with runtime.lock:
                return bool(waiting & answered)

        runner._carry_out, runtime.agent.order_done = carry_out_late, note_answer
        stack.callback(may_go.set)
        return is_held, may_go

    with ExitStack() as stack:
        yield hold_up


@pytest.mark.parametrize(("borrowers", "lenders"), [(2, 2), (2, 1), (1, 2), (4, 2)])
def test_both_count_the_same_loan_in_the_bytes_of_all_ranks(broker, ranked, borrowers, lenders):
    borrower, lender = ranked("borrower", borrowers), ranked("lender", lenders)
    assert borrower.reserve("own", BLOCKS)
    eventually(lambda: try_to_hold(borrower, "excess", 4))
    assert eventually(lambda: lender.usage().lent_bytes == borrower.usage().borrowed_bytes > 0)
    shown = overview(broker.member("borrower"))
    assert (shown["ranks"], shown["own_bytes"]) == (borrowers, borrowers * BLOCKS * 4 * 4096)
    eventually(lambda: reclaims(lender, borrower))


def test_a_member_that_cannot_be_paired_is_told_why_until_it_has_a_peer(broker, ranked):
    def problems():
        return (member := broker.member("two")) and overview(member)["problems"]

    ranked("two", 2), ranked("three", 3)
    assert eventually(problems) == [
        "cannot be paired with three: 3 GPUs cannot be divided evenly among 2"
    ]
    ranked("one", 1)
    eventually(lambda: problems() == [])


def test_nothing_is_granted_until_every_rank_of_the_lender_has_zeroed_it(ranked, hold_up):
    borrower, lender = ranked("borrower"), ranked("lender")
    is_held, may_go = hold_up(lender, lambda order: order.zero)
    assert borrower.reserve("own", BLOCKS)
    eventually(lambda: try_to_hold(borrower, "excess", 12) or is_held())
    wait_until_read(borrower._runtime)
    assert (lender.usage().lent_bytes, borrower.usage().borrowed_bytes) == (0, 0)
    assert not try_to_hold(borrower, "excess", 12)
    may_go.set()
    eventually(lambda: try_to_hold(borrower, "excess", 12))


def test_nothing_is_released_until_every_rank_of_the_borrower_has_answered(ranked, hold_up):
    borrower, lender = ranked("borrower"), ranked("lender")
    overload(borrower)
    (source,) = borrower._member.borrower.peers
    # Holding up an earlier order would hold up this one on both ranks.
    is_held, may_go = hold_up(borrower, lambda _: not source.slabs)
    eventually(lambda: reclaims(lender, borrower) or is_held())
    wait_until_read(lender._runtime)
    assert lender.usage().lent_bytes > 0
    assert not reclaims(lender, borrower)
    may_go.set()
    eventually(lambda: reclaims(lender, borrower))


@pytest.mark.parametrize("last", [0, 1])
def test_slabs_stay_fenced_until_every_rank_has_unmapped_them(ranked, last):
    borrower, lender = ranked("borrower"), ranked("lender")
    overload(borrower)
    straggler = borrower.ranks.pop(last)
    borrower.close()
    wait_out_grace(lender._runtime)
    assert lender.usage().lent_bytes > 0
    assert not try_to_hold(lender, "all", BLOCKS)
    straggler.close()
    eventually(lambda: try_to_hold(lender, "all", BLOCKS))


def test_if_one_rank_cannot_map_a_peer_the_others_unmap_it_and_say_why(broker, ranked):
    class Blind(HostBackend):
        def import_fd(self, fd, num_bytes):
            raise BackendError("no such device")

    borrower, lender = ranked("borrower", [HostBackend(), Blind()]), ranked("lender")
    status = borrower._runtime.status
    assert eventually(lambda: [p.problem for p in status().peers] == ["no such device"])
    assert not borrower.ranks[0].side._mapper._attached
    overload(lender)  # which can still borrow the other way


def test_a_bad_pattern_on_any_one_of_the_lenders_ranks_stops_the_borrowing(ranked):
    borrower, lender = ranked("borrower", 1), ranked("lender")
    lender.ranks[1].side._runner._own_rows.stamp = lambda stream, slab: None
    assert borrower.reserve("own", BLOCKS)

    def problem():
        assert not try_to_hold(borrower, "excess", 12)
        return any("test pattern" in (p.problem or "") for p in borrower._runtime.status().peers)

    eventually(problem)


def test_a_link_is_as_slow_as_it_is_for_the_slowest_rank(ranked):
    speed = 4 << 20
    borrower, _ = ranked("borrower", [HostBackend(), HostBackend(speed)]), ranked("lender")
    (source,) = eventually(lambda: list(borrower._member.borrower.sources.values()))
    assert source.link.bytes_per_s < 20 * speed  # the other rank's is a thousand times as fast


def test_ranks_that_read_from_one_gpu_behind_a_switch_divide_its_port(ranked, monkeypatch):
    monkeypatch.setattr("ema_node.streaming.peer_mapper.probe_link", lambda *_: Link(8e9))
    large, small = ranked("large", 4), ranked("small", 1)
    for cache, bytes_per_s in ((large, 2e9), (small, 8e9)):
        sources = cache._member.borrower.sources
        assert eventually(partial(sources.get, 1)).link == Link(bytes_per_s)


def test_a_step_stalls_for_as_long_as_its_worst_rank_does(ranked):
    cache = ranked("alone", 3)
    for rank, seconds in 3 * [(0, 0.25), (1, 0.0), (2, 0.0)]:
        cache._runtime._on_memory(rank, Stalled(seconds))
    streaming = Plan(1, fetches=Runs(*np.array([[0], [0], [8]])))
    assert cache._member.meter.record_step(streaming, 1.0, ()) == 0.75


def test_when_one_ranks_memory_side_stops_the_loans_go_back_and_it_is_named(broker, ranked):
    borrower, lender = ranked("borrower"), ranked("lender")
    overload(borrower)
    borrower.ranks[1].side._runner._channel.cut()
    eventually(lambda: reclaims(lender, borrower))
    reason = eventually(lambda: broker.status("borrower").reason)
    assert reason == "the memory side of rank 1 has stopped"


def test_ranks_with_different_caches_do_not_share():
    made = []

    def make(slab_blocks, spec, role, shape):
        made.append(LocalRank(HostBackend(), SliceSpec(slab_blocks=slab_blocks), role, shape))
        return made[-1]

    makers = [partial(make, 2), partial(make, 4)]
    with pytest.raises(ProtocolError, match="different shapes"):
        RankedCache(makers, **SHAPE, dtype=torch.float32, socket=None, name="odd")
    for rank in made:
        rank.close()
