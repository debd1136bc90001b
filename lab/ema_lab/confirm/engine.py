"""Starts one vLLM engine, and prints the result of its self-check, which needs no peer."""

import argparse
import asyncio
import json

from ema_cli.errors import Failure
from ema_lab.devices import Device, find_devices
from ema_lab.lab import Lab
from ema_lab.load import run_load
from ema_lab.model import load_model
from ema_lab.options import add_lab_arguments
from ema_node.ipc.protocol import SELF_CHECK_PASSED


async def self_check(lab: Lab, flags: list[str]) -> str:
    engine = lab.start_engine("alone", 0, lab.scenario.own_blocks, ema=[], vllm=flags)
    await lab.wait_until_serving(engine)

    def has_reported() -> bool:
        status = lab.status(engine)
        return bool(status.self_check or status.reason or status.not_borrowing)

    await lab.wait_for(has_reported, "the engine's report")
    status = lab.status(engine)
    if status.self_check != SELF_CHECK_PASSED:
        raise Failure(status.reason or status.not_borrowing or "the engine failed its self-check")
    await run_load(engine.url, lab.scenario.warm_up())
    return "one engine passed it, and then served"


def main() -> None:
    add_lab_arguments(parser := argparse.ArgumentParser(description=__doc__))
    arguments = parser.parse_args()
    # The cache's size is given, so this share is only what vLLM wants to find free as it starts.
    first_gpu = Device("cuda", {}, ("--gpu-memory-utilization", "0.1"))
    device = first_gpu if arguments.device == "cuda" else find_devices("cpu")[0]
    try:
        with Lab(load_model(arguments.model), devices=(device, device)) as lab:
            seen = asyncio.run(self_check(lab, arguments.vllm_args))
    except Failure as error:
        raise SystemExit(str(error)) from None
    print(f"\n{json.dumps({'seen': seen})}")


if __name__ == "__main__":
    main()
