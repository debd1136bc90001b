"""Measure EMA against stock vLLM and against doubled memory, from light load to overload.

With --trace, replay one or two real traces as tenants instead.
"""

import argparse
import asyncio
import json
from pathlib import Path

from ema_cli.arguments import add_json, whole_number
from ema_cli.errors import BadInput, Failure
from ema_cli.plotting import add_plot, write_plot
from ema_lab.bench import compare, replay
from ema_lab.bench.results import describe
from ema_lab.bench.tenants import read_tenants
from ema_lab.options import add_lab_arguments, open_lab
from ema_lab.scenario import max_tokens_on


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_json(parser)
    add_plot(parser, "throughput, first-token time and the lender's prefix hits")
    parser.add_argument(
        "--rounds",
        type=whole_number(1, 1000),
        help=f"runs of each system (default: {compare.ROUNDS}, or {compare.FLOAT32_ROUNDS} on a "
        f"CPU in float32; {replay.ROUNDS} with --trace)",
    )
    parser.add_argument(
        "--requests",
        type=whole_number(1, 100_000),
        help="requests in a run (default: for each client, 1 on a CPU and 3 on a GPU; "
        f"{replay.REQUESTS} with --trace, sampled evenly)",
    )
    traces = parser.add_argument_group("replaying traces")
    traces.add_argument(
        "--trace",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a tenant's requests, in any format that ema simulate reads; once or twice",
    )
    traces.add_argument(
        "--duration",
        type=whole_number(1, 86_400),
        metavar="SECONDS",
        help=f"the time to squeeze or stretch the traces into (default: {replay.DURATION_S})",
    )


def run(arguments: argparse.Namespace) -> None:
    if len(arguments.trace) > 2:
        raise BadInput("--trace can be given at most twice, once for each engine")
    if arguments.duration and not arguments.trace:
        raise BadInput("--duration goes with --trace")
    if arguments.plot and arguments.trace:
        raise BadInput("--plot draws the sweep, and does not go with --trace")
    if arguments.trace:
        tenants = read_tenants(
            arguments.trace,
            arguments.requests or replay.REQUESTS,
            arguments.duration or replay.DURATION_S,
            max_tokens_on(arguments.device),
        )
        with open_lab(arguments) as lab:
            result = asyncio.run(replay.measure(lab, tenants, arguments.rounds or replay.ROUNDS))
        text = replay.describe(result)
    else:
        with open_lab(arguments, compare.SPEC) as lab:
            rounds = arguments.rounds or compare.default_rounds(lab)
            result = asyncio.run(compare.measure(lab, rounds, arguments.requests))
        text = describe(result)
    print(json.dumps(result, indent=2) if arguments.json else text)
    if arguments.plot:
        from ema_lab.bench.plot import draw_sweep

        write_plot(draw_sweep(result), arguments.plot)
    if failed := result.get("failed_requests"):
        raise Failure(f"{failed} requests failed")
