"""The counts with which the demo leads, from a log like vLLM's."""

import asyncio
from types import SimpleNamespace

import pytest

from ema_cli.errors import Failure
from ema_lab.counters import Counters, logged_steps
from ema_lab.demo import counts
from ema_lab.demo.counts import Counts, Totals, count_between
from ema_lab.demo.story import Outcome
from ema_lab.demo.summary import summarise
from ema_lab.lab import Engine
from ema_lab.load import Request


def log_of(*steps):
    return "".join(
        f"(APIServer pid=7) INFO [loggers.py:199] Engine 000: Iteration({index}): "
        f"{step[0]} context requests, {step[1]} context tokens, {step[2]} generation requests, "
        f"{step[3]} generation tokens, iteration elapsed time: 41.20 ms, CPU KV cache usage: 9.0%\n"
        for index, step in enumerate(steps)
    )


def test_what_a_preempted_request_computes_again_is_counted():
    warm_up = [(1, 30, 0, 0)]
    # The second request is preempted after two steps, and computes its five tokens again.
    run = [(2, 8, 0, 0), (0, 0, 2, 2), (0, 0, 1, 1), (0, 0, 1, 6)]
    before = Totals(logged_steps(log_of(*warm_up)), preemptions=3, pauses=0)
    after = Totals(logged_steps(log_of(*warm_up, *run, *run)), preemptions=5, pauses=0)
    assert count_between(before, after, [Request((1, 2, 3, 4), 3)] * 2, rounds=2) == Counts(
        running_requests=1.5, preemptions=1, pauses=0, recomputed_tokens=5, steps=4
    )


def test_a_log_that_lacks_steps_is_a_failure_and_not_a_short_run(monkeypatch, tmp_path):
    async def read_counters(_):
        return Counters(steps=2, preemptions=0, unfinished_requests=0)

    monkeypatch.setattr(counts, "read_counters", read_counters)
    (log := tmp_path / "log").write_text(log_of((1, 30, 0, 0)))
    with pytest.raises(Failure, match="busy does not log its steps"):
        asyncio.run(counts.read_totals(Engine("busy", "", SimpleNamespace(log=log))))


def test_the_summary_gives_counts_then_speed_and_does_not_hide_bad_news():
    stock, ema = Counts(4, 4, 0, 200, 125), Counts(6.3, 0, 1, 0, 80)
    text = summarise(Outcome("cpu", "float32", stock, ema, 100, 90, [0.7, 1.1], 1, 1, 0.1, False))
    parts = ("at once", "Preemptions", "recomputed", "Steps", "0.90× stock", "0.70× and 1.10×")
    places = [text.index(part) for part in (*parts, "DIFFERENT")]
    assert places == sorted(places)
