"""CUDA streams, events and copies."""

import ctypes
from typing import Any, cast

import numpy as np

from ema_node.memory.backend import BackendError, Event
from ema_node.memory.cuda.driver import BatchCopy, Driver
from ema_node.spec.places import Ints

# A batch of 51,828 copies is reported to have crashed driver 580 (vllm-project/vllm, issue 49276).
MAX_BATCH = 4096
_ADDRESS_BYTES = 8


class CudaEvent:
    def __init__(self, driver: Driver, timed: bool) -> None:
        self._driver = driver
        flags = driver.api.CUevent_flags
        # A background thread should sleep while it waits, and not spin on a core.
        mode = flags.CU_EVENT_BLOCKING_SYNC | (0 if timed else flags.CU_EVENT_DISABLE_TIMING)
        self.handle = driver.call("cuEventCreate", int(mode))

    def synchronize(self) -> None:
        self._driver.call("cuEventSynchronize", self.handle)

    def seconds_since(self, earlier: Event) -> float:
        return self._driver.elapsed_s(int(cast(CudaEvent, earlier).handle), int(self.handle))

    def close(self) -> None:
        self._driver.call("cuEventDestroy", self.handle)


class CudaStream:
    def __init__(self, driver: Driver, address: int) -> None:
        self._driver = driver
        self._api = driver.api
        self.address = address
        self.handle = driver.api.CUstream(address)

    def record(self, event: Any) -> None:
        if status := self._api.cuEventRecord(event.handle, self.handle)[0]:
            raise self._driver.error("cuEventRecord", status)

    def wait(self, event: Any) -> None:
        if status := self._api.cuStreamWaitEvent(self.handle, event.handle, 0)[0]:
            raise self._driver.error("cuStreamWaitEvent", status)

    def require_live(self) -> None:
        if self._driver.call("cuStreamIsCapturing", self.handle):
            raise BackendError("a step that uses borrowed memory cannot be captured in a graph")


class CudaCopyStream(CudaStream):
    def __init__(self, driver: Driver) -> None:
        # A blocking stream would take turns with the default stream, and hide nothing.
        flags = int(driver.api.CUstream_flags.CU_STREAM_NON_BLOCKING)
        super().__init__(driver, int(driver.call("cuStreamCreate", flags)))

    def fill(self, address: int, num_bytes: int, value: int = 0) -> None:
        self._driver.call("cuMemsetD8Async", address, value, num_bytes, self.handle)

    def read(self, address: int, num_bytes: int) -> bytes:
        buffer = ctypes.create_string_buffer(num_bytes)
        target = ctypes.addressof(buffer)
        self._driver.call("cuMemcpyDtoHAsync", target, address, num_bytes, self.handle)
        self.synchronize()
        return buffer.raw

    def synchronize(self) -> None:
        self._driver.call("cuStreamSynchronize", self.handle)

    def close(self) -> None:
        self.synchronize()
        self._driver.call("cuStreamDestroy", self.handle)


class BatchedCopies:
    """One driver call for a layer group, however scattered its blocks. Needs CUDA 12.8."""

    def __init__(
        self, batch_copy: BatchCopy, targets: Ints, sources: Ints, num_bytes: Ints
    ) -> None:
        self._batch_copy = batch_copy
        self._table = table = np.empty((3, *targets.shape), dtype=np.int64)
        table[0], table[1], table[2] = targets, sources, num_bytes
        self._address: int = table.ctypes.data
        self._array_bytes, self._layer_bytes, _ = table.strides
        self._num_runs = len(num_bytes)

    def enqueue(self, stream: Any, layers: range) -> None:
        targets = self._address + layers.start * self._layer_bytes
        count, apart = len(layers) * self._num_runs, self._array_bytes
        while count:
            batch = count if count < MAX_BATCH else MAX_BATCH
            self._batch_copy(targets, targets + apart, targets + 2 * apart, batch, stream.address)
            targets += batch * _ADDRESS_BYTES
            count -= batch


class StridedCopies:
    """For older drivers: one call for each run of a layer group, whose layers are its rows.

    A run whose rows the driver refuses, as it may if they lie in separate reservations, is copied
    a layer at a time. Any other cause of a refusal then makes those copies raise.
    """

    def __init__(
        self, driver: Driver, most_pitch: int, targets: Ints, sources: Ints, num_bytes: Ints
    ) -> None:
        self._driver = driver
        self._ends = np.stack([targets, sources], axis=1)  # by layer, end and run
        self._num_bytes = num_bytes.tolist()
        # From each layer to the next. A gap that the driver does not take as a pitch becomes 0.
        gaps = np.diff(self._ends, axis=0)
        self._gaps = gaps * ((gaps >= num_bytes) & (gaps <= most_pitch))
        self._copy = copy = driver.api.CUDA_MEMCPY2D()
        # Either end may be on the host, which the driver then tells from its address.
        copy.srcMemoryType = copy.dstMemoryType = driver.api.CUmemorytype.CU_MEMORYTYPE_UNIFIED

    def enqueue(self, stream: Any, layers: range) -> None:
        copy, copy_rows = self._copy, self._driver.api.cuMemcpy2DAsync
        copy.Height = len(layers)
        firsts = self._ends[layers.start].tolist()
        runs = zip(*firsts, *self._pitches(layers), self._num_bytes, strict=True)
        for run, (target, source, target_pitch, source_pitch, num_bytes) in enumerate(runs):
            if target_pitch and source_pitch:
                copy.dstDevice, copy.dstPitch = target, target_pitch
                copy.srcDevice, copy.srcPitch = source, source_pitch
                copy.WidthInBytes = num_bytes
                if not copy_rows(copy, stream.handle)[0]:
                    continue
            for ends in self._ends[layers.start : layers.stop, :, run].tolist():
                self._driver.call("cuMemcpyAsync", *ends, num_bytes, stream.handle)

    def _pitches(self, layers: range) -> list[list[int]]:
        """By end and run: the even distance between these layers, or 0 if there is none."""
        if len(layers) == 1:
            return [[0] * len(self._num_bytes)] * 2
        pitches = self._gaps[layers.start]
        for gaps in self._gaps[layers.start + 1 : layers.stop - 1]:
            pitches = pitches * (gaps == pitches)
        return cast(list[list[int]], pitches.tolist())
