"""During an upgrade, engines and brokers of two releases meet. They decline each other cleanly."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest
import torch

from ema_node.memory.host import HostBackend
from ema_node.peers.broker_client import list_members
from tests import released
from tests.conftest import eventually
from tests.peers.caches import BLOCKS, SHAPE, overload, try_to_hold
from tests.peers.ranked import RankedCache

# For each line of input, it fills its own cache, tries to borrow for a while, and reports.
ENGINE = """
import json, logging, sys, time, torch, ema_node
logging.basicConfig(level=logging.INFO)
shape = {"num_layers": 4, "num_blocks": 34, "block_tokens": 1, "block_shape": [1024]}
with ema_node.ElasticKVCache(**shape, dtype=torch.float32, socket=sys.argv[1], name="old") as cache:
    for _ in sys.stdin:
        has_own = cache.reserve("own", 34)
        for _ in range(50):
            cache.rebalance(waiting_tokens=12)
            with cache.step({}):
                time.sleep(0.01)
        print(json.dumps([ema_node.__file__, has_own, cache.reserve("more", 12)]), flush=True)
"""


@contextmanager
def started_broker(socket_path, is_old):
    """Today's has a spec with a field that the release does not know."""
    command = [sys.executable, "-m", "ema_cli", "broker", "--socket", socket_path]
    if not is_old:
        head = {"apiVersion": "ema.io/v1alpha1", "kind": "MemorySlice", "metadata": {"name": "a"}}
        manifest = socket_path.with_name("slice.json")
        manifest.write_text(json.dumps(head | {"spec": {"hostMemory": "1Gi"}}))
        command += ["-f", manifest]
    with subprocess.Popen(command, **(released.process_options() if is_old else {})) as broker:
        try:
            yield
        finally:
            broker.terminate()


def status(socket_path, name):
    with suppress(OSError):
        return next((m.status for m in list_members(str(socket_path)) if m.name == name), None)


def problems(socket_path, name):
    return (s := status(socket_path, name)) and [peer.problem for peer in s.peers if peer.problem]


def two_ranks(socket_path, name):
    options = {"dtype": torch.float32, "socket": socket_path, "name": name}
    return RankedCache.on([HostBackend(), HostBackend()], **SHAPE, **options)


@pytest.mark.parametrize(("broker_is_old", "num_ranks"), [(False, 1), (True, 1), (False, 2)])
def test_each_keeps_its_own_cache_and_new_engines_still_share(
    socket_path, join, broker_is_old, num_ranks
):
    def start(name):
        return join(name) if num_ranks == 1 else stack.enter_context(two_ranks(socket_path, name))

    with ExitStack() as stack:
        stack.enter_context(started_broker(socket_path, broker_is_old))
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-c", ENGINE, socket_path]
        old = subprocess.Popen(command, text=True, **pipes, **released.process_options())
        stack.callback(old.kill)
        new = start("new")
        eventually(lambda: new.usage().peers == ("old",), 60)

        print(file=old.stdin, flush=True)
        source, has_own, has_borrowed = json.loads(old.stdout.readline())
        assert source.startswith(str(released.checkout()))
        assert (has_own, has_borrowed) == (True, False)
        assert new.reserve("own", BLOCKS)
        assert not any(try_to_hold(new, "excess", 12) for _ in range(50))
        (problem,) = eventually(lambda: problems(socket_path, "new"))
        assert "another release" in problem

        start("second")
        overload(new)
        time.sleep(2.5)  # longer than a broker waits before it introduces a pair again
        _, log = old.communicate()
        assert (old.returncode, log.count("paired with new"), log.count("parted")) == (0, 1, 0)


def test_an_engine_of_several_ranks_says_that_it_waits_for_a_broker_that_can_pair_them(
    socket_path, join
):
    with two_ranks(socket_path, "two") as two:
        one = join("one")
        with started_broker(socket_path, is_old=True):
            reason = eventually(lambda: (s := status(socket_path, "two")) and s.reason, 60)
            assert "cannot pair engines of several GPUs" in reason
            assert eventually(lambda: status(socket_path, "one") and not one.usage().peers)
            assert two.usage().peers == ()
        with started_broker(socket_path, is_old=False):
            eventually(lambda: two.usage().peers, 60)
            overload(one)
