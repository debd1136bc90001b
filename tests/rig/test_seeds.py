"""A quick, fixed part of the seeds. `make test-seeds` plays 2,000."""

import ast
import os
import subprocess
import sys
from collections import Counter

import pytest

pytestmark = pytest.mark.vllm


def counts_of(seeds, **variables):
    """In a process of their own, which can fix its strings' hashes."""
    command = [sys.executable, "-m", "tests.rig", seeds, "--jobs", "1"]
    run = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return Counter(ast.literal_eval(run.stdout.strip().splitlines()[-1]))


@pytest.mark.in_process
def test_the_first_seeds_pass_and_have_every_kind_of_event():
    counts = counts_of("0-59")
    assert all(counts[event] for event in ("streamed_steps", "recalls", "pauses", "loads"))
    assert counts["rounds"] <= counts["stock_rounds"]


@pytest.mark.long
def test_seeds_replay_in_another_process():
    assert counts_of("0-399", PYTHONHASHSEED="1") == counts_of("0-399", PYTHONHASHSEED="2")
