"""Starts a broker and unmodified `vllm serve` processes on loopback, and stops them all."""

import asyncio
import json
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import aiohttp

from ema_cli.errors import Failure
from ema_cli.manifest import Manifest
from ema_cli.process import Child
from ema_cli.top import read_members
from ema_lab.cores import move_group
from ema_lab.counters import read_counters
from ema_lab.devices import Device, dtype_among, find_devices
from ema_lab.load import SERVED_NAME, new_session
from ema_lab.model import Model
from ema_lab.scenario import BLOCK_TOKENS, Scenario, max_tokens_on
from ema_lab.vllm_name import add_vllm_name
from ema_node.ipc.protocol import Status
from ema_node.runtime.broker_client import fetch_spec
from ema_node.runtime.settings import SOCKET_VARIABLE
from ema_node.spec.memory_slice import parse_spec

_EMA = (sys.executable, "-m", "ema_cli")
_VLLM = (sys.executable, "-m", "vllm.entrypoints.cli.main")
_START_TIMEOUT_S = 900.0
_POLL_S = 0.1
# On a CPU that is slow at bfloat16, one step of a healthy borrower outlasts the usual timeout.
_DEFAULT_SPEC = {"reclaim": {"timeout": "5m"}}
_OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


@dataclass(frozen=True)
class Engine:
    name: str
    url: str
    process: Child


class Lab:
    """Has two devices, numbered 0 and 1. Engines on the same device are meant to take turns."""

    def __init__(
        self,
        model: Model,
        spec: Mapping[str, object] | None = None,
        devices: tuple[Device, Device] | None = None,
    ) -> None:
        self.model = model
        self._devices = devices or find_devices("cpu")
        self.device = self._devices[0].kind
        self.scenario = Scenario(self.device, model)
        self.spec = spec or {}
        self._cleanup = ExitStack()
        self._environment = {k: v for k, v in os.environ.items() if k != SOCKET_VARIABLE} | _OFFLINE

    def __enter__(self) -> Self:
        self.folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ema-")))
        self.socket = self.folder / "broker.sock"
        if add_vllm_name(self.folder):
            folders = [str(self.folder), os.environ.get("PYTHONPATH")]
            self._environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
        self._write_spec()
        self.start_broker()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def block_bytes(self) -> int:
        return BLOCK_TOKENS * self.model.token_bytes * self._devices[0].value_bytes // 2

    @property
    def dtype(self) -> str:
        return dtype_among(self._devices[0].vllm_arguments)

    def start_broker(self) -> None:
        arguments = ["broker", "-f", str(self.folder / "slice.json"), "--socket", str(self.socket)]
        self.broker = self._start("broker", [*_EMA, *arguments], {}, None)

    async def change_spec(self, spec: Mapping[str, object]) -> None:
        """Return once the broker has sent the new spec to every engine."""
        await self._wait_until_spec_is_served()  # SIGHUP would end a broker that is still starting
        self.spec = spec
        self._write_spec()
        os.kill(self.broker.pid, signal.SIGHUP)
        await self._wait_until_spec_is_served()

    def start_engine(
        self,
        name: str,
        device: int,
        num_blocks: int,
        *,
        ema: Sequence[str] | None,
        vllm: Sequence[str] = (),
        environment: Mapping[str, str] | None = None,
    ) -> Engine:
        """`ema` holds more arguments for `ema run`; with None, the engine runs without EMA."""
        port, where = _free_port(), self._devices[device]
        command = [
            *(*_VLLM, "serve", self.model.source),
            *("--served-model-name", SERVED_NAME, "--host", "127.0.0.1", "--port", str(port)),
            *("--max-model-len", str(max_tokens_on(self.device))),
            *("--block-size", str(BLOCK_TOKENS), "--num-gpu-blocks-override", str(num_blocks)),
            *("--kv-cache-memory-bytes", str(num_blocks * self.block_bytes)),
            *where.vllm_arguments,
            *vllm,
        ]
        if ema is not None:
            command = [
                *_EMA,
                "run",
                "--socket",
                str(self.socket),
                "--name",
                name,
                *ema,
                "--",
                *command,
            ]
        variables = where.environment | dict(environment or {})
        process = self._start(name, command, variables, where.cores)
        return Engine(name, f"http://127.0.0.1:{port}", process)

    @contextmanager
    def sharing_cores(self, *engines: Engine) -> Iterator[None]:
        """Where each device is one core, let these engines use both for a while.

        Engines that start on one core would otherwise queue for it while the other is idle.
        """
        first, second = (device.cores or set() for device in self._devices)
        engines = engines if len(first) == len(second) == 1 else ()
        own_cores = [os.sched_getaffinity(engine.process.pid) for engine in engines]
        for engine in engines:
            move_group(engine.process.pid, first | second)
        try:
            yield
        finally:
            for engine, cores in zip(engines, own_cores, strict=True):
                move_group(engine.process.pid, cores)

    async def run_vllm(self, arguments: Sequence[str], device: int) -> None:
        """Run another of vLLM's commands to its end."""
        where = self._devices[device]
        child = self._start(arguments[0], [*_VLLM, *arguments], where.environment, where.cores)
        await self.wait_for(lambda: child.has_exited, f"vllm {arguments[0]}", _START_TIMEOUT_S)
        child.stop()
        if child.status:
            raise Failure(f"vllm {arguments[0]} failed: {child.last_words()}")

    async def wait_until_serving(self, *engines: Engine) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        async with new_session() as session:
            for engine in engines:
                while not await _is_healthy(session, engine):
                    if failed := next((e for e in engines if e.process.has_exited), None):
                        raise Failure(f"{failed.name} did not start: {failed.process.last_words()}")
                    if time.monotonic() > deadline:
                        raise Failure(f"{engine.name} did not start in {_START_TIMEOUT_S:.0f} s")
                    await asyncio.sleep(5 * _POLL_S)

    async def wait_until_paired(self, *engines: Engine) -> None:
        def are_paired() -> bool:
            statuses = [self.status(engine) for engine in engines]
            for engine, status in zip(engines, statuses, strict=True):
                problems = [
                    status.reason,
                    status.not_borrowing,
                    *(peer.problem for peer in status.peers),
                ]
                if problem := next(filter(None, problems), None):
                    raise Failure(f"{engine.name} cannot share: {problem}")
            return all(status.peers for status in statuses)

        await self.wait_for(are_paired, "the engines to pair")

    async def wait_until_streaming(
        self, borrower: Engine, lender: Engine, unless: asyncio.Task[Any]
    ) -> int:
        """Until a step has run in borrowed memory, or the load that should cause one has ended.

        Each engine reports in its own time, so this waits for both. It returns the bytes lent.
        """
        before = self.status(borrower).fetched_bytes
        lent_bytes = 0

        def both_report_it() -> bool:
            nonlocal lent_bytes
            lent_bytes = self.status(lender).lent_bytes
            return lent_bytes > 0 and self.status(borrower).fetched_bytes > before

        await self.wait_for(
            lambda: both_report_it() or unless.done(), f"{borrower.name} to fill its cache"
        )
        return lent_bytes

    async def wait_until_repaid(self, lender: Engine) -> None:
        await self.wait_for(lambda: not self.status(lender).lent_bytes, "the loans to be returned")

    async def wait_for(
        self, condition: Callable[[], Any], what: str, timeout_s: float = 60
    ) -> None:
        deadline = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() > deadline:
                raise Failure(f"gave up after {timeout_s:.0f} s of waiting for {what}")
            await asyncio.sleep(_POLL_S)

    def status(self, engine: Engine) -> Status:
        """As last reported; empty if the engine has not joined."""
        members = read_members(self.socket)
        return next((member.status for member in members if member.name == engine.name), Status())

    async def settled_status(self, engine: Engine) -> Status:
        """The first report that covers all the steps that the engine has made so far.

        An engine reports in its own time, so vLLM's metrics say which report to wait for. If vLLM
        has no request left, that report also shows an empty cache.
        """
        counters = await read_counters(engine.url)
        status = Status()

        def has_caught_up() -> bool:
            nonlocal status
            status = self.status(engine)
            if status.reason:  # it runs as stock, and counts nothing
                return True
            looks_busy = status.used_bytes > 0 and not counters.unfinished_requests
            return status.own_bytes > 0 and status.steps >= counters.steps and not looks_busy

        await self.wait_for(has_caught_up, f"{engine.name} to report its last step")
        return status

    async def _wait_until_spec_is_served(self) -> None:
        spec = parse_spec(_DEFAULT_SPEC | dict(self.spec))
        await self.wait_for(lambda: fetch_spec(str(self.socket)) == spec, "the broker's new spec")

    def _start(
        self, name: str, command: list[str], environment: Mapping[str, str], cores: set[int] | None
    ) -> Child:
        # Whatever a killed engine leaves in its temporary folder goes with the lab's.
        environment = {**self._environment, "VLLM_RPC_BASE_PATH": str(self.folder), **environment}
        child = Child(command, self.folder / f"{name}.log", environment, cores)
        self._cleanup.callback(child.stop)
        return child

    def _write_spec(self) -> None:
        document = Manifest("lab", {**_DEFAULT_SPEC, **self.spec}).as_document()
        (self.folder / "slice.json").write_text(json.dumps(document))


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


async def _is_healthy(session: aiohttp.ClientSession, engine: Engine) -> bool:
    with suppress(aiohttp.ClientError, TimeoutError):
        timeout = aiohttp.ClientTimeout(2)
        async with session.get(f"{engine.url}/health", timeout=timeout) as response:
            return response.status == 200
    return False
