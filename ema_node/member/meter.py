"""Running totals of an engine's steps, and of the copies that each of its ranks makes."""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterable

from ema_node.borrow.source import Source
from ema_node.spec.plan import Plan

_STALL_SAMPLES = 3
# Samples lag behind the steps, so a stale one must not be allowed to wipe out L.
_MOST_STALL_SHARE = 0.75


class Meter:
    def __init__(self, num_layers: int) -> None:
        self._num_layers = num_layers
        self._stall_samples_s: dict[int, deque[float]] = defaultdict(
            lambda: deque(maxlen=_STALL_SAMPLES)
        )
        self._typical_stall_s = 0.0
        self.step_s = self.stall_s = self.link_s = 0.0
        self.fetched_bytes = self.written_bytes = 0
        self.full_preemptions = self.pauses = 0

    def record_stall_sample(self, seconds: float, rank: int = 0) -> None:
        """Ranks step together, so the one that waits longest holds up the rest."""
        self._stall_samples_s[rank].append(seconds)
        self._typical_stall_s = max(map(statistics.median, self._stall_samples_s.values()))

    def record_step(self, plan: Plan, seconds: float, sources: Iterable[Source]) -> float:
        """Return the step's compute time: what is left after waiting for copies."""
        self.step_s += seconds
        if not plan.streams:
            # Charged to a later spell of streaming, old stalls would shrink L, and so preempt.
            self._stall_samples_s.clear()
            self._typical_stall_s = 0.0
            return seconds
        fetched = 0 if plan.fetches is None else int(plan.fetches.num_bytes.sum())
        written = 0 if plan.write_backs is None else int(plan.write_backs.num_bytes.sum())
        self.fetched_bytes += fetched * self._num_layers
        self.written_bytes += written * self._num_layers
        if bytes_per_s := _bandwidth_in_use(sources):
            self.link_s += (fetched + written) * self._num_layers / bytes_per_s
        stall_s = min(self._typical_stall_s, seconds * _MOST_STALL_SHARE)
        self.stall_s += stall_s
        return seconds - stall_s


def _bandwidth_in_use(sources: Iterable[Source]) -> float:
    switched = direct = 0.0
    for source in sources:
        if source.slabs and source.peer.switched:
            switched = max(switched, source.bound.bytes_per_s)
        elif source.slabs:
            direct += source.bound.bytes_per_s
    return switched + direct
