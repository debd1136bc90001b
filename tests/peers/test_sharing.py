"""Caches and a broker over real sockets: joining, leaving, failing and misbehaving."""

import gc
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
import torch

from ema_deviceplugin.broker import kill_member
from ema_node import ElasticKVCache
from ema_node.ipc.channel import Channel, Closed, close_all
from ema_node.ipc.protocol import Hello, Introduce, Join, Status
from ema_node.runtime.pairs import Pairs
from ema_node.spec.memory_slice import Role
from ema_node.spec.messages import Ask, Grant, Offer, Release
from ema_node.streaming.addresses import Addresses
from tests.agents import wait_out_grace
from tests.conftest import LocalBroker, eventually
from tests.peers.caches import BLOCKS, SHAPE, overload, reclaims, try_to_hold


def num_mappings():
    return Path("/proc/self/maps").read_text().count("memfd:ema-kv")


def test_an_idle_engine_grants_and_gets_everything_back(broker, join):
    busy, idle = join("busy"), join("idle")
    overload(busy)
    assert eventually(lambda: idle.usage().lent_bytes == busy.usage().borrowed_bytes > 0)
    busy.free("own")
    busy.free("excess")
    eventually(lambda: idle.reserve("all", BLOCKS))


def test_engines_may_start_before_the_broker_and_all_pair(socket_path, join):
    caches = [join(f"engine-{n}") for n in range(4)]
    with LocalBroker(socket_path):
        eventually(lambda: [len(cache.usage().peers) for cache in caches] == [3] * 4)


def test_sharing_goes_on_without_the_broker_and_new_engines_join_when_it_is_back(socket_path, join):
    with LocalBroker(socket_path):
        first, second = join("first"), join("second")
        eventually(lambda: first.usage().peers and second.usage().peers)
    overload(first)
    eventually(lambda: reclaims(second, first))
    with LocalBroker(socket_path):
        third = join("third")
        assert eventually(lambda: sorted(third.usage().peers) == ["first", "second"])
        assert eventually(lambda: sorted(first.usage().peers) == ["second", "third"])


def test_members_that_cannot_help_each_other_are_not_paired(broker, join):
    lenders, borrower = (
        [join(f"lender-{n}", role="lend") for n in range(2)],
        join("b", role="borrow"),
    )
    eventually(lambda: len(borrower.usage().peers) == 2)
    assert eventually(lambda: [cache.usage().peers for cache in lenders] == [("b",)] * 2)


def test_ending_the_slice_returns_all_loans(broker, join):
    busy, idle = join("busy"), join("idle")
    overload(busy)
    broker.set_spec(None)
    assert eventually(busy.rebalance) == ["excess"]
    eventually(lambda: not (busy.usage().peers or idle.usage().peers))
    assert eventually(lambda: idle.reserve("all", BLOCKS))


def test_a_link_too_slow_to_hide_anything_is_not_used_and_says_so(broker, join, monkeypatch):
    monkeypatch.setenv("EMA_HOST_LINK_SPEED", "1Mi")
    busy, _ = join("busy"), join("idle")
    assert busy.reserve("own", BLOCKS)

    def problem():
        assert not try_to_hold(busy, "excess", 4)
        return any(
            "too slow to gain from" in (p.problem or "") for p in busy._runtime.status().peers
        )

    eventually(problem)


LENDER = """
import signal, sys, time
from tests.peers.test_sharing import *
if sys.argv[2] == "at start":  # its memory is on its way to the borrower
    introduce = Pairs.introduce
    Pairs.introduce = lambda *args: (introduce(*args), signal.raise_signal(signal.SIGKILL))
cache = ElasticKVCache(**SHAPE, dtype=torch.float32, socket=sys.argv[1], role="lend")
time.sleep(600)
"""


@pytest.mark.parametrize("when", ["at start", "mid-loan", "beside an idle borrower"])
def test_a_killed_lenders_memory_is_let_go(broker, join, monkeypatch, when):
    def held():
        """Either a mapping or a descriptor would keep the memory alive."""
        fds = [os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()]
        return num_mappings() + sum("memfd:ema-kv" in fd for fd in fds)

    gc.collect()
    borrower = join("borrower", role="borrow")
    alone = held()
    met, introduce = threading.Event(), Pairs.introduce
    monkeypatch.setattr(Pairs, "introduce", lambda *args: (introduce(*args), met.set()))
    with subprocess.Popen([sys.executable, "-c", LENDER, broker.socket, when]) as lender:
        try:
            if when == "at start":
                assert lender.wait(timeout=60) == -signal.SIGKILL
                eventually(met.is_set)
            else:
                eventually(lambda: held() > alone, 60)
            if when == "mid-loan":
                overload(borrower)
        finally:
            lender.kill()
    if when == "mid-loan":
        assert eventually(borrower.rebalance) == ["excess"]
    # A pair is forgotten only after whatever its greeting brought has been mapped and unmapped.
    eventually(lambda: not borrower._runtime.status().peers)
    assert eventually(lambda: held() == alone and borrower.usage().peers == ())


def test_closing_leaks_no_descriptor_thread_or_mapping(broker, socket_path):
    def resources():
        gc.collect()
        return len(os.listdir("/proc/self/fd")), threading.active_count(), num_mappings()

    def share():
        options = SHAPE | {"dtype": torch.float32, "socket": socket_path}
        with ElasticKVCache(**options) as busy, ElasticKVCache(**options):
            overload(busy)

    before = resources()
    share()
    assert eventually(lambda: resources() == before)


BORROWER = """
import sys, time
from tests.peers.test_sharing import *
cache = ElasticKVCache(**SHAPE, dtype=torch.float32, socket=sys.argv[1], name="stuck")
overload(cache)
print(flush=True)
time.sleep(600)
"""


def test_a_stuck_borrower_is_fenced_under_wait_and_ended_under_evict(socket_path, join):
    spec = {"reclaim": {"timeout": "1s", "onTimeout": "Wait"}}
    command, evicted = [sys.executable, "-c", BORROWER, socket_path], []

    def evict(member):
        evicted.append(member)
        return kill_member(member)

    with (
        LocalBroker(socket_path, spec, evict=evict) as broker,
        subprocess.Popen(command, stdout=subprocess.PIPE) as stuck,
    ):
        try:
            lender = join("lender")
            assert stuck.stdout.readline()
            stuck.send_signal(signal.SIGSTOP)

            def overdue():
                assert not try_to_hold(lender, "all", BLOCKS)
                return any(peer.overdue for peer in broker.status("lender").peers)

            eventually(overdue)
            assert not lender.is_reclaiming
            # The broker evicts in the same tick in which it introduces.
            latecomer = join("latecomer", role="borrow")
            eventually(lambda: latecomer.usage().peers and broker.member("latecomer"))
            assert (evicted, stuck.poll()) == ([], None)
            broker.set_spec({"reclaim": {"timeout": "1s"}})
            eventually(lambda: try_to_hold(lender, "all", BLOCKS))
            assert stuck.wait() == -signal.SIGKILL
        finally:
            stuck.kill()


class FakePeer:
    """Joins through the broker as a borrower, then says whatever the test likes."""

    def __init__(self, socket_path):
        self.broker = Channel.connect(str(socket_path), 20)
        self.broker.send(Join("fake", "fake", Role.BORROW, None, Status()))
        _, (fd,) = self.expect(Introduce, self.broker)
        self.socket = socket.socket(fileno=fd)
        self.link = Channel(self.socket, 20)
        self.link.send(Hello())
        _, self.fds = self.expect(Hello, self.link)
        self.broker.close()

    def expect(self, kind, channel):
        while not isinstance((received := channel.receive())[0], kind):
            pass
        return received

    def borrow(self, count):
        self.expect(Offer, self.link)
        self.link.send(Ask(count))
        return self.expect(Grant, self.link)[0].slabs

    def close(self):
        self.link.close()
        close_all(self.fds)


@pytest.mark.parametrize(
    "offence",
    [
        lambda peer: peer.socket.send(b"\xff" * 100),
        lambda peer: peer.socket.send(b" " * 70_000),
        lambda peer: peer.socket.send(b'{"version": 2, "type": "Ask", "body": {}}'),
        lambda peer: peer.link.send(Release((0,))),
        lambda peer: peer.link.send(Hello()),
        lambda peer: [peer.link.send(Ask(1)) for _ in range(5000)],
    ],
    ids=["garbage", "oversized", "other version", "forged release", "out of turn", "flood of asks"],
)
def test_a_misbehaving_peer_costs_only_its_link_and_stays_fenced_until_it_lets_go(
    broker, join, offence
):
    lender = join("lender")
    with closing(FakePeer(broker.socket)) as peer:
        assert len(peer.borrow(2)) == 2
        offence(peer)
        with pytest.raises(Closed):
            peer.expect(Introduce, peer.link)  # which never comes this way
        honest = join("honest")
        overload(honest)
        honest.close()
        eventually(lambda: "honest" not in (p.name for p in lender._runtime.status().peers))
        wait_out_grace(lender._runtime)
        assert lender.usage().lent_bytes > 0
        assert not try_to_hold(lender, "all", BLOCKS)
    eventually(lambda: try_to_hold(lender, "all", BLOCKS))


def test_garbage_sent_to_the_broker_costs_only_that_connection(broker, join):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as vandal:
        vandal.connect(str(broker.socket))
        vandal.send(b"{")
        assert eventually(lambda: vandal.recv(4096) == b"")
    first, _ = join("first"), join("second")
    assert eventually(lambda: first.usage().peers) == ("second",)


def test_the_window_is_open_only_while_borrowed_blocks_are_in_use(broker, join):
    busy, _ = join("busy"), join("idle")
    assert busy.reserve("own", BLOCKS)
    table = busy.block_table("own")
    assert busy.usage().window_bytes == 0
    overload(busy)
    assert 0 < busy.usage().window_bytes < busy.usage().own_bytes
    assert busy.block_table("own") == table
    busy.free("excess")
    eventually(lambda: busy.rebalance() or not busy.usage().window_bytes)
    assert busy.block_table("own") == table


def test_steps_that_decode_in_the_same_blocks_prepare_their_copies_once(broker, join, monkeypatch):
    busy, _ = join("busy"), join("idle")
    overload(busy)
    prepared, transfers = [], Addresses.transfers
    monkeypatch.setattr(Addresses, "transfers", lambda *a: prepared.append(1) or transfers(*a))
    for _ in range(5):
        busy.rebalance()
        with busy.step({"excess": range(11, 12)}) as layers:
            time.sleep(0.005)
            list(layers)
    assert len(prepared) == 1


def test_misuse_of_the_api_is_named(join):
    cache = join("alone")
    with pytest.raises(ValueError, match="1 to 34 tokens"):
        cache.reserve("long", BLOCKS + 1)
    assert cache.reserve("short", 2)
    with (
        pytest.raises(ValueError, match="not within what is reserved"),
        cache.step({"short": range(3)}),
    ):
        pass
    with pytest.raises(ValueError, match="not one of both, lend, borrow"):
        join("odd", role="lender")
    cache.close()
    with pytest.raises(RuntimeError, match="closed"):
        cache.rebalance()
