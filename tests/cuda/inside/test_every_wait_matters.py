"""Remove any one wait from the streaming code, and the conformance suite must notice."""

import ast
import sys
from itertools import groupby, product
from pathlib import Path

import pytest

from ema_lab.conformance import memory, unaligned
from ema_lab.conformance.suite import Mismatch
from ema_node import streaming
from ema_node.ipc.channel import Closed
from ema_node.memory.backend import BackendError
from ema_node.memory.cuda.streams import CudaCopyStream, CudaEvent, CudaStream
from tests.cuda.standin.kit import PACES, StandInKit

FOLDER = Path(streaming.__file__).parent
WAITS = [
    (path, node.lineno)
    for path in sorted(FOLDER.glob("*.py"))
    if path.name != "probe.py"  # its wait is what it times, and guards no data
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("wait", "synchronize")
]
# To be quick: one case of each check of the memory side, and both orders of two streams.
CHECKS = [
    *(check for check in unaligned.CHECKS if check.options["homes"] in ("host+peer", "peer+host")),
    *(next(cases) for _, cases in groupby(memory.CHECKS, lambda check: check.function)),
]

pytestmark = pytest.mark.usefixtures("plenty_of_host_memory")


def skip_when_called_from(monkeypatch, path, line):
    def unless_from_there(stock):
        def wait(*arguments):
            frame = sys._getframe()
            while frame := frame.f_back:
                if (frame.f_code.co_filename, frame.f_lineno) == (str(path), line):
                    return
            stock(*arguments)

        return wait

    for owner, name in (
        (CudaStream, "wait"),
        (CudaEvent, "synchronize"),
        (CudaCopyStream, "synchronize"),
    ):
        monkeypatch.setattr(owner, name, unless_from_there(getattr(owner, name)))


def some_check_fails():
    for pace, check in product(PACES[:3], CHECKS):
        try:
            check.run(kit=StandInKit(pace))
        except (Mismatch, BackendError, Closed):
            return True
    return False


def test_with_every_wait_in_place_no_check_fails():
    assert len(WAITS) >= 10
    assert not some_check_fails()


@pytest.mark.parametrize(("path", "line"), WAITS, ids=lambda value: getattr(value, "name", value))
def test_without_this_wait_a_check_fails(monkeypatch, path, line):
    skip_when_called_from(monkeypatch, path, line)
    assert some_check_fails()
