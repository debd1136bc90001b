"""An agent with no pool and no engine lends any memory that comes in slabs."""

from ema_node.member.agent import Agent
from ema_node.spec.links import Link
from ema_node.spec.memory_slice import Role
from ema_node.spec.messages import Ask, Grant, Offer, Recall, Release
from ema_node.spec.orders import Done, Order
from ema_node.spec.sizing import plan_geometry
from tests.peers.plain_lender import IdleSlabs
from tests.slices.scenes import SPEC

PEER = 1


def four_slabs():
    shape = {"num_layers": 1, "page_bytes": 1, "own_blocks": 18, "granularity": 1}
    return IdleSlabs(plan_geometry(SPEC, Role.LEND, Link(1e9), **shape))


class Outbox(list):
    def send(self, peer, message):
        self.append(message)

    def order(self, order):
        self.append(order)


def test_an_agent_offers_grants_and_recalls_what_its_owner_can_spare():
    slabs, sent = four_slabs(), Outbox()
    agent = Agent(SPEC, Role.LEND, slabs, sent, clock=lambda: 0.0)
    agent.add_peer(PEER, Role.BORROW, switched=False)
    slabs.num_wanted = 1
    agent.tick()
    assert sent.pop() == Offer(contribution_bytes=16, slice_slabs=4, spare_slabs=3)

    agent.receive(PEER, Ask(4))
    assert sent == [Order(1, zero=(3, 2, 1))]
    agent.order_done(0, Done(1))
    assert sent.pop() == Grant((3, 2, 1))

    slabs.num_wanted = 3
    agent.tick()
    assert Recall(keep_slabs=1) in sent
    agent.receive(PEER, Release((1, 2)))
    assert (sent.pop(), slabs.free) == (Order(2, zero=(1, 2)), [0])
    agent.order_done(0, Done(2))
    assert (slabs.free, agent.lender.num_out) == ([0, 1, 2], 1)
