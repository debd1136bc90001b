"""EMA against stock vLLM. docs/benchmarks.md gives the method and its reasons.

Every figure is a ratio of interleaved runs, whose order alternates, so that a machine that drifts
or is disturbed favours neither side.
"""

import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

from ema_cli.errors import Failure
from ema_lab.bench.countdown import Stage, run_stages
from ema_lab.bench.lending import light_point, measure_lender, measure_reclaim
from ema_lab.bench.prefetch import measure_prefetch, start_slow_pair
from ema_lab.bench.results import Samples
from ema_lab.bench.servers import Servers, start_servers
from ema_lab.bench.sweep import LOADS, OVERLOADS, Point, measure_point
from ema_lab.lab import Lab
from ema_lab.load import Run, run_load

ROUNDS = 3
FLOAT32_ROUNDS = 2  # on a CPU; a slow one would need over half an hour for three
# With a cooldown, the preemptions that one run provokes would cap the next run's borrowing.
SPEC = {"preemptionCooldown": "0s"}


def default_rounds(lab: Lab) -> int:
    return FLOAT32_ROUNDS if (lab.device, lab.dtype) == ("cpu", "float32") else ROUNDS


async def measure(lab: Lab, rounds: int, num_requests: int | None) -> dict[str, Any]:
    started_at = time.monotonic()
    comparison = _Comparison(lab, await start_servers(lab), num_requests)
    await run_stages(list(comparison.stages(rounds)))
    return {
        **comparison.samples.summary(),
        "device": lab.device,
        "dtype": lab.dtype,
        "rounds": rounds,
        "seconds": round(time.monotonic() - started_at),
    }


class _Comparison:
    def __init__(self, lab: Lab, servers: Servers, num_requests: int | None) -> None:
        self.samples = Samples(lab.scenario)
        self._lab = lab
        self._servers = servers
        self._num_requests = num_requests
        self._prefetcher = servers.borrower
        self._expected: Run | None = None

    def stages(self, rounds: int) -> Iterator[Stage]:
        """A weight of 1 is a point of the sweep whose load fits the cache."""
        headings, turns = [f"Round {n + 1} of {rounds}" for n in range(rounds)], count()
        for round_, heading in enumerate(headings):
            for load in LOADS:
                run = partial(self._sweep, load, round_, next(turns))
                yield Stage(heading, f"{load:g} times what stock holds", max(1, load), run)
            yield Stage(heading, "reclaim", 1, self._reclaim)
        if self._lab.device == "cpu":  # a real link cannot be slowed
            yield Stage("Starting", "two vLLM servers with a slow link", 2, self._slow_down)
        for round_, heading in enumerate(headings):
            load = OVERLOADS[round_ % len(OVERLOADS)]
            yield Stage(heading, "prefetch", load / 2, partial(self._prefetch, load, round_))

    async def _sweep(self, load: float, round_: int, turn: int) -> None:
        lab, servers = self._lab, self._servers
        point = Point.of(lab.scenario, load, round_, self._num_requests)
        self.samples.add(await measure_point(lab, servers, point, turn), load)
        if load in OVERLOADS:
            own = light_point(lab.scenario, turn)
            self.samples.add(await measure_lender(lab, servers, own, point, turn), load)

    async def _reclaim(self) -> None:
        if not self.samples.median("copied_bytes_per_s"):
            raise Failure("the borrower used no borrowed memory; is --requests too low?")
        if self._expected is None:
            self._expected = await run_load(self._servers.static.url, self._lab.scenario.burst())
        self.samples.add(await measure_reclaim(self._lab, self._servers, self._expected))

    async def _slow_down(self) -> None:
        for engine in self._servers:
            engine.process.stop()
        copied_bytes_per_s = self.samples.median("copied_bytes_per_s")
        self._prefetcher = await start_slow_pair(self._lab, copied_bytes_per_s)

    async def _prefetch(self, load: float, round_: int) -> None:
        point = Point.of(self._lab.scenario, load, round_, self._num_requests)
        self.samples.add(await measure_prefetch(self._lab, self._prefetcher, point, round_))
