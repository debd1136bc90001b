"""What only a later release would send costs no connection."""

import json
import socket
from contextlib import closing

from ema_node.ipc import wire
from ema_node.ipc.channel import Channel, close_all, new_socket
from ema_node.ipc.protocol import Hello, Introduce, Join, Status, Welcome
from ema_node.spec.memory_slice import Role
from ema_node.spec.messages import Ask, Grant, Offer
from tests.conftest import eventually

NEWS = json.dumps({"version": wire.VERSION, "type": "Later", "body": {"news": 1}}).encode()


def expect(kind, channel):
    while not isinstance((received := channel.receive())[0], kind):
        close_all(received[1])
    return received


def test_a_broker_and_a_peer_read_on_after_an_unknown_message(broker, join):
    join("lender")
    to_broker = new_socket()
    to_broker.connect(str(broker.socket))
    with closing(Channel(to_broker, 60)) as channel:
        to_broker.send(NEWS)
        channel.send(Join("later", "later", Role.BORROW, None, Status()))
        _, (fd,) = expect(Introduce, channel)
        to_peer = socket.socket(fileno=fd)
        with closing(Channel(to_peer, 60)) as link:
            to_peer.send(NEWS)
            link.send(Hello())
            _, fds = expect(Hello, link)
            expect(Offer, link)
            to_peer.send(NEWS)
            link.send(Ask(2))
            assert len(expect(Grant, link)[0].slabs) == 2
            close_all(fds)


def test_an_engine_reads_on_after_an_unknown_message_from_its_broker(socket_path, join):
    cache = join("engine")
    with new_socket() as listener:
        listener.bind(str(socket_path))
        listener.listen()
        to_engine, _ = listener.accept()
    with closing(Channel(to_engine, 60)) as channel:
        expect(Join, channel)
        to_engine.send(NEWS)
        channel.send(Welcome(None, "it is closed today"))
        eventually(lambda: expect(Status, channel)[0].reason == "it is closed today")
    assert cache.usage().peers == ()
