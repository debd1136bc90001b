"""What vLLM says about its own work, in its metrics and in its log."""

import re
from typing import NamedTuple

import aiohttp

from ema_cli.errors import Failure

# With these, vLLM logs each step. Its metrics leave out the tokens that it computes again.
STEP_LOG_ARGUMENTS = ("--enable-logging-iteration-details",)
STEP_LOG_ENVIRONMENT = {"VLLM_LOGGING_LEVEL": "INFO"}
_STEP = re.compile(
    r"Iteration\(\d+\): (\d+) context requests, (\d+) context tokens, "
    r"(\d+) generation requests, (\d+) generation tokens"
)


class Counters(NamedTuple):
    steps: int  # that gave a token, since the engine started
    preemptions: int  # since the engine started
    unfinished_requests: int


class Step(NamedTuple):
    requests: int
    tokens: int


async def read_counters(url: str) -> Counters:
    try:
        async with aiohttp.request("GET", f"{url}/metrics") as response:
            lines = (await response.text()).splitlines()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise Failure(f"could not read the metrics of {url}: {error!r}") from None

    def total(*names: str) -> int:
        prefixes = tuple(f"vllm:{name}{{" for name in names)
        return round(sum(float(line.split()[-1]) for line in lines if line.startswith(prefixes)))

    return Counters(
        steps=total("iteration_tokens_total_count"),
        preemptions=total("num_preemptions_total"),
        unfinished_requests=total("num_requests_running", "num_requests_waiting"),
    )


def logged_steps(log: str) -> list[Step]:
    """The steps in an engine's log, oldest first."""
    steps = []
    for match in _STEP.finditer(log):
        prefills, prefilled, decodes, decoded = map(int, match.groups())
        steps.append(Step(prefills + decodes, prefilled + decoded))
    return steps
