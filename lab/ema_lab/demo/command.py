"""Watch two real vLLM engines borrow and reclaim memory on this machine."""

import argparse
import asyncio
import json
from dataclasses import asdict

from ema_cli.arguments import add_json
from ema_cli.errors import Failure
from ema_lab.demo.display import Display
from ema_lab.demo.story import Outcome, tell
from ema_lab.devices import quickest_cpu_dtype
from ema_lab.options import add_lab_arguments, open_lab
from ema_node.slices.quantity import format_bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    with open_lab(arguments, cpu_dtype=quickest_cpu_dtype()) as lab:
        outcome = asyncio.run(tell(lab, Display(lab.socket)))
    print(json.dumps(asdict(outcome), indent=2) if arguments.json else _summary(outcome))
    if not (outcome.borrowed_bytes and outcome.reclaimed_bytes):
        raise Failure("the engines did not borrow and reclaim as they should have")


def _summary(outcome: Outcome) -> str:
    gain = outcome.shared_tokens_per_s / outcome.alone_tokens_per_s
    tokens = "the same" if outcome.tokens_identical else "DIFFERENT (see docs/operations.md)"
    return f"""
Alone      {outcome.alone_tokens_per_s:5.0f} tokens/s
Borrowing  {outcome.shared_tokens_per_s:5.0f} tokens/s, {gain:.2f}× as fast, \
with {format_bytes(outcome.borrowed_bytes)} borrowed
Reclaim    {format_bytes(outcome.reclaimed_bytes)} went back, \
{1000 * outcome.reclaim_s:.0f} ms after each recall on average
Tokens     {tokens} in all three runs

One run each, on {outcome.device}. `ema bench` measures with care."""
