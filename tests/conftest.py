import os
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from ema_deviceplugin.broker import Broker, Endpoint, Route
from ema_node.memory import host_limits

# The tests' tensors are tiny, and several processes share few cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# These only end a test that hangs, so they leave room for a slow and busy machine.
LIMIT_S, SLOW_LIMIT_S = 600, 1800
_TIMER = pytest.StashKey()
LONGEST_FIRST = (
    "test_extensible.py",
    "test_gpu_defaults.py",
    "test_recipes.py",
    "test_same_tokens.py",
    "test_demo.py",
    "test_over_the_stand_in.py",
    "test_self_check.py",
    "test_short_run.py",
)


def eventually(condition, timeout_s=60, every_s=0.01):
    """Wait for something that another thread or process brings about, and return it."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(every_s)
    return result


class LocalBroker:
    """A real broker on a thread, for which every pair of GPUs is linked by default."""

    def __init__(self, socket, spec=None, evict=lambda client: None, route=None):
        self.socket = socket
        self._broker = Broker(route or (lambda *_: Route(switched=True)), evict)
        self.set_spec(spec or {})
        self._broker.open_endpoint(Endpoint(socket, "test"))
        self._thread = threading.Thread(target=self._broker.run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._broker.stop()
        self._thread.join()

    def set_spec(self, spec):
        self._broker.set_slice("test", spec)

    def member(self, name):
        return next((j for _, j in self._broker.members("test") if j.name == name), None)

    def status(self, name):
        return (member := self.member(name)) and member.status


@contextmanager
def temporary_socket():
    """pytest's own temporary paths can be too long for a Unix socket."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "broker.sock")


@pytest.fixture
def socket_path():
    with temporary_socket() as path:
        yield path


@pytest.fixture
def broker(socket_path):
    with LocalBroker(socket_path) as broker:
        yield broker


@pytest.fixture
def plenty_of_host_memory(monkeypatch):
    """Whatever else the machine is running. The tests that use it pin a few megabytes."""
    monkeypatch.setattr(host_limits, "read_rooms", list)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    items.sort(key=place_in_the_run)
    # The conformance suite also runs on machines that have only pytest itself.
    if config.pluginmanager.hasplugin("timeout") and config.getoption("timeout") is None:
        for item in items:
            if not item.get_closest_marker("timeout"):
                item.add_marker(pytest.mark.timeout(SLOW_LIMIT_S if is_slow(item) else LIMIT_S))


def place_in_the_run(item):
    """The longest tests go first, so that short ones fill in beside them."""
    name = item.path.name
    return LONGEST_FIRST.index(name) if name in LONGEST_FIRST else len(LONGEST_FIRST)


def is_slow(item):
    return "cluster" in item.fixturenames or any(map(item.get_closest_marker, ("vllm", "long")))


@pytest.hookimpl(optionalhook=True)
def pytest_timeout_set_timer(item, settings):
    item.stash[_TIMER] = settings


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_teardown(item):
    """Start the timer again. A failure stops it, and a teardown after one is apt to hang."""
    if _TIMER in item.stash:
        item.config.hook.pytest_timeout_cancel_timer(item=item)
        item.config.hook.pytest_timeout_set_timer(item=item, settings=item.stash[_TIMER])
