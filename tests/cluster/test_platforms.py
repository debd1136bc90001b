"""The chart's values for other platforms, and its escape hatches.

None of those platforms runs here. The API server checks what is rendered for each.
"""

import json
import shutil

import pytest
import yaml

from tests.cluster.harness import gpus
from tests.cluster.harness.kubectl import (
    IMAGE,
    SYSTEM,
    apply,
    component,
    kubectl,
    make_namespace,
    memory_slice,
    wait_for_event,
    wait_for_slice,
)
from tests.cluster.harness.shell import ROOT, STATE, eventually, run
from tests.cluster.harness.toys import Toy, borrow_and_reclaim
from tests.cluster.test_seeing import checks
from tests.cuda.standin.build import build

PLATFORMS = ROOT / "charts/ema/platforms"
RENDERED = "rendered"
CONTAINER_DRIVER, ON_GPU_NODES = "/run/nvidia/driver", "nvidia.com/gpu.deploy.device-plugin"


def template(*platforms, **values):
    files = [f"--values={PLATFORMS}/{name}.yaml" for name in platforms]
    command = ("helm", "template", "ema", "charts/ema", f"--namespace={RENDERED}", *files)
    return run(*command, "--values=-", stdin=json.dumps(values), check=False)


def render(*platforms, **values):
    """By kind and name. The API server has accepted each object of a kind that it knows."""
    result = template(*platforms, **values)
    assert result.returncode == 0, result.stderr
    objects = list(filter(None, yaml.safe_load_all(result.stdout)))
    known = [
        body
        for body in objects
        if body["metadata"].get("namespace") == RENDERED
        if not body["apiVersion"].startswith("cert-manager.io/")
    ]
    make_namespace(RENDERED)
    listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": known})
    kubectl("create", "--dry-run=server", "--validate=strict", "--filename=-", stdin=listed)
    return {(body["kind"], body["metadata"]["name"]): body for body in objects}


def agent(objects):
    return objects["DaemonSet", "ema-node"]["spec"]["template"]


def host_paths(spec):
    return {volume["hostPath"]["path"] for volume in spec["volumes"] if "hostPath" in volume}


@pytest.mark.parametrize(
    ("platforms", "driver_root", "runtime", "security"),
    [
        (["gpu-operator"], CONTAINER_DRIVER, "nvidia", {}),
        (["gpu-operator-host-driver"], "/", "nvidia", {}),
        (["gpu-operator", "gpu-operator-nri"], CONTAINER_DRIVER, None, {}),
        (["gke"], "/", None, {"privileged": True}),
        (["eks"], "/", None, {}),
        (
            ["eks-bottlerocket"],
            "/",
            None,
            {"capabilities": {"drop": ["ALL"], "add": ["SYS_ADMIN"]}},
        ),
        (["openshift"], CONTAINER_DRIVER, "nvidia", {"seLinuxOptions": {"type": "spc_t"}}),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_the_agent_reaches_the_driver_as_the_platforms_own_plugin_does(
    platforms, driver_root, runtime, security
):
    objects = render(*platforms)
    spec = agent(objects)["spec"]
    plugin = spec["containers"][0]
    assert f"--driver-root={driver_root}" in plugin["args"]
    assert ("/dev" if driver_root == "/" else driver_root) in host_paths(spec)
    assert spec.get("runtimeClassName") == runtime
    assert security.items() <= plugin["securityContext"].items()
    assert plugin["securityContext"].get("privileged", False) == (platforms == ["gke"])
    if platforms[0].startswith(("gpu-operator", "openshift")):
        assert spec["nodeSelector"][ON_GPU_NODES] == "true"
    if "gpu-operator-nri" in platforms:
        annotated = {f"nvidia.cdi.k8s.io/container.{each['name']}" for each in spec["containers"]}
        assert annotated < agent(objects)["metadata"]["annotations"].keys()


def test_on_openshift_only_the_agent_gets_an_scc_and_its_broker_is_an_ordinary_container():
    objects = render("openshift")
    spec = agent(objects)["spec"]
    assert objects["RoleBinding", "ema-node-scc"]["subjects"] == [
        {"kind": "ServiceAccount", "name": spec["serviceAccountName"], "namespace": RENDERED}
    ]
    assert spec["containers"][1]["securityContext"]["seLinuxOptions"]["type"] == "container_t"
    assert spec["initContainers"][0]["image"] == spec["containers"][0]["image"]
    for name in ("ema-operator", "ema-webhook"):  # OpenShift chooses their users
        assert "runAsUser" not in json.dumps(objects["Deployment", name])


def test_every_part_takes_the_escape_hatches():
    hatches = {
        "podLabels": {"team": "007", "app.kubernetes.io/name": "not ours to change"},
        "podAnnotations": {"note": "{{ .Values }}\n- x"},
        "affinity": {"podAntiAffinity": {}},
        "podSecurityContext": {"fsGroup": 7},
        "securityContext": {"readOnlyRootFilesystem": False},
        "env": [{"name": "NVIDIA_VISIBLE_DEVICES", "value": "0"}],
        "volumes": [{"name": "mine", "emptyDir": {}}],
        "volumeMounts": [{"name": "mine", "mountPath": "/mine"}],
    }
    objects = render(operator=hatches, webhook=hatches, node=hatches)
    for kind, name in ("Deployment", "operator"), ("Deployment", "webhook"), ("DaemonSet", "node"):
        metadata, spec = map(
            objects[kind, f"ema-{name}"]["spec"]["template"].get, ("metadata", "spec")
        )
        assert (metadata["labels"]["team"], metadata["labels"]["app.kubernetes.io/name"]) == (
            "007",
            "ema",
        )
        assert metadata["annotations"]["note"] == hatches["podAnnotations"]["note"]
        assert (spec["affinity"], spec["securityContext"]["fsGroup"]) == (hatches["affinity"], 7)
        assert spec["volumes"][-1] == hatches["volumes"][0]
        for container in spec["containers"]:
            security = container["securityContext"]
            assert (
                security["readOnlyRootFilesystem"] is security["allowPrivilegeEscalation"] is False
            )
            assert container["volumeMounts"][-1] == hatches["volumeMounts"][0]
            visible = [each for each in container["env"] if each["name"].endswith("_DEVICES")]
            assert visible == hatches["env"]


@pytest.mark.parametrize("issuer", [{}, {"name": "mine", "kind": "ClusterIssuer"}])
def test_with_cert_manager_every_rendering_is_the_same_and_its_parts_name_each_other(issuer):
    webhook = {"tls": {"certManager": {"enabled": True, "issuerRef": issuer}}}
    objects = render(webhook=webhook)
    assert objects == render(webhook=webhook)
    configuration = objects["MutatingWebhookConfiguration", "ema"]
    assert "caBundle" not in json.dumps(configuration)
    source = configuration["metadata"]["annotations"]["cert-manager.io/inject-ca-from"]
    certificate = objects["Certificate", source.removeprefix(f"{RENDERED}/")]["spec"]
    service = configuration["webhooks"][0]["clientConfig"]["service"]
    assert certificate["dnsNames"] == ["{name}.{namespace}.svc".format(**service)]
    volumes = objects["Deployment", "ema-webhook"]["spec"]["template"]["spec"]["volumes"]
    assert volumes[0]["secret"]["secretName"] == certificate["secretName"]
    if issuer:
        assert certificate["issuerRef"] == issuer
    else:
        ca = objects["Issuer", certificate["issuerRef"]["name"]]["spec"]["ca"]
        root = objects["Certificate", "ema-webhook-ca"]["spec"]
        assert (root["secretName"], root["isCA"]) == (ca["secretName"], True)
        assert objects["Issuer", root["issuerRef"]["name"]]["spec"] == {"selfSigned": {}}


OWN_CERTIFICATE = {"secretName": "mine", "caBundle": "-----BEGIN CERTIFICATE-----"}


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"webhook": {"tls": {"certManager": {"enabled": True}, **OWN_CERTIFICATE}}}, "not both"),
        ({"webhook": {"hostNetwork": True}}, "webhook.port"),
        ({"node": {"env": {"A": "b"}}}, "/node/env"),
        ({"gpu": {"nvmlLibrary": "libnvidia-ml.so.1"}}, "nvmlLibrary"),
    ],
)
def test_values_that_cannot_work_are_refused_by_name(values, named):
    result = template(**values)
    assert result.returncode != 0
    assert named in result.stderr


@pytest.mark.long
def test_as_on_gke_a_member_that_came_before_the_driver_serves_and_shares_once_recreated(release):
    """GKE's values, less the privilege and the /dev that only a real driver needs."""
    values = yaml.safe_load((PLATFORMS / "gke.yaml").read_text())
    driver, node = STATE / "gke-driver", values["node"]
    node["volumes"][0]["hostPath"]["path"] = str(driver)
    del node["securityContext"], node["volumes"][1], node["volumeMounts"][1]
    node["env"] = [{"name": "STANDIN_NODE", "value": "/mnt/gpus/node"}]
    values["gpu"]["driverRoot"] = str(gpus.DRIVER_ROOT)
    del values["extraObjects"]  # no controller here would count the quota
    kubectl("label", "nodes", "--all", "--overwrite", "cloud.google.com/gke-accelerator=test")
    with gpus.installed():
        release.install(backend="cuda", image=IMAGE, **values)
        apply(memory_slice(preemptionCooldown="0s"), gpus.toy_pod("early"))
        early = Toy.named("early")
        early.hold(2)
        early.wait_for("held", 2)
        message = wait_for_event("early", "NoLink")["message"]
        for words in ("NVML is not available", "charts/ema/platforms", "recreate the pod"):
            assert words in message
        found = checks()
        assert "charts/ema/platforms" in found["gpus"]
        assert "recreate the pod" in found["slices"]

        shutil.copytree(build(), driver / "lib64")
        (driver / "lib64").chmod(0o755)
        name = component("node")["metadata"]["name"]
        eventually(lambda: "GPUs: 8" in kubectl("logs", "-n", SYSTEM, name), "the driver")
        kubectl("delete", "pod", "early", "--now")
        apply(gpus.toy_pod("early"), gpus.toy_pod("late"))
        wait_for_slice(members=2, pairs=1)
        borrow_and_reclaim(Toy.named("early"), Toy.named("late"))
        eventually(lambda: checks()["gpus"].startswith("ok"), "the doctor to find the driver")
