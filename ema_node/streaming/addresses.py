"""Turns a plan's places into addresses, and sorts its copies by the stream that makes them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ema_node.memory.backend import Backend, Copies, CopyStream
from ema_node.spec.places import HOST, LOOPBACK, OWN, PEER_SHIFT, Ints, Runs, place
from ema_node.spec.plan import Plan
from ema_node.streaming.cache_memory import CacheMemory

_FIRST_PEERS_PLACE, _FIRST_HOST_PLACE = place(OWN + 1, 0), place(HOST, 0)


class Path:
    """A copy stream. Each direct link has its own, as the host has. Those of a switch share one."""

    def __init__(self, backend: Backend, to_peers: bool) -> None:
        self.to_peers = to_peers
        self.stream: CopyStream = backend.copy_stream(to_peers)
        self.arrived = (backend.event(), backend.event())  # two layer groups are under way
        self.finished = backend.event()

    def close(self) -> None:
        self.stream.close()
        for event in (*self.arrived, self.finished):
            event.close()


class Transfer(NamedTuple):
    """What a step copies over one path."""

    path: Path
    fetches: Copies | None
    write_backs: Copies | None


class _Table(NamedTuple):
    columns: Ints  # the place at which each starts, ascending
    shifts: Ints  # by layer and column: an address less its place
    direct: dict[int, Path]  # by peer


class Addresses:
    """The mapper's thread changes the table by replacing it whole; the step path only reads."""

    def __init__(self, backend: Backend, memory: CacheMemory) -> None:
        self._backend = backend
        no_shifts = np.zeros((memory.geometry.num_layers, 0), np.int64)
        self._table = _Table(np.zeros(0, np.int64), no_shifts, {})
        levels = range(len(memory.geometry.windows))
        self.add(OWN, [memory.layer_starts(level) for level in levels], switched=True)
        self.add(LOOPBACK, [memory.layer_starts(0)], switched=True)
        self.shared = Path(backend, to_peers=True)
        self._local = Path(backend, to_peers=False)

    def add(
        self, peer: int, starts_by_column: list[Ints], switched: bool, first_column: int = 0
    ) -> None:
        columns, shifts, direct = self._table
        added = np.array([place(peer, first_column + n) for n in range(len(starts_by_column))])
        columns = np.append(columns, added)
        shifts = np.hstack([shifts, np.column_stack(starts_by_column) - added])
        order = columns.argsort()
        if not switched and peer not in direct:
            direct = direct | {peer: Path(self._backend, to_peers=True)}
        self._table = _Table(columns[order], shifts[:, order], direct)

    def remove(self, peer: int) -> None:
        columns, shifts, direct = self._table
        kept = columns >> PEER_SHIFT != peer
        others = {other: path for other, path in direct.items() if other != peer}
        self._table = _Table(columns[kept], shifts[:, kept], others)
        if peer in direct:
            direct[peer].close()

    def start_of(self, column: int) -> int:
        """The address in the first layer of the place at which a column starts."""
        columns, shifts, _ = self._table
        return column + int(shifts[0, columns.searchsorted(column)])

    def transfers(self, plan: Plan) -> list[Transfer]:
        fetches, writes = plan.fetches, plan.write_backs
        fetched = dict(self.fetches(fetches)) if fetches else {}
        written = dict(self._by_path(writes, writes.targets)) if writes else {}
        return [Transfer(path, fetched.get(path), written.get(path)) for path in fetched | written]

    def fetches(self, runs: Runs, num_layers: int | None = None) -> Iterator[tuple[Path, Copies]]:
        """Of all layers, or of only the first few."""
        return self._by_path(runs, runs.sources, num_layers)

    def moves(self, runs: Runs) -> list[Copies]:
        crosses = runs.peers != OWN
        parts = ((crosses, True), (~crosses, False))
        return [self._copies(_some(runs, part), far) for part, far in parts if part.any()]

    def close(self) -> None:
        for path in (self.shared, self._local, *self._table.direct.values()):
            path.close()

    def _by_path(
        self, runs: Runs, homes: Ints, num_layers: int | None = None
    ) -> Iterator[tuple[Path, Copies]]:
        direct = self._table.direct
        only_switched = not direct or (
            direct.keys() == {HOST} and homes[homes.argmax()] < _FIRST_HOST_PLACE
        )
        if only_switched and homes[homes.argmin()] >= _FIRST_PEERS_PLACE:
            yield self.shared, self._copies(runs, True, num_layers)
            return
        peers, rest = homes >> PEER_SHIFT, np.ones(len(homes), dtype=bool)
        for peer, path in (direct | {OWN: self._local}).items():
            if (chosen := peers == peer).any():
                rest &= ~chosen
                yield path, self._copies(_some(runs, chosen), path.to_peers, num_layers)
        if rest.any():
            yield self.shared, self._copies(_some(runs, rest), True, num_layers)

    def _copies(self, runs: Runs, to_peers: bool, num_layers: int | None = None) -> Copies:
        columns, shifts, _ = self._table
        later_columns, shifts = columns[1:], shifts[:num_layers]
        targets = shifts.take(later_columns.searchsorted(runs.targets, "right"), axis=1)
        sources = shifts.take(later_columns.searchsorted(runs.sources, "right"), axis=1)
        targets += runs.targets
        sources += runs.sources
        return self._backend.copies(targets, sources, runs.num_bytes, to_peers)


def _some(runs: Runs, chosen: np.ndarray) -> Runs:
    return Runs(*(array[chosen] for array in runs))
