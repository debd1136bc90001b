"""Every member has a name of its own, which it keeps."""

import pytest

from ema_node.ipc.keys import Key, free_name, key_in
from tests.conftest import LocalBroker, eventually
from tests.peers.caches import overload


@pytest.mark.parametrize(
    ("key", "wanted", "taken", "name"),
    [
        (Key("team", "chat"), "chat", [], "chat"),
        (Key("team", "chat", 0), "chat/0", ["chat", "chat/1"], "chat/0"),
        (Key("team", "chat"), "chat", ["chat", "chat#2"], "chat#3"),
        (Key("team", "chat", 1), "chat/1#3", [], "chat/1#3"),
        (Key("team", "chat"), "chat#2", ["chat", "chat#2"], "chat#3"),
        (Key("team", "chat"), "other#2", [], "chat"),
    ],
)
def test_a_name_is_free_and_tells_the_key(key, wanted, taken, name):
    assert free_name(key, wanted, taken) == name
    assert key_in(name, "team") == key


def test_engines_of_one_name_share_and_keep_their_names_when_the_broker_restarts(socket_path, join):
    with LocalBroker(socket_path) as broker:
        first = join("twin")
        eventually(lambda: broker.member("twin"))
        second = join("twin")
        eventually(lambda: (first.usage().peers, second.usage().peers) == (("twin#2",), ("twin",)))
        overload(second)
        eventually(lambda: broker.status("twin").lent_bytes)
        member_id = broker.member("twin#2").id
    first.close()
    with LocalBroker(socket_path) as broker:
        assert eventually(lambda: broker.member("twin#2")).id == member_id
