"""An engine whose own parts are slow or broken still gives its loans back, and gets its own."""

import os
import select
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing

import pytest
import torch

from ema_deviceplugin.broker import kill_member
from ema_node import ElasticKVCache
from ema_node.ipc.channel import Channel
from ema_node.ipc.protocol import Join, PeerStatus, Status
from ema_node.memory.backend import BackendError
from ema_node.memory.host import HostBackend
from ema_node.spec.memory_slice import Role
from ema_node.streaming.order_runner import OrderRunner
from tests.conftest import LocalBroker, eventually
from tests.peers.caches import BLOCKS, overload, reclaims, try_to_hold
from tests.peers.misuse import holds, write


def test_hundreds_of_arrivals_at_a_lender_during_one_step_strand_nothing(socket_path):
    shape = {"num_layers": 16, "num_blocks": 2400, "block_tokens": 1, "block_shape": [16]}
    options = shape | {"dtype": torch.float32, "socket": socket_path}
    with (
        LocalBroker(socket_path, {"slabBlocks": 4, "reclaim": {"timeout": "5m"}}) as broker,
        ElasticKVCache(**options, name="borrower") as borrower,
        ElasticKVCache(**options, name="lender") as lender,
    ):
        assert borrower.reserve("own", 2400)
        with borrower.step({}):
            time.sleep(0.5)  # so that its link hides all that it could borrow

        def has_borrowed():
            borrower.rebalance(waiting_tokens=2000)
            return borrower.usage().borrowed_bytes > 0.9 * borrower.usage().own_bytes

        eventually(has_borrowed)
        with borrower.step({"own": range(2399, 2400)}):
            for arrivals in range(1, 601):
                lender.rebalance(waiting_tokens=4 * arrivals)
        eventually(lambda: reclaims(lender, borrower, 2400))
        assert broker.status("borrower").reason is None


@pytest.mark.parametrize("error", [BackendError("out of order"), RuntimeError("a bug")])
def test_a_borrower_whose_orders_fail_gives_its_loans_back(broker, join, monkeypatch, error):
    borrower, lender = join("borrower"), join("lender")
    overload(borrower)

    def carry_out(runner, order, stock=OrderRunner._carry_out):
        if runner is borrower._side._runner:
            raise error
        return stock(runner, order)

    monkeypatch.setattr(OrderRunner, "_carry_out", carry_out)
    eventually(lambda: reclaims(lender, borrower))
    assert "memory side" in eventually(lambda: broker.status("borrower").reason)


@pytest.mark.parametrize("has_lent", [False, True])
@pytest.mark.parametrize(
    ("error", "reason"),
    [(BackendError("no zeroing"), "has failed: no zeroing"), (RuntimeError("bug"), "has stopped")],
    ids=["zeroing raises", "thread dies"],
)
def test_a_lender_whose_grant_fails_gets_its_whole_cache_back_zeroed(
    broker, join, error, reason, has_lent
):
    borrower, lender = join("borrower", role="borrow"), join("lender", role="lend")
    memory, unzeroed = lender._side._runner._memory, []
    if has_lent:
        overload(borrower)
        write(borrower, "excess", 1)
    else:
        assert borrower.reserve("own", BLOCKS)

    def zero(stream, runs, stock=memory.zero):
        """It leaves rubbish behind, as a grant that has stamped its test pattern would."""
        if threading.current_thread().name != "ema-orders":
            return stock(stream, runs)
        for run in runs:
            unzeroed.extend(run)
            memory.blocks(0)[:, run.start : run.stop] = 1
        if unzeroed:
            raise error
        return None

    memory.zero = zero
    eventually(lambda: (try_to_hold(borrower, "more", BLOCKS), unzeroed)[1])
    eventually(lambda: reclaims(lender, borrower))
    assert eventually(lambda: broker.status("lender").reason) == f"its memory side {reason}"
    with lender.step({"all": range(BLOCKS)}) as layers:
        assert not any(kv.any() for kv in layers)
    write(lender, "all", 10)
    assert lender.rebalance() == []
    assert holds(lender, "all", 10)


def test_a_borrower_that_can_map_no_more_gives_its_loans_back_and_says_so(broker, join):
    borrower, lender = join("borrower"), join("lender")
    overload(borrower)
    borrower._side._mapper._channel.cut()
    eventually(lambda: (borrower.rebalance(), not lender.usage().lent_bytes)[1])
    assert "map" in eventually(lambda: broker.status("borrower").not_borrowing)


def test_a_recall_does_not_wait_for_a_new_peer_to_be_mapped(broker, join, monkeypatch):
    borrower, lender = join("borrower", role="borrow"), join("lender", role="lend")
    overload(borrower)
    mapping, may_finish = threading.Event(), threading.Event()

    def allow_access(*_):
        if threading.current_thread().name == "ema-mapper":
            mapping.set()
            may_finish.wait()

    monkeypatch.setattr(HostBackend, "allow_access", allow_access)
    try:
        join("newcomer", role="lend")
        assert mapping.wait(20)
        eventually(lambda: reclaims(lender, borrower))
    finally:
        may_finish.set()


ENGINE = """
import subprocess, sys, time
from ema_node.ipc.channel import Channel
from ema_node.ipc.protocol import Join, Role, Status
worker = subprocess.Popen(["sleep", "600"])
broker = Channel.connect(sys.argv[1])
broker.send(Join("id", "engine", Role.BORROW, None, Status(), (worker.pid, int(sys.argv[2]))))
print(worker.pid, flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("engine_dies_first", [False, True])
def test_eviction_ends_a_members_workers_but_no_process_that_is_not_its_own(
    socket_path, engine_dies_first
):
    def lender_status(overdue):
        return Status(peers=(PeerStatus("id", "engine", overdue=overdue),))

    with ExitStack() as stack:
        broker = stack.enter_context(LocalBroker(socket_path, evict=kill_member))
        lender = stack.enter_context(closing(Channel.connect(str(socket_path))))
        lender.send(Join("lender", "lender", Role.LEND, None, lender_status(overdue=False)))
        stack.callback((bystander := subprocess.Popen(["sleep", "600"])).kill)
        command = [sys.executable, "-c", ENGINE, socket_path, str(bystander.pid)]
        stack.callback((engine := subprocess.Popen(command, stdout=subprocess.PIPE)).kill)
        stack.callback(os.close, worker := os.pidfd_open(int(engine.stdout.readline())))
        eventually(lambda: broker.status("engine"))
        if engine_dies_first:
            engine.kill()
            eventually(lambda: not broker.status("engine"))
        lender.send(lender_status(overdue=True))
        assert engine.wait(20) == -signal.SIGKILL
        assert select.select([worker], [], [], 20)[0]
        assert broker.member("lender")  # which waits for the eviction to end
        bystander.terminate()
        assert bystander.wait(20) == -signal.SIGTERM
