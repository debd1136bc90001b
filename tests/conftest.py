import tempfile
import threading
import time
from pathlib import Path

import pytest

from ema_deviceplugin.broker import Broker, Door, Route


def eventually(condition, timeout_s=20):
    """Wait for something that another thread or process brings about, and return it."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


class LocalBroker:
    """A real broker on a thread, which can be stopped and started again."""

    def __init__(self, socket):
        self.socket = socket
        self.route = Route(switched=True)
        self.evicted = []
        self.start()

    def start(self):
        self._broker = Broker(
            lambda *_: self.route, lambda seat: self.evicted.append(seat.join.name)
        )
        self.set_spec({})
        self._broker.open_door(Door(self.socket, "test"))
        self._thread = threading.Thread(target=self._broker.run)
        self._thread.start()

    def set_spec(self, spec):
        self._broker.set_slice("test", spec)

    def status(self, name):
        return next((j.status for _, j in self._broker.members("test") if j.name == name), None)

    def stop(self):
        self._broker.stop()
        self._thread.join()


@pytest.fixture
def socket_path():
    # pytest's own temporary paths can be too long for a Unix socket.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "broker.sock")


@pytest.fixture
def broker(socket_path):
    broker = LocalBroker(socket_path)
    yield broker
    broker.stop()
