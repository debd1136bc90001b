import pytest

from ema_lab.conformance import host_memory


@pytest.mark.parametrize("check", host_memory.CHECKS, ids=str)
def test_host_memory(run, check, plenty_of_host_memory):
    run(check)
