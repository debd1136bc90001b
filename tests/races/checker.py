"""Finds accesses to the same physical bytes, one of them a write, that no event orders.

Every stream and host thread has a vector clock: for each stream, the latest of its operations that
must have finished by now. An access races with an earlier one that its clock does not cover. So a
race is found from what was queued, in whatever order a device would have run it.

Memory is tracked in *cells*, the largest size that divides every page and the mapping unit. Each
cell holds one number, so that a test can check contents too.
"""

import mmap

import numpy as np

GARBAGE = -1
MOST_STREAMS = 48
_MOST_CELLS = 1 << 20


def sparse_zeros(shape, dtype):
    """It takes memory only where it is used. `np.zeros` may use the heap, which would keep it."""
    num_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, num_bytes, mmap.MAP_PRIVATE), dtype).reshape(shape)


class Clock:
    def __init__(self):
        self.latest = np.zeros(MOST_STREAMS, np.int32)

    def follow(self, other):
        np.maximum(self.latest, other.latest, out=self.latest)
        return self

    def copy(self):
        return Clock().follow(self)


class Checker:
    """The physical memory of a node. Operations are numbered from 1, and so are cells."""

    def __init__(self, cell_bytes):
        self.cell_bytes = cell_bytes
        self.faults = []
        self.values = sparse_zeros(_MOST_CELLS, np.int64)
        self._num_cells = 1
        self._streams = []
        self._names = [""]  # of the operations
        self._written_by = sparse_zeros(_MOST_CELLS, np.int32)  # the last to write each cell
        self._written_on = sparse_zeros(_MOST_CELLS, np.int8)  # and its stream
        self._read_by = sparse_zeros((MOST_STREAMS, _MOST_CELLS), np.int32)
        self._readers = []  # the streams that have read, which alone need looking at
        self._saves = []

    def allocate(self, num_bytes):
        cells = np.arange(self._num_cells, self._num_cells + num_bytes // self.cell_bytes)
        self._num_cells += len(cells)
        self.values[cells] = GARBAGE
        return cells

    def add_stream(self, stream):
        """Return its place in every clock."""
        self._streams.append(stream)
        return len(self._streams) - 1

    def read(self, stream, cells, name):
        self._read(stream, self._start(stream, name), cells)
        self._finish(stream)
        return self.values[cells]

    def write(self, stream, cells, values, name):
        self._write(stream, self._start(stream, name), cells, values)
        self._finish(stream)

    def copy(self, stream, targets, sources, name):
        """One operation, whose reads and writes are in no order among themselves."""
        operation, values = self._start(stream, name), self.values[sources]
        self._read(stream, operation, sources)
        self._write(stream, operation, targets, values)
        if (self.values[targets] != values).any():
            self.faults.append(f"{self._names[operation]} writes some bytes twice")
        self._finish(stream)

    def save(self, stream, targets, sources):
        """A copy to the host in the background, whose source a step may write meanwhile.

        The scheduler side must then discard the copy. So that is no fault, but leaves garbage.
        """
        operation = self._start(stream, "a save")
        is_torn = self._unordered_writes(stream.clock, sources)
        self._write(stream, operation, targets, np.where(is_torn, GARBAGE, self.values[sources]))
        self._saves.append((stream.index, operation, targets, sources))
        self._finish(stream)

    def require_finished(self, clock, streams, cells, name):
        """These streams must be known to have finished with the cells."""
        for index in (stream.index for stream in streams):
            written = self._written_by[cells[self._written_on[cells] == index]]
            used = [self._read_by[index][cells].max(), written.max(initial=0)]
            used += [
                operation
                for saver, operation, _, sources in self._saves
                if saver == index and operation > clock.latest[index]
                if np.isin(sources, cells).any()
            ]
            if max(used) > clock.latest[index]:
                self.faults.append(f"{name} races with {self._names[max(used)]}")

    def _start(self, stream, name):
        self._names.append(f"{name} on {stream.name}")
        return len(self._names) - 1

    def _finish(self, stream):
        stream.clock.latest[stream.index] = len(self._names) - 1

    def _unordered_writes(self, clock, cells):
        return self._written_by[cells] > clock.latest[self._written_on[cells]]

    def _follow_writes(self, stream, operation, cells):
        if not cells.all():
            self.faults.append(f"{self._names[operation]} reaches an address that is not mapped")
        elif (unordered := self._unordered_writes(stream.clock, cells)).any():
            self._report(operation, self._written_by[cells[unordered][0]])

    def _read(self, stream, operation, cells):
        self._follow_writes(stream, operation, cells)
        self._read_by[stream.index][cells] = operation
        stream.last_read = operation
        if stream not in self._readers:
            self._readers.append(stream)

    def _write(self, stream, operation, cells, values):
        self._follow_writes(stream, operation, cells)
        known = stream.clock.latest
        for reader in self._readers:
            if reader.last_read > known[reader.index]:
                latest = self._read_by[reader.index][cells].max()
                if latest > known[reader.index]:
                    self._report(operation, latest)
        for saver, save, targets, sources in self._saves:
            if save > known[saver]:
                torn = targets[np.isin(sources, cells, kind="table")]
                self.values[torn[self._written_by[torn] == save]] = GARBAGE
        self._written_by[cells], self._written_on[cells] = operation, stream.index
        self.values[cells] = values

    def _report(self, operation, earlier):
        self.faults.append(f"{self._names[operation]} races with {self._names[earlier]}")
