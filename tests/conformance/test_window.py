import pytest

from ema_lab.conformance import window


@pytest.mark.parametrize("check", window.CHECKS, ids=str)
def test_window(run_once, check):
    run_once(check)
