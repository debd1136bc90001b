"""EMA beside a second operator that is built on kopf."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cluster.harness.kubectl import (
    SYSTEM,
    apply,
    component,
    get,
    kubectl,
    memory_slice,
    pod,
    wait_for_slice,
)
from tests.cluster.harness.shell import KUBECONFIG, eventually

pytestmark = [pytest.mark.usefixtures("ema"), pytest.mark.long]

KINDS = "pods,memoryslices,memoryslicebindings"
FINALIZER = "kopf.zalando.org/KopfFinalizerMarker"


@contextmanager
def other_operator(record):
    command = [sys.executable, Path(__file__).with_name("other_operator.py"), record]
    with subprocess.Popen(command, env={"KUBECONFIG": str(KUBECONFIG)}) as process:
        try:
            yield
        finally:
            process.kill()


def finalizers():
    return [body["metadata"].get("finalizers") for body in get(KINDS)]


def test_its_finalizers_on_pods_slices_and_bindings_last_until_it_removes_them(tmp_path):
    apply(memory_slice(), pod("a"))
    wait_for_slice(nodes=1)
    record = tmp_path / "deleted"
    try:
        with other_operator(record):
            eventually(lambda: finalizers() == [[FINALIZER]] * 3, "its finalizers")

        # With nobody to put them back, EMA rewrites, drains and deletes the binding.
        apply(memory_slice(maxExpansion=3))
        wait_for_slice(observedGeneration=2)
        kubectl("delete", "memoryslice/chat", "pod/a", "--wait=false")
        eventually(
            lambda: all("deletionTimestamp" in body["metadata"] for body in get(KINDS)), "the drain"
        )
        assert finalizers() == [[FINALIZER]] * 3
        for name in ("operator", "node"):
            assert "Forbidden" not in kubectl(
                "logs", "-n", SYSTEM, component(name)["metadata"]["name"]
            )
    finally:
        with other_operator(record):
            kubectl("delete", KINDS, "--all", "--timeout=120s")
    assert set(record.read_text().split()) == {"Pod", "MemorySlice", "MemorySliceBinding"}
