"""The README's steps, with real vLLM servers that have no EMA of their own."""

from tests.cluster.harness.kubectl import (
    IMAGE,
    get,
    helm_install,
    is_ready,
    kubectl,
    ready_pods,
    wait_for_slice,
)
from tests.cluster.harness.servers import (
    metric,
    reclaim,
    under_load,
    unshared_answers,
    wait_until_borrowing,
)
from tests.cluster.harness.shell import eventually, run

VALUES = {"backend": "host", "image": IMAGE}


def test_install_share_upgrade_and_remove_with_no_wrong_or_failed_request(release):
    release.purge()
    try:
        helm_install(values=VALUES)
        kubectl("apply", "-f", "examples/memoryslice.yaml", "-f", "examples/vllm-cpu.yaml")
        first, second = ready_pods("app=vllm-cpu", 2, timeout_s=600)
        kubectl("wait", "--for=condition=Ready", "memoryslice/chat", "--timeout=120s")
        assert "maxExpansion" in kubectl("explain", "memoryslice.spec")
        name = first["metadata"]["name"]
        where = kubectl("exec", name, "--", "python", "-c", "import ema_node; print(ema_node)")
        assert "/opt/ema-library/" in where

        expected = unshared_answers(first)
        assert metric("ema_fetched_bytes_total", first) == 0

        with under_load(first, expected):
            eventually(lambda: "MiB" in kubectl("get", "memoryslices"), "a loan in the columns")
            row = kubectl("get", "memoryslices", "--no-headers").split()
            assert row[:5] == ["chat", "True", "2", "2", "1"]
            eventually(lambda: metric("ema_fetched_bytes_total", first), "the loan to be used")
            reclaim(first, second, expected)

            certificate = get("secret", "ema-webhook")["data"]
            resources = {"resources": {"requests": {"cpu": "30m"}}}
            upgrade = dict.fromkeys(("operator", "webhook", "node"), resources)
            helm_install(values=VALUES | upgrade)
            assert get("secret", "ema-webhook")["data"] == certificate

            wait_until_borrowing(first)
            kubectl("delete", "pod", second["metadata"]["name"], "--now")
            ready_pods("app=vllm-cpu", 2, timeout_s=600)
            wait_for_slice(members=2, pairs=1)

            wait_until_borrowing(first)
            kubectl("delete", "memoryslice", "chat")
            eventually(lambda: not get("memoryslicebindings"), "the drain")
            run("helm", "uninstall", "ema", "--wait")

        survivor = get("pod", name)
        assert is_ready(survivor)
        assert survivor["status"]["containerStatuses"][0]["restartCount"] == 0
        ours = ("all,secrets,clusterroles", "--selector=app.kubernetes.io/name=ema")
        eventually(lambda: not get(*ours), "the last of EMA's pods to end")
        kubectl("delete", "-f", "crds/")
        assert get("crds") == []
    finally:
        release.purge()
