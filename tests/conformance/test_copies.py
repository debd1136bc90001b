import pytest

from ema_lab.conformance import copies


@pytest.mark.parametrize("check", copies.CHECKS, ids=str)
def test_copies(run_once, check):
    run_once(check)
