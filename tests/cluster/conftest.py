import pytest

from tests.cluster.harness.cluster import Cluster
from tests.cluster.harness.kubectl import ALLOWED, Release, kubectl
from tests.cluster.harness.shell import LOGS


@pytest.fixture(scope="session")
def cluster():
    """It ends with the sandbox."""
    return Cluster()


@pytest.fixture(scope="session")
def release(cluster):
    return Release()


@pytest.fixture
def ema(release):
    """The chart with the host back end."""
    release.install()


@pytest.fixture(autouse=True)
def _leave_no_workloads(request, cluster):
    failures = request.session.testsfailed
    yield
    if request.session.testsfailed > failures:
        state = kubectl("get", "ema,pods,events", "--all-namespaces", "-o", "yaml", check=False)
        (LOGS / f"{request.node.originalname}.yaml").write_text(state)
        cluster.save_pod_logs()
    for namespace in ALLOWED:
        for kinds in ("deployments,replicasets", "pods", "memoryslices,memoryslicebindings"):
            kubectl("delete", kinds, "--all", "--now", "--namespace", namespace, check=False)
        kubectl("delete", "--raw", f"/api/v1/namespaces/{namespace}/events")
