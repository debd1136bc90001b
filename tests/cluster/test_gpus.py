"""The CUDA back end's path through Kubernetes, on stand-in GPUs."""

import json

import pytest

from tests.cluster.harness import gpus
from tests.cluster.harness.kubectl import (
    apply,
    component,
    deployment,
    dry_run,
    get,
    kubectl,
    memory_slice,
    pod,
    ready_pods,
    wait_for_event,
    wait_for_slice,
)
from tests.cluster.harness.shell import ROOT, eventually, run
from tests.cluster.harness.toys import Toy, borrow_and_reclaim, toy_pod

ONE_GPU = {"image": gpus.ENGINE_IMAGE, "resources": {"limits": {gpus.RESOURCE: 1}}}
LOOK = """
import glob, json, os, uuid
from cuda.bindings import driver
cuda = []
if driver.cuInit(0)[0] == 0:
    for ordinal in range(driver.cuDeviceGetCount()[1]):
        cuda.append(f"GPU-{uuid.UUID(bytes=bytes(driver.cuDeviceGetUuid(ordinal)[1].bytes))}")
own, nodes = os.environ["NVIDIA_VISIBLE_DEVICES"], glob.glob("/dev/nvidia*")
print(json.dumps({"own": own, "cuda": cuda, "num_nodes": len(nodes)}))
"""


@pytest.fixture(scope="module", autouse=True)
def _gpu_node(release):
    with gpus.installed():
        release.install(
            backend="cuda", image=gpus.EMA_IMAGE, gpu={"driverRoot": str(gpus.DRIVER_ROOT)}
        )
        yield


def look(body, *flags):
    name = body["metadata"]["name"]
    return json.loads(kubectl("exec", name, "--", "python", *flags, "-c", LOOK))


def test_eight_pods_admitted_at_once_each_have_their_own_gpu_first():
    template = pod("eight", command=["sleep", "infinity"], **ONE_GPU)
    apply(memory_slice(), deployment(template, 8))
    pods = ready_pods("app=eight", 8)
    views = [look(body) for body in pods]
    assert sorted(view["own"] for view in views) == gpus.UUIDS
    for view in views:
        assert (view["cuda"][0], sorted(view["cuda"]), view["num_nodes"]) == (
            view["own"],
            gpus.UUIDS,
            8,
        )
    without_library = look(pods[0], "-I")
    assert (without_library["cuda"], without_library["num_nodes"]) == ([], 8)


def test_the_rest_share_while_a_gpu_is_lost_and_it_joins_once_it_is_back():
    env = [
        {"name": "PYTHONPATH", "value": "/driver/tests/cuda/standin/inject:/driver"},
        {"name": "TOY_DEVICE", "value": "cuda:0"},
    ]
    apply(*(toy_pod(name, env=env, **ONE_GPU) for name in "abc"))
    a, b, c = map(Toy.named, "abc")
    gpus.set_lost(lost := look(c.pod)["own"])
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


def test_gpu_example_is_admitted_with_no_warning_and_two_gpus_get_one():
    assert (
        run("kubectl", "apply", "--dry-run=server", "-f", ROOT / "examples/vllm.yaml").stderr == ""
    )
    greedy = pod("greedy", resources={"limits": {gpus.RESOURCE: 2}})
    assert "a member needs exactly 1" in dry_run(greedy).stderr
