import asyncio

import pytest

from ema_api.mirror import Mirror


def body(uid, version):
    return {"metadata": {"uid": uid, "resourceVersion": str(version)}}


@pytest.fixture
def mirror():
    return Mirror(lambda found: "@".join(found["metadata"].values()), lambda *_: None)


def relist(mirror, *bodies, meanwhile=lambda: None):
    async def listing():
        meanwhile()
        for item in bodies:
            yield item

    asyncio.run(mirror.replace(listing()))


def test_listing_removes_what_the_watch_never_saw_deleted(mirror):
    mirror.observe(body("a", 1))
    relist(mirror, body("b", 2))
    assert mirror.items() == ["b@2"]


def test_listing_does_not_undo_what_happened_while_it_ran(mirror):
    def meanwhile():
        mirror.observe(body("deleted", 3), deleted=True)
        mirror.observe(body("created", 4))
        mirror.observe(body("changed", 5))

    relist(mirror, body("deleted", 1), body("changed", 2), meanwhile=meanwhile)
    assert mirror.items() == ["created@4", "changed@5"]


def test_listing_that_breaks_off_removes_nothing(mirror):
    mirror.observe(body("a", 1))
    with pytest.raises(ZeroDivisionError):
        relist(mirror, meanwhile=lambda: 1 / 0)
    assert mirror.items() == ["a@1"]


def test_late_event_does_not_undo_our_own_write(mirror):
    mirror.observe(body("a", 1))
    mirror.refresh(body("a", 10))
    mirror.observe(body("a", 9))
    assert mirror.items() == ["a@10"]


def test_answer_to_a_write_does_not_bring_a_deleted_object_back(mirror):
    mirror.observe(body("a", 3), deleted=True)
    mirror.refresh(body("a", 2))
    assert mirror.items() == []


def test_listing_after_a_restore_of_etcd_wins_with_older_versions(mirror):
    mirror.observe(body("a", 10))
    relist(mirror, body("a", 4))
    assert mirror.items() == ["a@4"]
