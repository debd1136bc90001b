"""Watch two real vLLM engines borrow and reclaim memory on this machine."""

import argparse
import asyncio
import json
from dataclasses import asdict

from ema_cli.arguments import add_json
from ema_cli.errors import Failure
from ema_lab.demo.display import Display
from ema_lab.demo.story import tell
from ema_lab.demo.summary import summarise
from ema_lab.options import add_lab_arguments, open_lab


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    # Every CPU has float32, and in bfloat16 a different batch can round to a different token.
    with open_lab(arguments, cpu_dtype="float32") as lab:
        outcome = asyncio.run(tell(lab, Display(lab.socket)))
    print(json.dumps(asdict(outcome), indent=2) if arguments.json else summarise(outcome))
    if not (outcome.borrowed_bytes and outcome.reclaimed_bytes):
        raise Failure("the engines did not borrow and reclaim as they should have")
