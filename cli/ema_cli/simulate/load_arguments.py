"""The arguments that say which requests each GPU receives."""

import argparse
import math
import os
import re
import reprlib
from pathlib import Path
from typing import NamedTuple

from ema_cli.arguments import checked, whole_number
from ema_cli.errors import BadInput
from ema_cli.progress import say
from ema_node.spec.quantity import parse_seconds
from ema_node.text import escaped
from ema_sim.loads import DATASETS, Load, LoadError, idle_load, poisson_load, trace_load
from ema_sim.node import MAX_GPUS
from ema_sim.traces import Trace, TraceError, read_trace, scale_rate, split_trace

_DURATION_S = 300
_DRAIN_S = 60  # for a trace's last requests to finish in
_MAX_DURATION_S = 7 * 24 * 3600
_MAX_FACTOR = 1000  # of a rate, either way, and between shares
_NUMBER = re.compile(r"\d{1,9}\.?|\d{0,9}\.\d{1,9}")
_LOAD_FORMS = f"{', '.join(f'{name}:RATE' for name in DATASETS)}, idle, or a trace file"


class _Generated(NamedTuple):
    dataset: str
    rate: float


def add_loads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load",
        type=checked(_source),
        action="append",
        required=True,
        help=f"one GPU's requests: {_LOAD_FORMS} (Azure, BurstGPT, Mooncake, Bailian, or a "
        "result of vllm bench serve); RATE is in requests a second",
    )
    parser.add_argument(
        "--rate-scale",
        type=checked(_factor),
        metavar="FACTOR",
        help="replay each trace at this many times its rate, such as 2 or 0.5",
    )
    parser.add_argument(
        "--split",
        type=checked(_shares),
        metavar="SHARES",
        help="deal each trace out over several GPUs: evenly, as in 4, or by shares, as in 3:1",
    )
    parser.add_argument(
        "--duration",
        type=checked(_duration),
        metavar="SECONDS",
        help=f"default: the longest trace and {_DRAIN_S} s more, or {_DURATION_S} with no trace",
    )
    parser.add_argument(
        "--seed",
        type=whole_number(0, 2**32 - 1),
        default=0,
        help="for generated loads (default: %(default)s)",
    )


def count_loads(arguments: argparse.Namespace) -> int:
    """How many engines there are. It reads no trace, so that a wrong flag is refused at once."""
    num_traces = sum(isinstance(source, Path) for source in arguments.load)
    if not num_traces and (arguments.rate_scale or arguments.split):
        raise BadInput("--rate-scale and --split apply to a trace, and no --load is one")
    if len(arguments.load) > MAX_GPUS:
        raise BadInput(f"--load can be given at most {MAX_GPUS} times, once for each GPU")
    count = len(arguments.load) + num_traces * (len(arguments.split or [1]) - 1)
    if count > MAX_GPUS:
        raise BadInput(f"--split makes {count} loads, and a node has at most {MAX_GPUS} GPUs")
    return count


def read_loads(arguments: argparse.Namespace) -> tuple[list[Load], float]:
    """Each engine's load, and the run's duration in seconds."""
    paths = [source for source in dict.fromkeys(arguments.load) if isinstance(source, Path)]
    factor = arguments.rate_scale or 1
    loads: list[Load] = []
    try:
        traces = {path: scale_rate(read_trace(path), factor) for path in paths}
        duration_s = arguments.duration or _default_duration(traces)
        for source in arguments.load:
            if isinstance(source, Path):
                name = f"{source}" if factor == 1 else f"{source} at {factor:g} × its rate"
                loads += _parts(name, traces[source], arguments.split or [1], duration_s)
            elif source:
                dataset, rate = source
                loads.append(poisson_load(dataset, rate, duration_s, arguments.seed, len(loads)))
            else:
                loads.append(idle_load())
    except (TraceError, LoadError) as error:
        raise BadInput(escaped(str(error))) from None
    for path, trace in traces.items():
        span = f"{len(trace):,} requests over {trace.arrival_s[-1] * factor:,.1f} s"
        say(f"Read {escaped(str(path))} as {trace.format}: {span}")
    return loads, duration_s


def _default_duration(traces: dict[Path, Trace]) -> float:
    ends_s = (math.ceil(trace.arrival_s[-1]) + _DRAIN_S for trace in traces.values())
    duration_s = max(ends_s, default=_DURATION_S)
    if duration_s > _MAX_DURATION_S:
        days = f"{duration_s / 86_400:.3g} days"
        raise BadInput(f"a trace spans {days}; give a --duration of at most {_MAX_DURATION_S}")
    return duration_s


def _parts(name: str, trace: Trace, shares: list[int], duration_s: float) -> list[Load]:
    if len(shares) == 1:
        return [trace_load(name, trace, duration_s)]
    return [
        trace_load(f"{name}, part {number} of {len(shares)}", part, duration_s)
        for number, part in enumerate(split_trace(trace, shares), 1)
    ]


def _source(text: str) -> _Generated | Path | None:
    name, _, rate = text.strip().lower().partition(":")
    if name in DATASETS:
        if not _NUMBER.fullmatch(rate.strip()):
            raise ValueError(f"{reprlib.repr(text)} needs requests a second, such as {name}:2.5")
        return _Generated(name, float(rate))
    if name == "idle" and not rate:
        return None
    if not os.path.exists(text):
        raise ValueError(f"there is no file {text!r}; a load is {_LOAD_FORMS}")
    return Path(text)


def _factor(text: str) -> float:
    if not (_NUMBER.fullmatch(text.strip()) and 1 / _MAX_FACTOR <= float(text) <= _MAX_FACTOR):
        raise ValueError(f"{reprlib.repr(text)} is not from {1 / _MAX_FACTOR} to {_MAX_FACTOR}")
    return float(text)


def _shares(text: str) -> list[int]:
    words = [word.strip() for word in re.split("[:,]", text)]
    if len(words) == 1:
        return [1] * whole_number(1, MAX_GPUS)(words[0])
    return list(map(whole_number(1, _MAX_FACTOR), words))


def _duration(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_seconds(text)
    if not 1 <= seconds <= _MAX_DURATION_S:
        raise ValueError(f"{reprlib.repr(text)} is not from 1 to {_MAX_DURATION_S} seconds")
    return seconds
