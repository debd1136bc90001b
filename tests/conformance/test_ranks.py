import pytest

from ema_lab.conformance import ranks


@pytest.mark.parametrize("check", ranks.CHECKS, ids=str)
def test_ranks(run, check):
    run(check)
