import pytest

from ema_lab.conformance import processes
from ema_lab.conformance.node import Node


@pytest.fixture(scope="module")
def node():
    with Node() as node:
        yield node


@pytest.mark.parametrize("check", processes.SHARING, ids=str)
def test_sharing(run, node, check):
    run(check, node=node)


@pytest.mark.parametrize("check", processes.KILLED_BORROWER + processes.KILLED_LENDER, ids=str)
def test_deaths(run_once, node, check):
    run_once(check, node=node)
