import pytest

from ema_lab.conformance import unaligned


@pytest.mark.parametrize("check", unaligned.CHECKS, ids=str)
def test_unaligned(run, check, plenty_of_host_memory):
    run(check)
