"""A forked child holds nothing of its parent's caches, and changes nothing in them."""

import gc
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import traceback
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
import torch

from ema_node import ElasticKVCache
from ema_node.ipc import descriptors
from ema_node.ipc.channel import Channel, close_all, socket_pair
from ema_node.ipc.loop import Loop
from ema_node.ipc.protocol import Inspect
from tests.conftest import eventually
from tests.peers.caches import SHAPE
from tests.peers.misuse import holds, is_whole, write
from tests.peers.misuse import pair as pair


@contextmanager
def child(work=lambda: None):
    """Yields its id once `work` has passed in it. It lives until the block ends."""
    # Earlier tests leave gRPC's objects behind, whose finalisers would hang or crash a child.
    gc.collect()
    readable, writable = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            work()
            os.write(writable, b"passed")
            signal.pause()
        except BaseException:  # noqa: BLE001 - the parent reports it
            os.write(writable, traceback.format_exc().encode())
        finally:
            os._exit(1)
    os.close(writable)
    try:
        assert select.select([readable], [], [], 30)[0], "the child hangs"
        assert os.read(readable, 1 << 16).decode() == "passed"
        yield pid
    finally:
        os.close(readable)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def open_files(pid="self"):
    found = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            found.add(os.readlink(link))
    return found


def test_a_child_does_not_keep_a_closed_borrowers_loan(pair):
    borrower, lender = pair
    with child():
        borrower.close()
        eventually(lambda: is_whole(lender))


def test_a_child_has_no_descriptor_or_mapping_of_a_cache(broker, request):
    before = open_files()
    request.getfixturevalue("pair")
    opened = open_files() - before
    assert {name.partition(":")[0] for name in opened} >= {"socket", "pipe"}
    with child() as pid:
        assert open_files(pid) & opened <= {os.devnull, "anon_inode:[pidfd]"}  # the broker's
        assert not any("ema-kv" in name for name in open_files(pid))
        assert "ema-kv" not in Path(f"/proc/{pid}/maps").read_text()


def test_a_child_is_told_that_it_cannot_use_the_cache_and_closes_nothing(pair):
    def work():
        for use in (
            borrower.rebalance,
            borrower.usage,
            lambda: borrower.block_table("own"),
            lambda: borrower.reserve("new", 1),
            lambda: borrower.free("own"),
            lambda: borrower.step({}).__enter__(),
            lambda: kept[0].zero_(),
        ):
            with pytest.raises(RuntimeError, match="forked child"):
                use()
        for part in (borrower, borrower._runtime, borrower._side, lender):  # vLLM closes the parts
            part.close()
        gc.collect()

    borrower, lender = pair
    with borrower.step({}) as layers:
        kept = list(layers)
    with child(work):
        assert borrower.rebalance() == []
        assert holds(borrower, "excess", 1)
        borrower.free("excess")
        eventually(lambda: borrower.rebalance() or is_whole(lender))
        assert borrower._runtime.status().reason is None
        assert borrower.usage().peers == ("lender",)


def test_a_child_can_make_a_cache_of_its_own(pair):
    def work():
        with ElasticKVCache(**SHAPE, dtype=torch.float32) as cache:
            assert cache.reserve("a", 3)
            write(cache, "a", 7)
            assert holds(cache, "a", 7)

    with child(work):
        assert holds(pair[0], "excess", 1)


EXITS_IN_A_STEP = """
import os, sys, torch
from ema_node import ElasticKVCache
from tests.peers.caches import SHAPE, overload
from tests.peers.misuse import DECODE, holds, write

with ElasticKVCache(**SHAPE, dtype=torch.float32, socket=sys.argv[1]) as cache:
    overload(cache)
    write(cache, "excess", 1)
    with cache.step(DECODE) as layers:
        next(layers), next(layers)
        if (pid := os.fork()) == 0:
            sys.exit()
        assert os.waitpid(pid, 0)[1] == 0
        list(layers)
    assert holds(cache, "excess", 1)
    assert cache.rebalance() == [] and cache.usage().peers
"""


def test_a_child_that_is_forked_in_a_step_exits_cleanly(broker, join):
    join("lender")
    command = [sys.executable, "-c", EXITS_IN_A_STEP, broker.socket]
    root = Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr) == (0, "")


def test_a_fork_waits_for_a_thread_that_is_receiving_a_tether():
    has_arrived, is_forking = threading.Event(), threading.Event()

    class Late(socket.socket):
        def recvmsg(self, *arguments):
            received = super().recvmsg(*arguments)
            has_arrived.set()
            is_forking.wait()
            return received

    ours, theirs = socket_pair()
    tether, their_end = os.pipe()
    received = []
    with closing(Channel(ours)) as sender, closing(Channel(Late(fileno=theirs.detach()))) as late:
        assert sender.send_descriptors(Inspect(), [their_end])
        os.close(their_end)
        thread = threading.Thread(target=lambda: received.extend(late.receive()[1]))
        thread.start()
        assert has_arrived.wait(20)
        os.register_at_fork(before=is_forking.set)  # the latest to be registered runs first
        with child():
            thread.join()
            close_all(received)
            assert select.select([tether], [], [], 0)[0]
    os.close(tether)


def test_a_child_keeps_its_programs_files_that_reuse_a_number(tmp_path):
    def work():
        assert file.read() == "kept"
        assert epoll.poll(0) == []

    (tmp_path / "file").write_text("kept")
    for sock in socket_pair():
        sock.close()
    with (tmp_path / "file").open() as file:
        Loop().close()
        with select.epoll() as epoll, child(work):
            pass


def test_a_child_lets_go_of_the_drivers_files(tmp_path, monkeypatch):
    monkeypatch.setattr(descriptors, "_device_prefixes", set())
    descriptors.note_devices(str(tmp_path / "nvidia"))
    with (tmp_path / "nvidiactl").open("w"), (tmp_path / "other").open("w"), child() as pid:
        assert {x for x in open_files(pid) if str(tmp_path) in x} == {str(tmp_path / "other")}
