"""A real one-node Kubernetes cluster, for a process that runs under sandbox.sh."""

import json
import os
import secrets
import shutil
from pathlib import Path

from tests.cluster.harness import images
from tests.cluster.harness.shell import KUBECONFIG, LOGS, STATE, Daemon, eventually, run

NODE = "node-1"
# Addresses set aside for documentation. They exist only in the sandbox's network namespace.
NODE_IP, POD_NETWORK = "192.0.2.1", "192.0.2.0/24"
API_IP, SERVICE_NETWORK = "198.51.100.1", "198.51.100.0/24"
ETCD = "http://127.0.0.1:2379"
CERT, KEY, TOKEN = STATE / "api.crt", STATE / "api.key", STATE / "token"
CONTAINERD = "/run/containerd/containerd.sock"
CONTROLLERS = (
    "daemonset,deployment,replicaset,endpointslice,garbagecollector,namespace,"
    "serviceaccount,root-ca-cert-publisher,clusterrole-aggregation"
)

CONTAINERD_CONFIG = f"""
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{images.BASE}"
restrict_oom_score_adj = true
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
base_runtime_spec = "{STATE}/container.json"
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/usr/lib/cni"
conf_dir = "{STATE}/cni"
"""
CNI_CONFIG = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {
            "type": "bridge",
            "bridge": "pods",
            "ipam": {"type": "host-local", "subnet": POD_NETWORK, "routes": [{"dst": "0.0.0.0/0"}]},
        }
    ],
}
KUBELET_CONFIG = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "containerRuntimeEndpoint": f"unix://{CONTAINERD}",
    "volumePluginDir": str(STATE / "volume-plugins"),
    "resolvConf": "",
    "failCgroupV1": False,
    "failSwapOn": False,
    "oomScoreAdj": 0,
    "makeIPTablesUtilChains": False,
    "localStorageCapacityIsolation": False,
    "evictionHard": {"memory.available": "1Mi"},
    "imageGCHighThresholdPercent": 100,
    "nodeStatusUpdateFrequency": "2s",
    "featureGates": {"KubeletCrashLoopBackOffMax": True},  # off by default until 1.35
    "crashLoopBackOff": {"maxContainerRestartPeriod": "2s"},
}


class Cluster:
    """etcd, the control plane, containerd and a kubelet.

    There is no kube-proxy and no DNS. The API server answers on its own Service address
    and calls webhooks at their pods' addresses.
    """

    def __init__(self):
        if "EMA_SANDBOX" not in os.environ:
            raise RuntimeError("start the cluster with `make test-cluster`, which confines it")
        shutil.rmtree(LOGS, ignore_errors=True)
        LOGS.mkdir(parents=True)
        (STATE / "cni").mkdir(parents=True)
        self._make_network()
        self._make_credentials()
        self._start_control_plane()
        self._start_node()

    def start_api_server(self):
        self.api_server.start()
        eventually(lambda: run("kubectl", "get", "--raw", "/readyz"), "the API server")

    def start_kubelet(self):
        self.kubelet.start()
        eventually(lambda: run("kubectl", "get", "--raw", f"/api/v1/nodes/{NODE}/proxy/pods"), NODE)

    def save_pod_logs(self):
        shutil.copytree("/var/log/pods", LOGS / "pods", dirs_exist_ok=True)

    def _make_network(self):
        run("ip", "link", "add", "pods", "up", "type", "bridge")
        # Left to itself a bridge changes its address as pods come and go, which stalls the rest.
        run("ip", "link", "set", "pods", "address", "02:00:00:00:00:01")
        run("ip", "address", "add", f"{NODE_IP}/24", "dev", "pods")
        run("ip", "address", "add", API_IP, "dev", "lo")

    def _make_credentials(self):
        self_signed(CERT, KEY, f"IP:{API_IP}")
        TOKEN.write_text(token := secrets.token_hex())
        (STATE / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        server = {"server": f"https://{API_IP}", "certificate-authority": str(CERT)}
        kubeconfig = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        }
        _write_json(KUBECONFIG, kubeconfig).chmod(0o600)

    def _start_control_plane(self):
        self.etcd = Daemon("etcd", f"--data-dir={STATE}/etcd", "--log-level=warn")
        self.etcd.start()
        self.api_server = Daemon(
            "kube-apiserver",
            f"--etcd-servers={ETCD}",
            f"--advertise-address={NODE_IP}",
            "--secure-port=443",
            f"--service-cluster-ip-range={SERVICE_NETWORK}",
            f"--tls-cert-file={CERT}",
            f"--tls-private-key-file={KEY}",
            f"--token-auth-file={STATE}/tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={KEY}",
            f"--service-account-signing-key-file={KEY}",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--enable-aggregator-routing",
            "--allow-privileged",
            "--kubelet-preferred-address-types=InternalIP",
        )
        self.start_api_server()
        common = (f"--kubeconfig={KUBECONFIG}", "--leader-elect=false", "--secure-port=0")
        self.controllers = Daemon(
            "kube-controller-manager",
            *common,
            f"--root-ca-file={CERT}",
            f"--controllers={CONTROLLERS}",
        )
        self.scheduler = Daemon("kube-scheduler", *common)
        self.controllers.start()
        self.scheduler.start()

    def _start_node(self):
        (STATE / "containerd.toml").write_text(CONTAINERD_CONFIG)
        container = json.loads(run("ctr", "oci", "spec").stdout)
        container["mounts"] += images.shared_mounts()
        del container["process"]["rlimits"]
        _write_json(STATE / "container.json", container)
        _write_json(STATE / "cni/pods.conflist", CNI_CONFIG)
        self.containerd = Daemon("containerd", f"--config={STATE}/containerd.toml")
        self.containerd.start()
        eventually(Path(CONTAINERD).exists, "containerd")
        images.build_and_load()
        self.kubelet = Daemon(
            "kubelet",
            f"--config={_write_json(STATE / 'kubelet.json', KUBELET_CONFIG)}",
            f"--kubeconfig={KUBECONFIG}",
            f"--hostname-override={NODE}",
            f"--node-ip={NODE_IP}",
            "--v=2",
        )
        self.start_kubelet()
        eventually(
            lambda: run("kubectl", "wait", "--for=condition=Ready", f"node/{NODE}"), "the node"
        )
        # Its controller is off, since it would evict pods while a test has the kubelet down.
        run("kubectl", "taint", "node", NODE, "node.kubernetes.io/not-ready-")


def self_signed(cert, key, name):
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-subj", "/CN=test"),
        *("-addext", f"subjectAltName={name}", "-keyout", key, "-out", cert),
    )


def _write_json(path, content):
    path.write_text(json.dumps(content))
    return path
