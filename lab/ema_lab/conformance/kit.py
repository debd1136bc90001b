"""What the checks need to know about the memory under test.

A side is one engine, or one rank of it. Unless a check says otherwise, side 0 borrows and sides 1
and 2 lend. Sides share a GPU if there are too few, but each has a compute stream of its own,
because a common stream would order their work and so hide races.
"""

import math
import time
import uuid
from collections.abc import Callable
from functools import cache

import torch

from ema_deviceplugin.gpus import NodeGpus
from ema_deviceplugin.pairing import Route
from ema_lab.conformance.suite import Unavailable
from ema_node.memory.backend import Backend, ComputeStream
from ema_node.memory.cuda.backend import CudaBackend
from ema_node.memory.cuda.driver import load_driver
from ema_node.memory.host import HostBackend

Kernel = Callable[[], object]

_LAG_CYCLES = 2_000_000  # about a millisecond
_BUSY_CYCLES = 100_000_000  # far less than the seconds after which a display's GPU ends a kernel


class Kit:
    """For host memory, where a kernel runs as it is launched."""

    name = "host"
    queues_work = False  # whether work can still be pending when the process that queued it dies

    def __init__(self) -> None:
        self.backends: dict[int, Backend] = {}

    def open(self, side: int) -> Backend:
        """The side's back end, whose kernels must be started with `launch`."""
        if side not in self.backends:
            self.backends[side] = self._new_backend(side)
        return self.backends[side]

    def device(self, side: int) -> torch.device:
        return torch.device("cpu")

    def spread(self, num_sides: int) -> None:
        """Put each side on the device of its own number. Call it before `open`."""

    def launch(self, side: int, kernel: Kernel) -> None:
        """Queue torch operations on a side's compute stream."""
        kernel()

    def keep_busy(self, side: int, seconds: float) -> None:
        """Queue work that takes about so long, if this kit `queues_work`."""

    def finish(self, side: int) -> None:
        """Wait for a side's compute stream, and for nothing else that can be helped."""

    def _new_backend(self, side: int) -> Backend:
        return HostBackend()


class GpuKit(Kit):
    """Side 0 is on the first visible GPU, and the others on GPUs that NVLink joins to it."""

    name = "gpu"
    queues_work = True

    def __init__(self) -> None:
        super().__init__()
        self._ordinals = _first_gpu_and_its_peers()

    def device(self, side: int) -> torch.device:
        return torch.device("cuda", self._ordinals[min(side, len(self._ordinals) - 1)])

    def spread(self, num_sides: int) -> None:
        if load_driver().call("cuDeviceGetCount") < num_sides:
            raise Unavailable(f"it needs {num_sides} GPUs")
        self._ordinals = tuple(range(num_sides))

    def launch(self, side: int, kernel: Kernel) -> None:
        with torch.cuda.device(self.device(side)), torch.cuda.stream(self._stream(side)):
            _spin(_LAG_CYCLES)  # so that the host runs ahead
            kernel()

    def keep_busy(self, side: int, seconds: float) -> None:
        def time_one() -> float:
            started = time.perf_counter()
            self.launch(side, lambda: _spin(_BUSY_CYCLES))
            self.finish(side)
            return time.perf_counter() - started

        # An idle GPU's clock takes a moment to rise.
        for _ in range(math.ceil(seconds / min(time_one() for _ in range(5)))):
            self.launch(side, lambda: _spin(_BUSY_CYCLES))

    def finish(self, side: int) -> None:
        self._stream(side).synchronize()

    def _new_backend(self, side: int) -> Backend:
        if not torch.cuda.is_available():
            raise Unavailable(f"torch {torch.__version__} cannot use this GPU or its driver")
        return _BackendOnStream(self._stream(side))

    def _stream(self, side: int) -> torch.cuda.Stream:
        return _compute_stream(self.device(side), side)


class _BackendOnStream(CudaBackend):
    """As if the engine made all its calls while `stream` is torch's current one."""

    def __init__(self, stream: torch.cuda.Stream) -> None:
        super().__init__(stream.device.index)
        with torch.cuda.stream(stream):
            self._compute = super().compute_stream()

    def compute_stream(self) -> ComputeStream:
        return self._compute


# By name, so that a process which a check starts can open the same kind.
KITS: dict[str, Callable[[], Kit]] = {kit.name: kit for kit in (Kit, GpuKit)}


@cache
def _compute_stream(device: torch.device, side: int) -> torch.cuda.Stream:
    """The same for every check, since torch keeps freed memory for each stream apart."""
    return torch.cuda.Stream(device)  # type: ignore[no-untyped-call]


def _spin(cycles: int) -> None:
    torch.cuda._sleep(cycles)  # type: ignore[no-untyped-call]


@cache
def _first_gpu_and_its_peers() -> tuple[int, ...]:
    """CUDA's ordinals. It asks the driver for UUIDs, since a back end would make a context."""
    call, route = load_driver().call, NodeGpus().route_afresh
    devices = [call("cuDeviceGet", ordinal) for ordinal in range(call("cuDeviceGetCount"))]
    uuids = [f"GPU-{uuid.UUID(bytes=bytes(call('cuDeviceGetUuid', d).bytes))}" for d in devices]
    peers = [n for n in range(1, len(uuids)) if isinstance(route(uuids[0], uuids[n]), Route)]
    return 0, *peers
