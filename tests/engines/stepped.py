"""Real vLLM engines that take one step when a test says so, each in a process of its own.

Importing vLLM costs more than a small model's whole test. So one process for each release imports
it, and forks the engines. `stepped_process.py` is their side.
"""

import os
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Client
from pathlib import Path

import psutil

from ema_cli.errors import Failure
from ema_cli.process import Child
from ema_node.runtime.settings import SOCKET_VARIABLE
from tests.engines.launch import engine_environment

PATIENCE_S = 600

_ROOT = Path(__file__).resolve().parents[2]
_VARIABLES = {
    "HF_HUB_OFFLINE": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "OMP_NUM_THREADS": "1",
    "TQDM_DISABLE": "1",
}


def wait_for(condition, what, meanwhile=lambda: None):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        meanwhile()
        time.sleep(0.005)


class Stepped:
    """Has the methods of `stepped_process.Engine`, which run in the engine's process."""

    def __init__(self, connection, log):
        self._connection, self.log = connection, log
        self.process = psutil.Process(self._answer())

    def __getattr__(self, method):
        return partial(self._call, method)

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in [*self.process.children(recursive=True), self.process]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()

    def _call(self, method, *args, **kwargs):
        self._connection.send((method, args, kwargs))
        return self._answer()

    def _answer(self):
        if not self._connection.poll(PATIENCE_S):
            raise Failure(f"the engine did not answer in {PATIENCE_S} s")
        try:
            result, problem = self._connection.recv()
        except EOFError:
            raise Failure("the engine has died") from None
        if problem:
            raise Failure(problem)
        return result


class Engines(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder
        self._parents = {}
        self._count = 0

    @contextmanager
    def start(self, version, arguments, faults="", variables=None, v1_runner=False):
        """`arguments` are vLLM's `EngineArgs`. The engine's log is printed if the block fails."""
        self._count += 1
        log = self._folder / f"engine-{self._count}.log"
        log.touch()
        with Client(self._parent(version, v1_runner)) as connection:
            engine = Stepped(connection, log)
            try:
                engine.start(log, {"FAULTS": faults} | (variables or {}), arguments)
                yield engine
            except BaseException:
                print(log.read_text(errors="replace"))
                raise
            finally:
                engine.kill()

    def _parent(self, version, v1_runner):
        name = f"{version}-v{1 if v1_runner else 2}"
        address = self._folder / name
        if name not in self._parents:
            variables = {k: v for k, v in os.environ.items() if k != SOCKET_VARIABLE} | _VARIABLES
            variables |= engine_environment(version, "to be named later", v1_runner)
            variables["PYTHONPATH"] += f"{os.pathsep}{_ROOT}"
            variables["VLLM_RPC_BASE_PATH"] = str(self._folder)
            command = [sys.executable, "-m", "tests.engines.stepped_process", str(address)]
            self._parents[name] = Child(command, self._folder / f"{name}.log", variables)
            self.callback(self._parents[name].stop)
        parent = self._parents[name]
        wait_for(lambda: parent.has_exited or address.exists(), "vLLM to be imported")
        assert not parent.has_exited, parent.log.read_text()
        return str(address)
