"""A test that hangs is ended, and the suite still runs where pytest has no time limits."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
HANGING = """
import threading
import pytest

@pytest.fixture
def stuck():
    yield
    threading.Event().wait()

def test_hang(stuck):
    threading.Event().wait()
"""


def run(folder, source, *options):
    (folder / "conftest.py").write_text(
        "import tests.conftest\nfrom tests.conftest import *\ntests.conftest.LIMIT_S = 0.2\n"
    )
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "--strict-markers", "--disable-plugin-autoload"]
    return subprocess.run(
        [*command, *options, folder], cwd=ROOT, capture_output=True, text=True, timeout=120
    ).stdout


def test_a_test_that_hangs_is_ended_and_so_is_its_teardown(tmp_path):
    assert "1 failed, 1 error" in run(tmp_path, HANGING, "-p", "timeout")


def test_the_plugin_is_not_required(tmp_path):
    assert "1 passed in" in run(tmp_path, "def test_it(): pass")
