import subprocess
import sys


def test_one_fault_of_each_kind_leaves_no_wrong_token_leak_or_hang():
    command = [sys.executable, "-m", "tests.faults", "--count", "35", "--no-vllm"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    *kinds, counts = result.stdout.splitlines()
    assert len(kinds) == 35
    assert counts.startswith("faults=35 ")
    assert "steps_on_several_streams=0" not in counts
