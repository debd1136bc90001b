"""The broker sidecar with real sockets, between a fake API and scripted engines."""

import asyncio
import json
import os
import threading
import time
from contextlib import closing

import pytest
from prometheus_client import CollectorRegistry

from ema_api import schema
from ema_api.names import BINDINGS, SOCKET_FILE
from ema_deviceplugin.broker import NO_SLICE, Route, host_route
from ema_deviceplugin.folders import Folders, Owner
from ema_deviceplugin.sidecar.metrics import MemberMetrics
from ema_deviceplugin.sidecar.node import FIGURES_PACE_S, Node
from ema_deviceplugin.sidecar.report import binding_status
from ema_node.ipc.channel import Channel, Closed
from ema_node.ipc.keys import Key, key_in
from ema_node.ipc.protocol import Inspect, Join, PeerStatus, Status
from ema_node.runtime.broker_client import read_welcome
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.orders import Done
from tests.operator.fake_api import FakeApi

MEMBER_SCHEMA = schema.binding()["properties"]["status"]["properties"]["members"]["items"]


def binding(*names, namespace="team", **spec):
    members = [{"name": name, "uid": f"uid-{name}", "role": "both"} for name in names]
    return {
        "metadata": {"namespace": namespace, "name": "chat-node", "generation": 1},
        "spec": {"slice": "chat", "settings": {"maxExpansion": 3}, "members": members, **spec},
    }


def join(name, *peers, role=Role.BOTH, device=None, later=(), **status):
    status, key = Status(peers=peers, **status), key_in(name, "team")
    return Join(f"id-{name}", name, role, device, status, later_devices=later, key=key)


def peer(name, **fields):
    return PeerStatus(f"id-{name}", name, **fields)


class Site:
    """One node."""

    def __init__(self, root):
        self.root, self.api, self.now = root, FakeApi(), time.time()
        self.node = Node("node", root, host_route, self.api, lambda: self.now)
        self.channels = []

    def allocate(self, device_id, namespace, pod, gpu=None):
        Folders(self.root).renew(device_id)
        Folders(self.root).assign(device_id, Owner(namespace, pod, gpu), [])

    def sync(self):
        asyncio.run(self.node.bindings.replace(self.api.list(BINDINGS)))
        self.node.admit()

    def connect(self, device_id):
        """The connection and its Welcome."""
        folder = os.open(self.root / device_id, os.O_RDONLY)  # a short path, as in a pod
        try:
            channel = Channel.connect(f"/proc/self/fd/{folder}/{SOCKET_FILE}", 30)
        finally:
            os.close(folder)
        self.channels.append(channel)
        return channel, channel.receive()[0]

    def report(self):
        asyncio.run(self.node.report())
        return self.api.all(BINDINGS)[0]["status"]


def tell(channel, message):
    """Return the members that the broker lists once it has read the message."""
    channel.send(message)
    channel.send(Inspect())
    answers = iter(lambda: channel.receive()[0], Done())
    return [(answer.name, answer.device) for answer in answers if isinstance(answer, Join)]


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    thread = threading.Thread(target=site.node.broker.run)
    thread.start()
    site.allocate("member-0", "team", "a", "GPU-a")
    site.api.put(BINDINGS, binding("a"))
    site.sync()
    yield site
    site.node.broker.stop()
    thread.join()
    for channel in site.channels:
        channel.close()


def test_member_gets_its_slices_spec_and_is_known_by_its_folder(site):
    channel, welcome = site.connect("member-0")
    assert json.loads(welcome.spec_json) == {"maxExpansion": 3}
    assert tell(channel, join("somebody-else", device="GPU-b")) == [("a", "GPU-a")]


def test_added_settings_reach_a_member_and_unknown_ones_are_left_out(site):
    site.api.put(BINDINGS, binding("a", addedSettings={"hostMemory": "1Ki", "later": 1}))
    site.sync()
    welcome = site.connect("member-0")[1]
    assert read_welcome(welcome) == SliceSpec(max_expansion=3, host_memory=1024)


def test_engines_of_one_pod_have_names_of_their_own_and_cannot_claim_another_pod(site):
    for name in ("b/1", "b/0", "c/0", "d"):
        tell(site.connect("member-0")[0], join(name))
    keys = {member.name: member.key for _, member in site.node.broker.members("team/chat")}
    assert keys == {
        "a/1": Key("team", "a", 1),
        "a/0": Key("team", "a", 0),
        "a/0#2": Key("team", "a", 0),
        "a": Key("team", "a"),
    }
    assert [each["name"] for each in site.node.overviews()] == [f"team/{name}" for name in keys]
    assert list(site.node.engines()) == [("team", "chat", "a")]


def test_pod_of_the_same_name_in_another_namespace_is_not_the_member(site):
    site.allocate("member-1", "rivals", "a")
    site.sync()
    assert site.connect("member-1")[1].spec_json is None


def test_slices_of_one_name_in_two_namespaces_never_meet(site):
    site.allocate("member-1", "rivals", "x")
    site.api.put(BINDINGS, binding("x", namespace="rivals"))
    site.sync()
    tell(site.connect("member-0")[0], join("a"))
    assert tell(site.connect("member-1")[0], join("x")) == [("x", None)]


def test_pod_that_outlives_its_device_loses_the_broker_and_cannot_reach_the_next_owners(site):
    mounted = os.open(site.root / "member-0", os.O_RDONLY)
    channel, _ = site.connect("member-0")
    site.allocate("member-0", "rivals", "x")
    site.sync()
    with pytest.raises(Closed):
        channel.receive()
    assert os.listdir(mounted) == []
    os.close(mounted)


def test_pod_that_outlives_its_name_cannot_pass_for_its_successor(site):
    site.allocate("member-1", "team", "a")
    site.sync()
    with pytest.raises(FileNotFoundError):
        site.connect("member-0")
    assert site.connect("member-1")[1].spec_json is not None


def test_folder_replaced_just_before_the_bind_gets_no_socket_of_its_last_owner(site, monkeypatch):
    open_endpoint = site.node.broker.open_endpoint

    def replace_then_open(endpoint, mode):
        site.allocate("member-1", "rivals", "x")
        open_endpoint(endpoint, mode)

    site.allocate("member-1", "team", "b")
    monkeypatch.setattr(site.node.broker, "open_endpoint", replace_then_open)
    site.sync()
    assert not (site.root / "member-1" / SOCKET_FILE).exists()


@pytest.mark.parametrize(
    "change", [binding("a", drainingSince="2030-01-01T00:00:00Z"), binding("b")]
)
def test_member_that_is_drained_or_dropped_is_told_to_stop_sharing(site, change):
    site.api.put(BINDINGS, change)
    site.sync()
    assert site.connect("member-0")[1].spec_json is None


def test_spec_from_a_newer_release_leaves_the_last_one_in_force(site):
    site.api.put(BINDINGS, binding("a", settings={"novelty": 1}))
    site.sync()
    assert json.loads(site.connect("member-0")[1].spec_json) == {"maxExpansion": 3}


def test_state_is_written_at_once_and_bytes_only_now_and_then(site):
    with closing(site.connect("member-0")[0]) as channel:
        assert site.report()["members"][0]["reason"] == "NotAttached"
        tell(channel, join("a"))
        assert site.report()["members"][0]["reason"] == "NoPeer"
        tell(channel, Status(lent_bytes=4096))
        assert site.report()["lentBytes"] == 0
        site.now += FIGURES_PACE_S
        assert site.report()["lent"] == "4.0 KiB"
        site.now += 10 * FIGURES_PACE_S
        site.report()
    assert len(site.api.writes) == 3


def test_metrics_carry_the_kubelets_name_for_a_pod(site):
    host = {"host_bytes": 8, "host_used_bytes": 6, "host_problem": "full", "pauses": 2}
    tell(site.connect("member-0")[0], join('forged"} 1', fetched_bytes=5, **host))
    registry = CollectorRegistry()
    registry.register(MemberMetrics(site.node.engines, site.node.reasons))
    labels = {"namespace": "team", "slice": "chat", "pod": "a"}
    assert registry.get_sample_value("ema_fetched_bytes_total", labels) == 5
    names = ("ema_host_bytes", "ema_host_used_bytes", "ema_host_refused", "ema_pauses_total")
    assert [registry.get_sample_value(name, labels) for name in names] == [8, 6, 1, 2]


def status_of(*joins, route=lambda *_: Route(False)):
    status = binding_status(binding("a", "b"), joins, route, 0)
    return status["pairs"], {member["name"]: member for member in status["members"]}


@pytest.mark.parametrize(
    ("joins", "reason", "words"),
    [
        ([join("a", reason="MLA is not supported"), join("b")], "Unsupported", "MLA"),
        ([join("a", not_borrowing="roomy"), join("b", not_borrowing="roomy")], "NoPeer", "roomy"),
        ([join("a", not_borrowing="a hook", self_check="failed")], "Unsupported", "a hook"),
        ([join("a/0"), join("a/1", reason="set-up failed")], "Unsupported", "set-up failed"),
        ([join("a/0"), join("a/1")], "Starting", "introduced"),
        ([join("a", reason="x" * 2000)], "Unsupported", "…"),
        ([join("a", role=Role.LEND), join("b", role=Role.LEND)], "NoPeer", "no other member"),
        ([join("a", reason=f"{NO_SLICE} yet"), join("b")], "Starting", "introduced"),
        (
            [join("a", peer("b", problem="error 101")), join("b", peer("a", problem="error 101"))],
            "NoLink",
            "cannot borrow from b: error 101",
        ),
    ],
)
def test_member_without_a_working_peer_is_given_its_cause(joins, reason, words):
    pairs, members = status_of(*joins)
    assert (pairs, members["a"]["reason"]) == (0, reason)
    assert words in members["a"]["message"]


def test_report_keeps_another_controllers_condition():
    theirs = {"type": "Audited", "status": "True"}
    body = binding("a") | {"status": {"conditions": [theirs]}}
    assert theirs in binding_status(body, [], host_route, 0)["conditions"]


def test_members_on_unlinked_gpus_are_told_so():
    _, members = status_of(join("a"), join("b"), route=lambda *_: "no NVLink")
    assert members["a"]["message"] == "no link to b: no NVLink"


def test_member_with_several_gpus_shows_them_all_and_needs_a_link_for_each():
    def route(*ends):
        return "no NVLink" if "GPU-3" in ends else Route(False)

    a, b = join("a", device="GPU-1", later=("GPU-0",)), join("b", device="GPU-2", later=("GPU-3",))
    member = status_of(a, b, route=route)[1]["a"]
    assert (member["ranks"], member["gpu"], member["gpus"]) == (2, "GPU-1", ["GPU-1", "GPU-0"])
    assert member["reason"] == "NoLink"
    assert set(member) <= set(MEMBER_SCHEMA["properties"])

    registry = CollectorRegistry()
    registry.register(MemberMetrics(lambda: {("team", "chat", "a"): [a]}, dict))
    labels = {"namespace": "team", "slice": "chat", "pod": "a"}
    assert registry.get_sample_value("ema_ranks", labels) == 2


def test_frozen_borrower_that_never_rejoined_is_still_reported_overdue():
    pairs, members = status_of(join("a", peer("b", lent_bytes=1, overdue=True)))
    assert (pairs, members["a"]["overdue"], members["b"]["overdue"]) == (1, False, True)


@pytest.mark.parametrize(("old_name", "name"), [("b", "b"), ("b", "b#2"), ("b/1#2", "b/1")])
def test_new_engine_is_not_blamed_for_its_predecessors_loan(old_name, name):
    old = PeerStatus("id-of-the-last-b", old_name, lent_bytes=1, overdue=True)
    assert not status_of(join("a", old), join(name))[1]["b"]["overdue"]


def test_frozen_rank_is_reported_overdue_though_its_pods_other_rank_has_rejoined():
    lender = join("a", peer("b/1", lent_bytes=1, overdue=True))
    assert status_of(lender, join("b/0"))[1]["b"]["overdue"]


@pytest.mark.parametrize(("first", "second"), [("a/0", "a/1"), ("a", "a#2")])
def test_two_engines_of_one_pod_are_a_pair(first, second):
    pairs, members = status_of(
        join(second, peer(first), device="GPU-1", borrowed_bytes=8),
        join(first, peer(second, lent_bytes=8), device="GPU-0", lent_bytes=8),
    )
    figures = {"peers": 1, "lentBytes": 8, "borrowedBytes": 8, "ranks": 2}
    assert pairs == 1
    assert members["a"].items() >= (figures | {"gpus": ["GPU-0", "GPU-1"]}).items()
    assert "reason" not in members["a"]


def test_each_pair_between_two_pods_ranks_counts():
    names = ("a/0", "a/1", "b/0", "b/1")
    joins = [join(name, *(peer(other) for other in names if other != name)) for name in names]
    pairs, members = status_of(*joins)
    assert (pairs, members["a"]["peers"], members["b"]["peers"]) == (6, 5, 5)


def test_role_of_a_later_release_does_not_stop_the_report():
    body = binding("a", "b")
    body["spec"]["members"][1]["role"] = "later"
    lender = join("a", peer("b", lent_bytes=1, overdue=True))
    assert binding_status(body, [lender], host_route, 0)["members"][1]["overdue"]
