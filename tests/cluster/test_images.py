"""Whatever its image, an annotated pod starts, sees its own GPUs, and shares or says why not."""

import copy
import json
import shutil

import pytest

from ema_api.names import PEER_ACCESS
from tests.cluster.harness import gpus, images
from tests.cluster.harness.kubectl import apply, dry_run, kubectl, memory_slice, pod, wait_for_event
from tests.cluster.harness.shell import ROOT, STATE, eventually, run
from tests.cuda.standin.build import build

IMAGE, OWN_PATH_IMAGE = "localhost/servers:test", "localhost/servers:own-path"
SERVER = ["python", "/servers/server.py"]
KINDS = {
    "old-vllm": {"command": [*SERVER, "old_vllm"]},
    "not-python": {"command": ["/servers/server"]},
    "kserve": {"command": [*SERVER, "parallel_size"]},
    "sglang": {"command": [*SERVER, "ordinals"]},
    "python-3-9": {
        "command": ["/usr/bin/pypy3", "/servers/server.py", "python_version"],
        "env": [{"name": "PYTHONPATH", "value": ""}],
    },
    "isolated": {"command": ["python", "-I", "/servers/server.py", "ordinals"]},
    "own-path": {"command": ["python", "-m", "server", "ordinals"], "image": OWN_PATH_IMAGE},
    "script": {
        "command": ["sh", "-c", "PYTHONPATH=/servers python -m server ordinals"],
        "env": [{"name": "CUDA_VISIBLE_DEVICES", "value": "0"}],
    },
    "injector-first": {"command": [*SERVER, "is_instrumented"]},
    "injector-last": {"command": [*SERVER, "is_instrumented"]},
}


@pytest.fixture(scope="module", autouse=True)
def _gpu_node(release):
    with gpus.installed():
        build_images()
        release.install(**gpus.VALUES)
        yield


def build_images():
    root = STATE / "servers-layer"
    shutil.copytree(ROOT / "tests/cluster/servers", root / "servers")
    run("gcc", root / "servers/server.c", build() / "libcuda.so.1", "-o", root / "servers/server")
    (root / "injector").mkdir()
    (root / "injector/sitecustomize.py").write_text("import os; os.environ['INSTRUMENTED'] = '1'")
    # Debian's PyPy is the one other Python to be had, and is older than EMA needs.
    stdlib = run("pypy3", "-c", "import sysconfig; print(sysconfig.get_path('stdlib'))").stdout
    shutil.copytree(stdlib.strip(), f"{root}{stdlib.strip()}", ignore_dangling_symlinks=True)
    (root / "usr/bin").mkdir()
    shutil.copy(shutil.which("pypy3"), root / "usr/bin/pypy3")
    images.copy_libraries_of([shutil.which("pypy3")], root)
    images.derive(gpus.ENGINE_IMAGE, IMAGE, root)
    images.derive(IMAGE, OWN_PATH_IMAGE, None, "--env=PYTHONPATH=/servers")


def instrumented(body):
    """As OpenTelemetry's injector does it. Its `sitecustomize` runs no other."""
    body = copy.deepcopy(body)
    env = body["spec"]["containers"][0].setdefault("env", [])
    if not any(entry["name"] == "PYTHONPATH" for entry in env):
        env.append({"name": "PYTHONPATH", "value": ""})
    path = next(entry for entry in env if entry["name"] == "PYTHONPATH")
    path["value"] = ":".join(filter(None, ("/injector", path["value"])))
    return body


def make_pod(kind, is_annotated):
    name, slice_name = (kind, "chat") if is_annotated else (f"stock-{kind}", None)
    body = pod(name, slice_name=slice_name, **({"image": IMAGE} | gpus.limit() | KINDS[kind]))
    body["spec"]["restartPolicy"] = "Never"  # so that it leaves its GPU to the next
    if kind == "injector-last":
        admitted = json.loads(dry_run(body).stdout)
        body["spec"] = admitted["spec"]
    return instrumented(body) if kind.startswith("injector") else body


def report_of(name):
    """What the server printed, with the GPU that the kubelet gave it called `own`."""
    log = eventually(lambda: "}" in (text := kubectl("logs", name)) and text, f"{name}'s log", 300)
    line = next((line for line in log.splitlines() if line.startswith("{")), None)
    assert line, log
    return json.loads(line.replace(json.loads(line)["own"], "own"))


@pytest.mark.long
def test_each_kind_of_image_finds_the_same_gpus_with_the_annotation_as_without():
    apply(memory_slice(), *(make_pod(kind, each) for each in (True, False) for kind in KINDS))
    for kind in KINDS:
        member, stock = report_of(kind), report_of(f"stock-{kind}")
        assert PEER_ACCESS in kubectl("get", "pod", kind, "--output=jsonpath={.spec}")
        if kind != "not-python":
            assert (member.pop("has_ema"), stock.pop("has_ema")) == (True, False), kind
        assert member == stock, kind
        assert member["cuda"] == member.get("nvml", ["own"]) == ["own"], kind
    found = {kind: report_of(kind)["found"] for kind in KINDS if kind.startswith(("inj", "kserve"))}
    assert found == {"kserve": 1, "injector-first": True, "injector-last": True}

    assert "EMA needs Python 3.11, and this is 3." in kubectl("logs", "python-3-9")
    assert "vLLM 0.23.0 is not a release" in wait_for_event("old-vllm", "Unsupported")["message"]
    assert "EMA needs vLLM" in wait_for_event("not-python", "NotAttached")["message"]
