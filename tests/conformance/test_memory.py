import pytest

from ema_lab.conformance import memory


@pytest.mark.parametrize("check", memory.CHECKS, ids=str)
def test_memory(run, check):
    run(check)
