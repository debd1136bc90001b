"""`make soak`: engines borrow and reclaim for 20 minutes while peers come and go.

The broker and two of the engines run throughout. After a warm-up, the last third of the run is
compared with the first: descriptors and threads may not grow, nor memory by more than 2%.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import torch

from tests.faults.node import Node, footprint

MOST_MEMORY_GROWTH = 1.02
CHURN_EVERY_S = 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    seconds = round(60 * parser.parse_args().minutes)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, closing(Node(Path(folder), seed=1)) as node:
        samples = {process: [] for process in (node.broker, *node.engines[:2])}
        for second in range(1, seconds + 1):
            time.sleep(1)
            for process, taken in samples.items():
                taken.append(footprint(process.pid))
            if second % CHURN_EVERY_S == 0:
                node.restart(node.engines[2])
        reports, problems = [e.ask("report") for e in node.engines[:2]], node.logged_problems()
    is_flat = True
    for process, taken in samples.items():
        taken = taken[len(taken) // 10 :]
        thirds = taken[: len(taken) // 3], taken[-len(taken) // 3 :]
        for key in taken[0]:
            first, last = (statistics.median(sample[key] for sample in third) for third in thirds)
            is_flat &= last <= first * (MOST_MEMORY_GROWTH if key == "resident_bytes" else 1)
            print(f"{process.name:12}{key:15}{first:12.0f}{last:12.0f}")
    counts = {
        "requests": sum(report["finished"] for report in reports),
        "reclaims": sum(report["status"].reclaims for report in reports),
        **problems,
        "flat": is_flat,
    }
    print(" ".join(f"{key}={value}" for key, value in counts.items()))
    return 0 if is_flat and not any(problems.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
