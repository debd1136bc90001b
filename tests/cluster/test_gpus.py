"""The CUDA back end's path through Kubernetes, on stand-in GPUs."""

import json

import pytest

from ema_api.names import PEER_ACCESS
from tests.cluster.harness import gpus
from tests.cluster.harness.kubectl import (
    apply,
    component,
    deployment,
    get,
    kubectl,
    memory_slice,
    pod,
    ready_pods,
    wait_for_event,
    wait_for_slice,
)
from tests.cluster.harness.shell import ROOT, eventually, run
from tests.cluster.harness.toys import Toy, borrow_and_reclaim

# Without torch, which takes long to import and has no part in this.
ADD_PEERS = """
import sys, types
sys.modules["torch"] = types.SimpleNamespace(cuda=types.SimpleNamespace())
from ema_node import peer_gpus
peer_gpus.add()
"""
LOOK = """
import json, os, runpy
own = os.environ["NVIDIA_VISIBLE_DEVICES"].split(",")
print(json.dumps(runpy.run_path("/driver/look.py")["look"]() | {"own": own}))
"""
RESTRICTED = {
    "runAsUser": 1234,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


@pytest.fixture(scope="module", autouse=True)
def _gpu_node(release):
    with gpus.installed():
        release.install(**gpus.VALUES)
        yield


def look(body, first=""):
    return json.loads(kubectl("exec", body["metadata"]["name"], "--", "python", "-c", first + LOOK))


@pytest.mark.parametrize(
    ("width", "security"),
    [pytest.param(1, {}, id="one", marks=pytest.mark.long), pytest.param(2, RESTRICTED, id="two")],
)
def test_pods_that_fill_the_node_see_their_own_gpus_and_an_engine_also_the_rest(width, security):
    container = {"image": gpus.ENGINE_IMAGE, "securityContext": security, **gpus.limit(width)}
    template = pod("all", command=["sleep", "infinity"], **container)
    apply(memory_slice(), deployment(template, 8 // width))
    owned = []
    for body in ready_pods("app=all", 8 // width):
        before, engine, after = look(body), look(body, ADD_PEERS), look(body)
        own = before["own"]
        assert before == after == {"own": own, "cuda": own, "nvml": own, "variable": None}
        assert engine["cuda"] == own + [uuid for uuid in gpus.UUIDS if uuid not in own]
        owned += own
    assert sorted(owned) == gpus.UUIDS


def test_a_container_that_kept_mknod_would_find_the_peers_which_is_why_members_lose_it():
    resources = {"limits": {gpus.RESOURCE: 1, PEER_ACCESS: 1}}
    container = {"image": gpus.ENGINE_IMAGE, "command": ["sleep", "infinity"]}
    apply(pod("past-the-webhook", slice_name=None, resources=resources, **container))
    assert look(ready_pods("app=past-the-webhook", 1)[0])["cuda"] == gpus.UUIDS


@pytest.mark.long
def test_the_rest_share_while_a_gpu_is_lost_and_it_joins_once_it_is_back():
    not_root = RESTRICTED | {"readOnlyRootFilesystem": False}  # torch wants a /tmp
    apply(gpus.toy_pod("a", securityContext=not_root), gpus.toy_pod("b", 2), gpus.toy_pod("c"))
    a, b, c = map(Toy.named, "abc")
    assert [toy.state()["num_gpus"] for toy in (a, b, c)] == [1, 2, 1]
    gpus.set_lost(lost := look(c.pod)["own"][0])
    agent = component("node")["metadata"]
    eventually(
        lambda: "lost: 1" in kubectl("logs", "-n", agent["namespace"], agent["name"]), "the loss"
    )

    apply(memory_slice(preemptionCooldown="0s"))
    assert f"{lost} is lost" in wait_for_event("c", "NoLink")["message"]
    wait_for_slice(members=3, sharing=2, pairs=1)
    borrow_and_reclaim(a, b)

    gpus.set_lost()
    wait_for_slice(sharing=3, pairs=3)
    reported = get("memoryslicebindings")[0]["status"]["members"]
    assert {member["name"]: member["gpu"] for member in reported}["c"] == lost


@pytest.mark.parametrize("example", ["vllm.yaml", "vllm-tensor-parallel.yaml"])
def test_gpu_example_is_admitted_with_no_warning(example):
    result = run("kubectl", "apply", "--dry-run=server", "-f", ROOT / "examples" / example)
    assert result.stderr == ""
