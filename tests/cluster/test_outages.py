"""Each part of the control plane goes away while two engines share."""

import base64
import json
import shutil
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cluster.harness.cluster import ETCD, NODE
from tests.cluster.harness.kubectl import (
    NODE_LABEL,
    SYSTEM,
    apply,
    component,
    deployment,
    get,
    kubectl,
    memory_slice,
    pod,
    ready_pods,
    signal_container,
    wait_for_slice,
)
from tests.cluster.harness.shell import eventually, run
from tests.cluster.harness.toys import Toy, borrow, borrow_and_reclaim, toy_pod

pytestmark = [pytest.mark.usefixtures("ema"), pytest.mark.long]


def wait_until_gone(name):
    selector = f"--selector=app.kubernetes.io/component={name}"
    eventually(lambda: not get("pods", "-n", SYSTEM, selector), f"the {name} pod to end")


@contextmanager
def operator_down(_):
    kubectl("scale", "-n", SYSTEM, "deployment/ema-operator", "--replicas=0")
    wait_until_gone("operator")
    try:
        yield
    finally:
        kubectl("scale", "-n", SYSTEM, "deployment/ema-operator", "--replicas=1")


@contextmanager
def plugin_and_broker_down(_):
    kubectl("label", "node", NODE, f"{NODE_LABEL}-")
    wait_until_gone("node")
    try:
        yield
    finally:
        kubectl("label", "node", NODE, f"{NODE_LABEL}=on")
    component("node")


@contextmanager
def plugin_and_broker_killed(_):
    def restarts():
        return [entry["restartCount"] for entry in component("node")["status"]["containerStatuses"]]

    expected, agent = [count + 1 for count in restarts()], component("node")
    for container in ("plugin", "broker"):
        signal_container(agent, container, "SIGKILL")
    yield
    eventually(lambda: restarts() == expected, "both to restart")


@contextmanager
def kubelet_down(cluster):
    cluster.kubelet.kill()
    try:
        yield
    finally:
        cluster.start_kubelet()


@contextmanager
def api_server_down_and_history_compacted(cluster):
    """A member vanishes meanwhile, in a way that no watch will ever report."""
    apply(pod("vanishing"))
    wait_for_reports("a", "b", "vanishing")
    cluster.api_server.kill()
    try:
        yield
        key = base64.b64encode(b"/registry/pods/default/vanishing").decode()
        deletion = etcd("kv/deleterange", key=key)
        assert deletion["deleted"] == "1"
        etcd("kv/compaction", revision=deletion["header"]["revision"])
    finally:
        cluster.start_api_server()


def etcd(call, **body):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{ETCD}/v3/{call}", json.dumps(body).encode()) as response:
        return json.load(response)


def wait_for_reports(*names):
    """It takes the operator, the plugin and the broker to get a pod into a binding's status."""

    def reported():
        bindings = get("memoryslicebindings")
        members = bindings[0].get("status", {}).get("members", []) if bindings else []
        return {member["name"] for member in members} == set(names)

    eventually(reported, f"the broker to report on {names}")


def test_sharing_goes_on_through_every_outage_and_the_control_plane_recovers(cluster, subtests):
    apply(memory_slice(preemptionCooldown="0s"), toy_pod("a"), toy_pod("b"))
    a, b = Toy.named("a"), Toy.named("b")
    for outage in (
        operator_down,
        plugin_and_broker_down,
        plugin_and_broker_killed,
        kubelet_down,
        api_server_down_and_history_compacted,
    ):
        with subtests.test(outage.__name__):
            borrow(a, b)
            with outage(cluster):
                borrow_and_reclaim(a, b)
                borrow(b, a)

            # A Deployment, since a kubelet that has just started may fail the first pod.
            apply(deployment(pod("newcomer"), 1))
            wait_for_reports("a", "b", ready_pods("app=newcomer", 1)[0]["metadata"]["name"])
            wait_for_slice(members=3, pairs=1, borrowedBytes=lambda reported: reported > 0)
            assert b.state()["borrowed_bytes"] > 0
            kubectl("delete", "deployment/newcomer")
            eventually(lambda: not get("pods", "--selector=app=newcomer"), "the newcomer to go")
    for toy in (a, b):
        assert get("pod", toy.name)["status"]["containerStatuses"][0]["restartCount"] == 0
        assert kubectl("logs", toy.name).count("parted from") == 0


def test_deployment_shares_again_after_a_reboot_without_help(cluster, release):
    release.install(webhook={"failurePolicy": "Fail"})  # the only node takes the webhook with it
    apply(memory_slice(preemptionCooldown="0s"), deployment(toy_pod("toys"), 2))
    before = {body["status"]["podIP"] for body in ready_pods("app=toys", 2)}
    wait_for_slice(pairs=1)

    cluster.kubelet.kill()
    for task in run("ctr", "-n", "k8s.io", "tasks", "list", "--quiet").stdout.split():
        run("ctr", "-n", "k8s.io", "tasks", "kill", "--signal=SIGKILL", task, check=False)
    for folder in Path("/run/ema").iterdir():
        shutil.rmtree(folder)
    cluster.start_kubelet()

    eventually(
        lambda: not before & {body["status"]["podIP"] for body in ready_pods("app=toys", 2)},
        "new sandboxes",
    )
    borrow_and_reclaim(*map(Toy, ready_pods("app=toys", 2)))
    wait_for_slice(members=2, pairs=1)
