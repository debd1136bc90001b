"""Two memory sides, one of which maps the other's memory and checks a slab. Prints what happened.

It takes the kind of memory, `host` or `cuda`.
"""

import json
import os
import socket
import sys

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.ipc.protocol import Attach
from ema_node.memory import HostBackend
from ema_node.memory.cuda.backend import CudaBackend
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.orders import Done, Order, PeerSlab
from ema_node.streaming.side import MemorySide, allocate_cache
from tests.cuda.standin.backend import StandInBackend

LENDER, SLAB = 1, 0


class Side:
    def __init__(self, backend, role):
        shape = {"num_layers": 4, "page_bytes": backend.granularity, "own_blocks": 12}
        memory = allocate_cache(backend, SliceSpec(slab_blocks=2), role, **shape)
        ours, theirs = socket_pair()
        self.orders = Channel(ours, 60)
        self.side = MemorySide(backend, memory, Channel(theirs))
        self.ready, (mapping, *self.parcels) = self.orders.receive()
        self.mapping = Channel(socket.socket(fileno=mapping), 60)

    def carry_out(self, **work):
        self.orders.send(Order(**work))
        while not isinstance(done := self.orders.receive()[0], Done):
            pass
        assert done.problem is None, done.problem
        return done


def main(kind):
    backends = [HostBackend(), HostBackend()]
    if kind == "cuda":
        # The stand-in has no default stream, so its back end makes one to take that place.
        assert CudaBackend(0).compute_stream().address == 0
        backends = [StandInBackend(0), StandInBackend(1)]
    lender, borrower = map(Side, backends, (Role.LEND, Role.BORROW))
    _, tether = os.pipe()
    attach = Attach(LENDER, False, lender.ready.export)
    borrower.mapping.send_descriptors(attach, [tether, *lender.parcels])
    answer, _ = borrower.mapping.receive()

    def sees_stamp():
        return not borrower.carry_out(check=(PeerSlab(LENDER, SLAB),)).bad_peers

    lender.carry_out(stamp=(SLAB,))
    seen = [sees_stamp()]
    lender.carry_out(stamp=(SLAB,))
    lender.carry_out(zero=(SLAB,))
    seen.append(sees_stamp())
    borrower.side.close()
    lender.side.close()
    print(json.dumps([type(answer).__name__, *seen, "torch" in sys.modules]))


if __name__ == "__main__":
    main(sys.argv[1])
