import pytest

from ema_api.client import ApiError
from ema_api.names import BINDINGS, MEMBER_LABEL, PODS, SKIPPED_ANNOTATION, SLICES
from ema_api.schema import MAX_NOT_SHARING
from ema_operator import reconciler
from ema_operator.bindings import DRAIN_PATIENCE_S, binding_name
from ema_operator.progress import GRACE_S


def test_each_node_gets_one_binding_of_its_scheduled_unfinished_members(world):
    world.add_slice(maxExpansion=3)
    for name, node in [("b", "node-1"), ("a", "node-1"), ("c", "node-2"), ("waiting", None)]:
        world.add_pod(name, node)
    world.add_pod("done", phase="Failed")
    world.add_pod("stranger", namespace="other")
    world.settle()
    assert (world.members("node-1"), world.members("node-2")) == (["a", "b"], ["c"])
    assert world.binding()["spec"]["settings"] == {"maxExpansion": 3}
    assert (world.status["members"], world.status["nodes"]) == (4, 2)


def test_pods_may_come_before_their_slice(world):
    world.add_pod("a")
    world.settle()
    assert (world.binding(), world.api.events()) == (None, [])
    world.now += GRACE_S
    world.settle()
    assert world.api.events() == [("a", "SliceNotFound")]
    world.add_slice()
    world.settle()
    assert world.members() == ["a"]


def test_status_sums_the_nodes(paired):
    paired.add_pod("c", "node-2")
    paired.add_pod("d", "node-2")
    paired.settle()
    paired.report("node-2", lent=2**19)
    paired.settle()
    status = paired.status
    assert (status["sharing"], status["pairs"], status["lent"]) == (4, 2, "1.5 MiB")
    assert paired.condition("Ready") == ("True", "Sharing")
    assert paired.api.events() == [("chat", "Ready")]


def test_nothing_is_written_while_nothing_changes_even_after_a_restart(paired):
    paired.add_pod("missed", annotations={"ema.io/slice": "chat"})
    paired.settle()
    paired.api.writes.clear()
    paired.now += 3600
    paired.settle()
    paired.restart_operator()
    paired.settle()
    assert paired.api.writes == []


def test_host_memory_reaches_the_bindings_where_the_first_releases_broker_does_not_look(paired):
    paired.add_slice(prefetch="OnDemand", hostMemory=0)
    paired.settle()
    spec = paired.binding()["spec"]
    assert (spec["settings"], spec["addedSettings"]) == (
        {"prefetch": "OnDemand"},
        {"hostMemory": 0},
    )
    paired.add_slice(prefetch="OnDemand")
    paired.settle()
    assert "addedSettings" not in paired.binding()["spec"]


def test_changed_spec_reaches_the_bindings_and_is_acknowledged(paired):
    paired.add_slice(prefetch="OnDemand")
    paired.settle()
    assert paired.binding()["spec"]["settings"] == {"prefetch": "OnDemand"}
    assert {entry["observedGeneration"] for entry in paired.status["conditions"]} == {2}
    assert ("chat", "SpecChanged") in paired.api.events()


def test_binding_goes_with_its_last_member_though_no_watch_said_so(paired):
    for name in "ab":
        paired.api.remove(PODS, "team", name)
    paired.settle()
    assert paired.binding() is None
    assert paired.condition("Ready") == ("False", "NoMembers")


def test_slice_outside_the_allowed_namespaces_binds_nothing(world):
    world.add_slice("guests")
    world.add_pod("a", namespace="guests")
    world.settle()
    assert world.api.all(BINDINGS) == []
    assert world.condition("Ready") == ("False", "NamespaceNotAllowed")


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({"annotations": {"ema.io/slice": "chat"}}, "could not call the webhook"),
        (
            {"labels": {MEMBER_LABEL: "chat"}, "annotations": {SKIPPED_ANNOTATION: "two GPUs"}},
            "two GPUs",
        ),
    ],
)
def test_uninjected_pod_is_no_member_and_gets_one_event(paired, metadata, cause):
    paired.add_pod("c", **metadata)
    paired.settle()
    assert paired.members() == ["a", "b"]
    assert cause in paired.status["notSharing"][0]["message"]
    assert paired.api.events().count(("c", "NotInjected")) == 1
    assert paired.condition("Degraded") == ("True", "NotInjected")


def test_ready_pod_that_never_attaches_turns_from_starting_into_a_fault(world):
    world.add_slice()
    world.add_pod("a")
    world.add_pod("b", "node-2")
    world.settle()
    world.report(pairs=0, a={"reason": "NotAttached"})
    world.settle()
    assert (world.condition("Degraded"), world.api.events()) == (("False", "NoFault"), [])
    world.now += GRACE_S
    world.settle()
    assert world.api.events() == [("a", "NotAttached"), ("b", "NoBroker")]


def test_status_and_events_stay_bounded_when_many_pods_fail(world):
    world.add_slice()
    for number in range(100):
        world.add_pod(f"pod-{number}", annotations={"ema.io/slice": "chat"})
    world.step()
    assert len(world.status["notSharing"]) == MAX_NOT_SHARING
    assert len(world.api.events()) == reconciler.MAX_WARNINGS_PER_PASS


def test_overdue_borrower_is_evicted_and_its_lender_is_not(paired):
    paired.report(b={"overdue": True})
    paired.settle()
    assert paired.pods() == ["a"]
    assert ("chat", "BorrowerEvicted") in paired.api.events()


def test_overdue_borrower_stays_if_the_slice_says_wait(paired):
    paired.report(b={"overdue": True})
    paired.add_slice(reclaim={"onTimeout": "Wait"})
    paired.settle()
    assert paired.pods() == ["a", "b"]


@pytest.mark.parametrize(
    ("settings", "pods"),
    [({"later": 1, "layout": "Later"}, ["a"]), ({"reclaim": {"onTimeout": "Later"}}, ["a", "b"])],
)
def test_settings_of_a_later_release_stop_no_pass_and_an_unknown_policy_evicts_nobody(
    paired, settings, pods
):
    paired.add_slice(**settings)
    paired.settle()
    paired.report(b={"overdue": True})
    paired.settle()
    assert paired.pods() == pods
    paired.api.remove(SLICES, "team", "chat")
    paired.settle()
    paired.report(pairs=0)
    paired.settle()
    assert paired.binding() is None


def test_successor_with_an_overdue_borrowers_name_is_not_evicted(paired):
    paired.report(b={"overdue": True})
    paired.api.remove(PODS, "team", "b")
    paired.add_pod("b")
    paired.settle()
    assert paired.pods() == ["a", "b"]


def test_broker_cannot_have_a_pod_of_another_node_evicted(paired):
    uid = paired.add_pod("far", "node-2")
    paired.report(extra=[{"name": "far", "uid": uid, "overdue": True}])
    paired.settle()
    assert "far" in paired.pods()


def test_deleted_slice_keeps_its_binding_until_the_loans_are_back(paired):
    paired.api.remove(SLICES, "team", "chat")
    paired.settle()
    assert "drainingSince" in paired.binding()["spec"]
    paired.report(pairs=0, lent=4096)
    paired.settle()
    assert paired.binding() is not None
    paired.report(pairs=0)
    paired.settle()
    assert (paired.binding(), paired.pods()) == (None, ["a", "b"])


def test_borrower_that_holds_up_a_drain_is_evicted(paired):
    paired.api.remove(SLICES, "team", "chat")
    paired.settle()
    paired.report(lent=4096, b={"overdue": True})
    paired.settle()
    assert paired.pods() == ["a"]


def test_drain_ends_even_if_the_broker_never_reports(paired):
    paired.api.remove(SLICES, "team", "chat")
    paired.settle()
    paired.now += 31 + DRAIN_PATIENCE_S
    paired.settle()
    assert paired.binding() is None


def test_slice_made_again_during_its_drain_takes_the_binding_back(paired):
    paired.api.remove(SLICES, "team", "chat")
    paired.settle()
    paired.add_slice()
    paired.settle()
    assert "drainingSince" not in paired.binding()["spec"]
    owners = {owner["uid"] for owner in paired.binding()["metadata"]["ownerReferences"]}
    assert owners == {"installation", paired.api.all(SLICES)[0]["metadata"]["uid"]}


def test_refused_event_fails_no_pass_and_is_tried_again(paired, monkeypatch):
    async def over_quota(*_):
        raise ApiError("exceeded quota", 403)

    paired.add_pod("missed", annotations={"ema.io/slice": "chat"})
    with monkeypatch.context() as patch:
        patch.setattr(paired.api, "create", over_quota)
        paired.settle()
    paired.step()
    assert ("missed", "NotInjected") in paired.api.events()


def test_one_failed_write_holds_up_no_other(world):
    world.add_slice()
    world.add_pod("a", "node-1")
    world.add_pod("b", "node-2")
    world.api.refused.add(binding_name("chat", "node-1"))
    with pytest.raises(ApiError):
        world.step()
    assert world.members("node-2") == ["b"]
