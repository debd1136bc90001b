"""Runs suites of checks on the visible GPUs, and prints the outcome as JSON for `ema confirm`.

It stops at the first failure, so that its output ends with that one's traceback.
"""

import argparse
import gc
import json
import traceback

from ema_lab.conformance import (
    copies,
    host_memory,
    memory,
    processes,
    ranks,
    timing,
    unaligned,
    window,
)
from ema_lab.conformance.kit import KITS
from ema_lab.conformance.node import Node
from ema_lab.conformance.suite import Check, Mismatch, Unavailable
from ema_node.memory.cuda.driver import load_driver

SUITES = {
    "sharing": processes.SHARING,
    "window": window.CHECKS,
    "memory": memory.CHECKS,
    "unaligned": unaligned.CHECKS,
    "copies": copies.CHECKS,
    "host-memory": host_memory.CHECKS,
    "killed-borrower": processes.KILLED_BORROWER,
    "killed-lender": processes.KILLED_LENDER,
    "timing": timing.CHECKS,
    "ranks": ranks.CHECKS,
}


def run(checks: list[Check]) -> dict[str, object]:
    figures = []
    with Node() as node:
        for check in checks:
            print(check, flush=True)
            gc.collect()  # frees the last check's caches
            try:
                figures.append(check.run(kit=KITS["gpu"](), node=node))
            except Unavailable as reason:
                return {"not_run": str(reason)}
            except Exception as error:  # noqa: BLE001 - whatever it is, it is the finding
                traceback.print_exc()
                return {
                    "failed": f"{check}: {error if isinstance(error, Mismatch) else repr(error)}"
                }
    return {"passed": len(checks), "figures": list(filter(None, figures))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--strided", action="store_true", help="copy as before CUDA 12.8")
    arguments = parser.parse_args()
    if arguments.strided:
        driver = load_driver()
        driver.batch_copy = driver.local_batch_copy = None
    outcome = run([check for name in arguments.suites for check in SUITES[name]])
    print(f"\n{json.dumps(outcome)}", flush=True)


if __name__ == "__main__":
    main()
