"""Says what the benchmark is doing, and how long it has left."""

import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from ema_cli.progress import say


class Stage(NamedTuple):
    heading: str
    name: str  # stages of one name do the same work in each round
    weight: float  # its length relative to the others, until one of its name has been timed
    run: Callable[[], Awaitable[None]]


async def run_stages(stages: Sequence[Stage], now: Callable[[], float] = time.monotonic) -> None:
    timed: list[tuple[Stage, float]] = []
    for index, stage in enumerate(stages):
        left = f" ({_in_words(_expected_s(stages[index:], timed))} left)" if timed else ""
        say(f"{stage.heading}: {stage.name}{left}")
        started_at = now()
        await stage.run()
        timed.append((stage, now() - started_at))


def _expected_s(stages: Sequence[Stage], timed: Sequence[tuple[Stage, float]]) -> float:
    def seconds_per_weight(name: str) -> float:
        alike = [(stage, seconds) for stage, seconds in timed if stage.name == name] or timed
        return sum(seconds for _, seconds in alike) / sum(stage.weight for stage, _ in alike)

    return sum(stage.weight * seconds_per_weight(stage.name) for stage in stages)


def _in_words(seconds: float) -> str:
    minutes = round(seconds / 60)
    return f"about {minutes} minutes" if minutes > 1 else "about a minute"
