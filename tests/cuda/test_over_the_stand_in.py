"""Runs test suites in processes whose libcuda and NVML are the stand-ins."""

import subprocess
import sys

import pytest

from tests.cuda.standin.build import ROOT, environment

MEMORY = "tests/conformance/test_memory.py"


@pytest.mark.parametrize(
    ("version", "suites"),
    [
        ("13000", ["tests/conformance"]),
        ("13000", ["tests/cuda/inside"]),
        ("12080", [MEMORY]),  # the first signature of the batched copy
        ("12020", [MEMORY, "tests/cuda/inside/test_strided.py"]),  # no batched copy
    ],
)
def test_the_cuda_back_end_conforms(version, suites, tmp_path):
    variables = environment(tmp_path, STANDIN_VERSION=version, EMA_TEST_ON="stand-in")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        *suites,
    ]
    result = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
