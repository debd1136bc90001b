"""The checks are in `ema_lab.conformance`, so that `ema confirm` has them too.

EMA_TEST_ON chooses the memory under test: `host` (the default), `stand-in` (CUDA over
tests/cuda/standin) or `gpu`.
"""

import gc
import os
from functools import partial

import pytest

from ema_lab.conformance.kit import KITS
from ema_lab.conformance.suite import Unavailable

if (TEST_ON := os.environ.get("EMA_TEST_ON", "host")) == "stand-in":
    from tests.cuda.standin.kit import PACES, StandInKit

    OPENERS = {pace: partial(StandInKit, pace) for pace in PACES}
else:
    OPENERS = {TEST_ON: KITS[TEST_ON]}


def run_or_skip(open_kit, check, **available):
    if TEST_ON == "gpu":
        gc.collect()  # frees the last check's caches
    try:
        return check.run(kit=open_kit(), **available)
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.fixture(params=OPENERS)
def run(request):
    """Runs a check. On the stand-in, a test that uses this is repeated at each pace."""
    return partial(run_or_skip, OPENERS[request.param])


@pytest.fixture
def run_once():
    return partial(run_or_skip, next(iter(OPENERS.values())))
