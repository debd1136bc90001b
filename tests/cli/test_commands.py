import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from ema_cli.output import quiet_on_a_closed_pipe
from ema_node.runtime.broker_client import fetch_spec
from tests.conftest import eventually

EMA = str(Path(sys.executable).with_name("ema"))
HEAD = "apiVersion: ema.io/v1alpha1\nkind: MemorySlice\nmetadata: {name: chat}\n"


def ema(*arguments):
    return subprocess.run([EMA, *map(str, arguments)], capture_output=True, text=True, timeout=120)


@contextmanager
def running_broker(socket, *arguments):
    with subprocess.Popen(
        [EMA, "broker", "--socket", socket, *arguments], stderr=subprocess.PIPE
    ) as broker:
        try:
            assert b"serving" in broker.stderr.readline()
            yield broker
        finally:
            broker.kill()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["frobnicate"], "invalid choice"),
        (["run"], "give a command"),
        (["run", "--role", "lender", "--", "true"], "not one of both, lend, borrow"),
        (["run", "--link-speed", "fast", "--", "true"], "not a size"),
        (["run", "--socket", "x", "--", "no-such-engine"], "cannot run 'no-such-engine'"),
        (["broker", "-f", "missing.yaml"], "missing.yaml: No such file"),
        (["broker", "--socket", "/no/such/folder/s"], "cannot listen"),
        (["broker", "--socket", "s" * 200], "at most 107 bytes"),
        (["demo", "--model", "./nowhere"], "no folder ./nowhere"),
        (["bench", "--rounds", "0"], "not a whole number"),
        (["bench", "--duration", "5"], "goes with --trace"),
        (["bench", "--trace", "missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, cause):
    result = ema(*arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("arguments", "unbuffered"),
    [
        (["plan", "--json"], ""),
        (["plan"], "1"),
        (["--help"], ""),
        (["run", "--socket", "x", "--", "yes"], ""),
    ],
)
def test_a_closed_pipe_ends_a_command_without_a_word(arguments, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        result = subprocess.run(
            [EMA, *arguments],
            stdout=pipe,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            timeout=120,
        )
    assert result.stderr == b""
    assert result.returncode in (128 + signal.SIGPIPE, -signal.SIGPIPE)


def test_a_broken_pipe_that_is_not_the_output_is_not_hidden():
    with pytest.raises(BrokenPipeError), quiet_on_a_closed_pipe():
        raise BrokenPipeError


def test_run_passes_settings_and_arguments_on_as_they_are(socket_path):
    script = "import os, sys; print(os.environ['EMA_NAME'], os.environ['EMA_ROLE'], sys.argv[1:])"
    options = ["--socket", socket_path, "--name", "$(a) b", "--role", "Lend"]
    result = ema("run", *options, "--", "python", "-c", script, "--role", "x y")
    assert result.stdout == "$(a) b lend ['--role', 'x y']\n"


def test_a_second_broker_is_refused_but_a_killed_one_is_replaced(socket_path):
    with running_broker(socket_path):
        second = ema("broker", "--socket", socket_path)
        assert second.returncode == 1
        assert "another broker" in second.stderr
    with running_broker(socket_path) as broker:
        assert json.loads(ema("top", "--json", "--socket", socket_path).stdout) == {
            "members": [],
            "problems": [],
        }
        broker.send_signal(signal.SIGTERM)
        assert broker.wait() == 0
    assert not socket_path.exists()


def test_sighup_applies_a_good_spec_and_keeps_the_old_one_for_a_bad(socket_path, tmp_path):
    file = tmp_path / "slice.yaml"
    file.write_text(HEAD)
    with running_broker(socket_path, "-f", file) as broker:
        file.write_text(HEAD + "spec: {maxExpansion: 3}")
        os.kill(broker.pid, signal.SIGHUP)
        assert b"again" in broker.stderr.readline()
        file.write_text(HEAD + "spec: {maxExpansion: 99}")
        os.kill(broker.pid, signal.SIGHUP)
        assert b"spec.maxExpansion" in broker.stderr.readline()
        assert eventually(lambda: fetch_spec(str(socket_path))).max_expansion == 3


def test_top_without_a_broker_says_so(socket_path):
    result = ema("top", "--socket", socket_path)
    assert result.returncode == 1
    assert "no broker answers" in result.stderr


def test_the_command_and_the_broker_need_no_torch():
    script = "import sys, ema_cli.main; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_example_engine_borrows_and_gets_the_same_tokens():
    example = Path(__file__).parents[2] / "examples" / "torch_engine.py"
    output = subprocess.check_output([sys.executable, example], text=True, timeout=120)
    assert "same tokens: True" in output
    assert "up to 0 KiB" not in output
