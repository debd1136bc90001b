"""`make faults`: inject faults into real processes under load, and print the counts last."""

import argparse
import math
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import torch

from tests.faults.campaign import PROBLEMS, Campaign
from tests.faults.node import SPEC, Node

say = partial(print, file=sys.stderr, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="faults on the light engines")
    parser.add_argument("--minutes", type=float, default=math.inf, help="or as many as fit in this")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--reclaim-timeout",
        help="raise it on a machine so busy that healthy engines are evicted",
    )
    parser.add_argument("--no-vllm", action="store_true", help="leave out the cases on real vLLM")
    arguments = parser.parse_args()
    timeout = arguments.reclaim_timeout
    changes = {"reclaim": {"timeout": timeout}} if timeout else {}
    torch.set_num_threads(1)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Node(Path(folder), arguments.seed, spec=SPEC | changes)) as node,
    ):
        campaign = Campaign(node, arguments.seed)
        campaign.run(arguments.count, say, 60 * arguments.minutes)
        if campaign.problems.total():
            say(*node.log.read_text().splitlines()[-60:], sep="\n")
    faults, problems = campaign.faults, campaign.problems
    if not arguments.no_vllm:
        from tests.faults.on_vllm import run_cases

        run_cases(faults, problems, say, changes)
    for kind, count in sorted(faults.items()):
        print(f"{count:5} {kind}")
    totals = {"requests": campaign.total("finished")}
    for key in ("steps_on_several_streams", "reclaims", "pauses", "recall_preemptions"):
        totals[key] = campaign.total(key)
    counts = {"faults": faults.total(), **totals, **{key: problems[key] for key in PROBLEMS}}
    print(" ".join(f"{key}={value}" for key, value in counts.items()))
    return 1 if problems.total() else 0


sys.exit(main())
