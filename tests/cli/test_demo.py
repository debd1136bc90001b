"""`ema demo` for real: vLLM servers that borrow and reclaim, and nothing left afterwards."""

import json
import os
import signal
import subprocess
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

from tests.cli.test_commands import EMA
from tests.conftest import eventually

pytestmark = pytest.mark.vllm


class Demo:
    """Its descendants are known by a mark in the environment that they inherit."""

    def __init__(self):
        self._mark = uuid.uuid4().hex
        # vLLM renames its processes, which would otherwise overwrite their environment.
        environment = os.environ | {"DEMO_MARK": self._mark, "SPT_NOENV": "1"}
        self.process = subprocess.Popen(
            [EMA, "demo", "--json"],
            stdout=subprocess.PIPE,
            env=environment,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def commands(self):
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if self._mark.encode() in (process / "environ").read_bytes():
                    found.append((process / "cmdline").read_bytes())
        return found


@pytest.fixture
def demo():
    demo = Demo()
    with demo.process:
        yield demo
        demo.process.terminate()


@pytest.mark.long
def test_the_demo_shows_a_gain_reclaims_and_leaves_no_process(demo):
    outcome = json.loads(demo.process.communicate(timeout=600)[0])
    assert demo.process.returncode == 0
    assert outcome["tokens_identical"]
    assert min(outcome["borrowed_bytes"], outcome["reclaimed_bytes"]) > 0
    stock, ema = outcome["stock"], outcome["ema"]
    assert ema["running_requests"] > stock["running_requests"]
    for count in ("preemptions", "recomputed_tokens", "steps"):
        assert 0 <= ema[count] < stock[count]
    assert demo.commands() == []


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_no_process(demo, signal_number):
    eventually(lambda: sum(b"serve" in command for command in demo.commands()) >= 3, 300)
    demo.process.send_signal(signal_number)
    assert demo.process.wait(timeout=60) in (130, -signal.SIGKILL)
    assert eventually(lambda: demo.commands() == [])
