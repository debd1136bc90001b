import re

import pytest

from ema_lab.conformance import timing


@pytest.mark.parametrize("check", timing.CHECKS, ids=str)
def test_it_gives_the_hosts_time_for_a_layer(run_once, check, plenty_of_host_memory):
    print(figures := run_once(check))
    assert re.search(r"takes [1-9]\d* us a layer", figures)
