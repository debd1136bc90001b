"""A quick, fixed part of the seeds. `make test-seeds` plays 2,000."""

from collections import Counter

import pytest

from tests.rig.play import play

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

SEEDS = range(60)


def test_the_first_seeds_pass_and_have_every_kind_of_event():
    counts = Counter()
    for seed in SEEDS:
        try:
            counts += play(seed)
        except Exception as error:
            error.add_note(f"replay it with: python -m tests.rig {seed}")
            raise
    assert all(counts[event] for event in ("streamed_steps", "recalls", "pauses", "loads"))
    assert counts["rounds"] <= counts["stock_rounds"]
