"""A process that only lends memory needs no torch."""

import json
import subprocess
import sys

import pytest

from tests.conftest import eventually
from tests.cuda.standin.build import ROOT, SMALL_UNIT, environment
from tests.peers.caches import overload
from tests.peers.misuse import holds, write


@pytest.mark.parametrize("kind", ["host", "cuda"])
def test_memory_is_made_exported_mapped_and_zeroed_without_importing_torch(kind, tmp_path):
    variables = environment(tmp_path, **SMALL_UNIT) if kind == "cuda" else None
    command = [sys.executable, "-m", "tests.peers.without_torch", kind]
    output = subprocess.check_output(command, cwd=ROOT, env=variables)
    answer, sees_stamp, sees_stamp_after_zeroing, has_torch = json.loads(output)
    assert (answer, sees_stamp, sees_stamp_after_zeroing) == ("Attached", True, False)
    assert not has_torch


def test_a_process_with_no_torch_and_no_engine_lends_and_gets_its_slabs_back(broker, join):
    broker.set_spec({"reclaim": {"timeout": "5m"}})
    command = [sys.executable, "-m", "tests.peers.plain_lender", broker.socket]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as lender:

        def ask(line="report"):
            print(line, file=lender.stdin, flush=True)
            return json.loads(lender.stdout.readline())

        whole = {"is_whole": True, "is_zero": True, "has_torch": False}
        assert ask() == whole
        borrower = join("borrower")
        overload(borrower)
        write(borrower, "excess", 1)
        assert holds(borrower, "excess", 1)
        assert ask() == whole | {"is_whole": False, "is_zero": False}
        ask("recall")
        assert eventually(borrower.rebalance) == ["excess"]
        eventually(lambda: ask()["is_whole"])
        assert ask() == whole
        assert borrower.usage().peers == ("plain",)
    assert lender.returncode == 0
