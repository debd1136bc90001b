"""Runs test suites in processes whose libcuda and NVML are the stand-ins."""

import subprocess
import sys

import pytest

from tests.cuda.standin.build import NODES, ROOT, SMALL_UNIT, environment

MEMORY = [f"tests/conformance/test_{n}.py" for n in ("memory", "host_memory", "unaligned")]
COPIES = "tests/conformance/test_copies.py"
EVERY_WAIT = "tests/cuda/inside/test_every_wait_matters.py"
RANKS = "tests/conformance/test_ranks.py"


def run(suites, variables):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    variables |= {"EMA_TEST_ON": "stand-in"}
    result = subprocess.run(
        [*command, *suites], cwd=ROOT, env=variables, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("version", "suites"),
    [
        ("13000", ["tests/conformance", f"--ignore={RANKS}"]),
        ("13000", [EVERY_WAIT]),
        ("12080", [COPIES]),  # the first signature of the batched copy
        pytest.param("12080", MEMORY, marks=pytest.mark.long),
        ("12020", [*MEMORY, COPIES, "tests/cuda/inside/test_strided.py"]),  # no batched copy
    ],
)
def test_the_cuda_back_end_conforms(version, suites, tmp_path):
    run(suites, environment(tmp_path, STANDIN_VERSION=version, **SMALL_UNIT))


def test_the_cuda_back_end_uses_the_driver_as_it_should(tmp_path):
    run(["tests/cuda/inside", f"--ignore={EVERY_WAIT}"], environment(tmp_path))


@pytest.mark.parametrize(
    ("node", "version", "placements"),
    [
        ("hgx-h100", "13000", "0,1:2,3"),
        pytest.param("hgx-h100", "13000", "0,1,2,3:4,5", marks=pytest.mark.long),
        pytest.param("a100-mesh", "13000", "0,1:2,3", marks=pytest.mark.long),
        pytest.param("a100-mesh", "13000", "0,1:2", marks=pytest.mark.long),
        pytest.param("a100-mesh", "12020", "0:2,3", marks=pytest.mark.long),
        ("a100-bridged", "13000", "0,2:3,1"),  # rank 0 has a link to the lender's rank 1 only
    ],
)
def test_tensor_parallelism_conforms(node, version, placements, tmp_path):
    variables = {"STANDIN_VERSION": version, "EMA_TEST_RANKS": placements, **SMALL_UNIT}
    assert "skipped" not in run([RANKS], environment(tmp_path, NODES[node], **variables))
