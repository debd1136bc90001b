"""Taking EMA away in the wrong order. test_vllm.py does it in the right one."""

import pytest

from tests.cluster.harness.kubectl import (
    SYSTEM,
    apply,
    get,
    kubectl,
    memory_slice,
    pod,
    ready_pods,
    wait_for_slice,
)
from tests.cluster.harness.shell import eventually, run


@pytest.mark.parametrize(
    "removal",
    [("helm", "uninstall", "ema", "-n", SYSTEM, "--wait"), ("kubectl", "delete", "ns", SYSTEM)],
    ids=["helm uninstall", "its namespace deleted"],
)
@pytest.mark.long
def test_nothing_is_left_stuck_when_ema_goes_before_its_slices(release, removal):
    release.install()
    apply(memory_slice(), pod("a"), memory_slice(namespace="team-b"), pod("b", "team-b"))
    wait_for_slice(nodes=1)
    wait_for_slice(namespace="team-b", nodes=1)
    ready_pods("app=a", 1)
    try:
        run(*removal)
        kubectl("delete", "namespace", "team-b", "--timeout=120s")
        kubectl("delete", "memoryslice", "chat", "--timeout=120s")
        apply(pod("later"))
        assert "initContainers" not in ready_pods("app=later", 1)[0]["spec"]
        if removal[0] == "helm":
            eventually(lambda: not get("memoryslicebindings"), "the garbage collector")
    finally:
        release.purge()
    assert get("crds") == []
