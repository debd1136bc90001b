"""The figures of a run that hardly depend on how fast the machine is."""

from collections.abc import Sequence
from dataclasses import dataclass

from ema_cli.errors import Failure
from ema_lab.counters import Step, logged_steps, read_counters
from ema_lab.lab import Engine
from ema_lab.load import Request


@dataclass(frozen=True)
class Totals:
    """What an engine has done since it started."""

    steps: list[Step]
    preemptions: int
    pauses: int


@dataclass(frozen=True)
class Counts:
    """Those of one run, as a mean over the rounds."""

    running_requests: float  # in the mean step
    preemptions: float
    pauses: float
    recomputed_tokens: float
    steps: float


async def read_totals(engine: Engine, pauses: int = 0) -> Totals:
    """vLLM logs a step as it counts it, so the log is complete once the metrics have answered."""
    counters = await read_counters(engine.url)
    steps = logged_steps(engine.process.log.read_text(errors="replace"))
    if not steps or len(steps) < counters.steps:
        raise Failure(f"{engine.name} does not log its steps; is --disable-log-stats set?")
    return Totals(steps, counters.preemptions, pauses)


def count_between(before: Totals, after: Totals, load: Sequence[Request], rounds: int) -> Counts:
    steps = after.steps[len(before.steps) :]
    # A request's last token is sampled, and never goes through the model.
    needed = sum(len(request.prompt) + request.output_tokens - 1 for request in load)
    return Counts(
        running_requests=round(sum(step.requests for step in steps) / len(steps), 2),
        preemptions=(after.preemptions - before.preemptions) / rounds,
        pauses=(after.pauses - before.pauses) / rounds,
        recomputed_tokens=sum(step.tokens for step in steps) / rounds - needed,
        steps=len(steps) / rounds,
    )
