"""Turns a plan's lanes and offsets into addresses, and sorts its copies by link."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ema_node.memory.backend import Backend, Copies, CopyStream
from ema_node.slices.layouts import LANES_PER_PEER, OWN_LANE, Ints, Runs


class Path:
    """A copy stream. Each direct link has its own; those behind a switch share one."""

    def __init__(self, backend: Backend) -> None:
        self.stream: CopyStream = backend.copy_stream(to_peers=True)
        self.arrived = (backend.event(), backend.event())  # two layer groups are under way
        self.finished = backend.event()

    def close(self) -> None:
        self.stream.close()
        for event in (*self.arrived, self.finished):
            event.close()


class Route(NamedTuple):
    """What a step copies over one path."""

    path: Path
    fetches: Copies | None
    write_backs: Copies | None


class _Table(NamedTuple):
    lanes: Ints  # ascending
    starts: Ints  # by layer and lane
    direct: dict[int, Path]  # by peer


class Lanes:
    """The keeper's thread changes the table by replacing it whole; the step path only reads."""

    def __init__(self, backend: Backend, own_starts: Ints) -> None:
        self._backend = backend
        self._table = _Table(np.array([OWN_LANE]), own_starts[:, None], {})
        self.shared = Path(backend)

    def add(self, peer: int, starts_by_lane: dict[int, Ints], switched: bool) -> None:
        lanes, starts, direct = self._table
        lanes = np.append(lanes, list(starts_by_lane))
        starts = np.column_stack([starts, *starts_by_lane.values()])
        order = lanes.argsort()
        direct = direct if switched else direct | {peer: Path(self._backend)}
        self._table = _Table(lanes[order], starts[:, order], direct)

    def remove(self, peer: int) -> None:
        lanes, starts, direct = self._table
        kept = lanes // LANES_PER_PEER != peer
        others = {other: path for other, path in direct.items() if other != peer}
        self._table = _Table(lanes[kept], starts[:, kept], others)
        if peer in direct:
            direct[peer].close()

    def copies(self, runs: Runs) -> Copies:
        lanes, starts, _ = self._table
        targets = starts.take(lanes.searchsorted(runs.target_lane), axis=1) + runs.target_offset
        sources = starts.take(lanes.searchsorted(runs.source_lane), axis=1) + runs.source_offset
        return self._backend.copies(targets, sources, runs.num_bytes)

    def routes(self, fetches: Runs | None, write_backs: Runs | None) -> list[Route]:
        fetched, written = dict(self._by_path(fetches)), dict(self._by_path(write_backs))
        return [Route(path, fetched.get(path), written.get(path)) for path in fetched | written]

    def close(self) -> None:
        for path in (self.shared, *self._table.direct.values()):
            path.close()

    def _by_path(self, runs: Runs | None) -> Iterator[tuple[Path, Copies]]:
        """For runs with the window at one end."""
        if runs is None:
            return
        if not (direct := self._table.direct):
            yield self.shared, self.copies(runs)
            return
        peers = (runs.source_lane + runs.target_lane) // LANES_PER_PEER
        rest = np.ones(len(peers), dtype=bool)
        for peer, path in direct.items():
            if (chosen := peers == peer).any():
                rest &= ~chosen
                yield path, self.copies(Runs(*(column[chosen] for column in runs)))
        if rest.any():
            yield self.shared, self.copies(Runs(*(column[rest] for column in runs)))
