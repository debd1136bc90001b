"""Real memory sides, with the test in the place of the scheduler side."""

import os
import select
import socket
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count

import numpy as np
import torch

from ema_node.blocks import places
from ema_node.blocks.places import Runs
from ema_node.blocks.plan import Move, Plan
from ema_node.ipc import parcels
from ema_node.ipc.channel import Channel, close_all, socket_pair
from ema_node.ipc.protocol import Attach, Attached, Detached, Stalled
from ema_node.slices.links import Link
from ema_node.slices.orders import Copy, Detach, Pin
from ema_node.slices.sizing import plan_geometry
from ema_node.slices.spec import Role, SliceSpec
from ema_node.streaming.cache_memory import CacheMemory
from ema_node.streaming.side import MemorySide

LAYERS, PAGE, OWN, PRIVATE, LEVEL = 8, 4096, 20, 2, 1
SPEC = SliceSpec(slab_blocks=2, layer_group_size=2)


def new_memory(backend, page_bytes=PAGE, own_blocks=OWN, spec=SPEC, one_level=True):
    shape = {"num_layers": LAYERS, "page_bytes": page_bytes, "own_blocks": own_blocks}
    geometry = plan_geometry(spec, Role.BOTH, Link(1e9), **shape, granularity=backend.granularity)
    cuts = geometry.window_cuts[-1:] if one_level else geometry.window_cuts
    with backend.current():
        return CacheMemory(backend, replace(geometry, window_cuts=cuts))


class Side:
    """`blocks` are its own, and `window` is what a step that streams sees."""

    def __init__(self, kit, number):
        self._kit, self.number = kit, number
        backend = kit.open(number)
        memory = new_memory(backend)
        ours, theirs = socket_pair()
        self._orders = Channel(ours, timeout_s=30)
        self._side = MemorySide(backend, memory, Channel(theirs))
        self.ready, (mapping, parcel) = self._orders.receive()
        self._mapping = Channel(socket.socket(fileno=mapping), timeout_s=30)
        self.fds = [os.dup(x) for x in parcels.unwrap(parcel, len(self.ready.export.piece_bytes))]
        os.close(parcel)
        self.streamer = self._side.streamer
        self.blocks, self.window = memory.blocks(0), memory.blocks(LEVEL)
        self._order_numbers = count(1)
        self.is_open = True

    def start_attaching(self, lender, switched=True):
        """Return the reading end of the tether."""
        tether, theirs = os.pipe()
        fds = [theirs, parcels.wrap(lender.fds)]
        self._mapping.send_descriptors(Attach(lender.number, switched, lender.ready.export), fds)
        close_all(fds)
        return tether

    def borrow_from(self, lender, switched=True):
        tether = self.start_attaching(lender, switched)
        answer, _ = self._mapping.receive()
        assert isinstance(answer, Attached), answer
        self.link = answer.link
        return tether

    def detach(self, lender, after):
        self._mapping.send(Detach(lender.number, after))
        assert self._mapping.receive()[0] == Detached(lender.number)

    def pin(self, num_chunks, **options):
        self._mapping.send(Pin(num_chunks, **options))
        return self._mapping.receive()[0]

    def order(self, order):
        """Return the peers that failed their check."""
        self._orders.send(replace(order, number=(number := next(self._order_numbers))))
        while isinstance(done := self._orders.receive()[0], Stalled):
            pass
        assert (done.number, done.problem) == (number, None)
        return done.bad_peers

    def launch(self, kernel):
        self._kit.launch(self.number, kernel)

    def finish(self):
        self._kit.finish(self.number)

    def fill(self, block, mark):
        """Write every layer of an own block, now."""
        self.launch(lambda: self.blocks[:, block].copy_(marked(mark)))
        self.finish()

    def read(self, block):
        """An own block as it is now, with no wait for queued work."""
        return self.blocks[:, block].cpu().clone()

    def step(self, plan, kernel=lambda layer, blocks: None, num_hooked=LAYERS):
        blocks = self.window if plan.streams else self.blocks
        with self.streamer.step(plan):
            for layer in range(LAYERS):
                if plan.streams and layer < num_hooked:
                    self.streamer.before_layer(layer)
                elif plan.streams and layer == num_hooked:
                    self.streamer.before_remaining_layers(layer)
                self.launch(lambda layer=layer: kernel(layer, blocks[layer]))

    def stall_sample(self):
        while not isinstance(message := self._orders.receive()[0], Stalled):
            pass
        return message.seconds

    def close(self):
        if self.is_open:
            self.is_open = False
            self._side.close()
            self._orders.close()
            self._mapping.close()
            close_all(self.fds)


@contextmanager
def sides(kit, count=2):
    with ExitStack() as stack:
        made = [Side(kit, number) for number in range(count)]
        for side in reversed(made):
            stack.callback(side.close)
        yield made


def marked(mark):
    """A block whose every layer is different."""
    return (mark * 8 + torch.arange(LAYERS, dtype=torch.int8))[:, None].expand(LAYERS, PAGE)


def place(side, block):
    """A block of the borrower (side 0), or of a lender as the borrower sees it."""
    return places.place(side.number, 0, (block - PRIVATE * bool(side.number)) * PAGE)


def on_host(chunk):
    """A chunk of so small a cache is one block."""
    return places.place(places.HOST, chunk)


def saving(*copies):
    return tuple(Copy(source, target, PAGE) for source, target in copies)


def in_window(block):
    return places.place(places.OWN, LEVEL, block * PAGE)


def runs(*copies):
    """Each copy is a source and a target place."""
    return Runs(*np.array([(source, target, PAGE) for source, target in copies]).T)


def moving(*copies):
    return (Move(copies=runs(*copies)),)


def streaming(step, homes, written=(), **options):
    """A plan that reads every streamed block in `homes`, which gives their places."""
    copies = {block: (home, in_window(block)) for block, home in homes.items()}
    write_backs = runs(*(copies[block] for block in written)).reversed() if written else None
    fetches = runs(*copies.values())
    return Plan(step, fetches=fetches, write_backs=write_backs, level=LEVEL, **options)


def is_untethered(tether):
    return bool(select.select([tether], [], [], 0)[0])
