"""Which row of the table of releases an engine gets, and whether the installed vLLM fits it."""

import inspect
import re

import pytest
import vllm
from vllm.v1.core.block_pool import BlockPool

from ema_cli.doctor import probes
from ema_cli.errors import Failure
from ema_node.vllm import releases, seams
from ema_node.vllm.blocks import FreeQueue
from tests.engines.launch import INSTALLED, TRIED

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]


@pytest.fixture
def pose_as(monkeypatch):
    def pose_as(version, opt_in=""):
        monkeypatch.setattr(vllm, "__version__", version)
        monkeypatch.setenv(releases.OPT_IN_VARIABLE, opt_in)

    return pose_as


def test_the_installed_vllm_has_every_seam():
    assert vllm.__version__.startswith(TRIED or INSTALLED)
    broken = [seams.first_broken([seam]) for seam in releases.installed().all_seams]
    assert list(filter(None, broken)) == []


def test_the_block_pool_asks_nothing_new_of_its_free_list():
    # The first runs before EMA steps in, and EMA replaces the caller of the second. The third
    # serves only sparse attention and KV connectors with which EMA does not share.
    never_called = {"popleft", "insert_before_cached", "iter_blocks_after"}
    used = set(re.findall(r"free_block_queue\.(\w+)", inspect.getsource(BlockPool)))
    assert "popleft_n" in used
    assert used - never_called - set(dir(FreeQueue)) == set()


@pytest.mark.parametrize(
    ("version", "name"),
    [("0.32.0+cpu", "0.32"), ("0.33.1", "0.33"), ("0.34.0rc2", "0.34"), ("0.35.1.dev4+g1", "0.35")],
)
@pytest.mark.parametrize("opt_in", ["", "1"])
def test_a_known_release_gets_its_own_row(version, name, opt_in, pose_as):
    pose_as(version, opt_in)
    assert releases.installed().name == name


@pytest.mark.parametrize("version", ["0.99.0", "0.100.0", "1.0.0"])
def test_a_newer_release_gets_the_last_row_only_if_the_user_opts_in(version, pose_as):
    pose_as(version, "0")
    with pytest.raises(releases.UnknownRelease, match="EMA_ALLOW_NEWER_VLLM=1"):
        releases.installed()
    pose_as(version, "1")
    assert releases.installed() is releases.KNOWN[-1]


@pytest.mark.parametrize("version", ["0.31.9", "0.4.0", "dev", ""])
def test_opting_in_does_not_admit_an_older_or_unnumbered_build(version, pose_as):
    pose_as(version, "1")
    with pytest.raises(releases.UnknownRelease, match="not a release that EMA knows"):
        releases.installed()


def test_the_doctor_checks_the_release_and_its_seams(pose_as, monkeypatch):
    assert f"has all {len(releases.installed().all_seams)} seams" in probes.vllm()
    monkeypatch.setattr(BlockPool, "touch", None)
    with pytest.raises(Failure, match=r"BlockPool\.touch"):
        probes.vllm()
    pose_as("0.99.0")
    with pytest.raises(Failure, match="not a release that EMA knows"):
        probes.vllm()
