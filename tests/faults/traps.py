"""Makes a light engine, or one of its ranks, fail at a chosen point. Each runs in that process."""

import os
import signal
from functools import partial
from itertools import count

from ema_node.borrow.recalls import Recalls
from ema_node.lend.lender import Lender
from ema_node.memory.backend import BackendError
from ema_node.memory.host import HostBackend
from ema_node.memory.host_streams import HostCopies
from ema_node.spec.places import HOST, PEER_SHIFT
from ema_node.streaming.addresses import Addresses
from ema_node.streaming.order_runner import OrderRunner

ON_THE_SCHEDULER_SIDE = ("recalled", "recalling")
ON_THE_HOST = {"saving": "targets", "restoring": "sources"}  # the end of a copy that is there


def arm(_, point, signal_number, target):
    def send():
        if target:
            os.kill(target, signal_number)
        else:
            signal.raise_signal(signal_number)

    if point in ON_THE_HOST:
        _interrupt_a_copy(ON_THE_HOST[point], send)
        return
    owner, name, applies = {
        "mid-copy": (HostCopies, "_copy", lambda _, layers: layers.start > 0),
        "zeroing": (OrderRunner, "_carry_out", lambda _, order: order.zero),
        "recalled": (Recalls, "_release", lambda _, source, *__: source.recalls),
        "recalling": (Lender, "on_release", lambda _, account, __: account.recalls),
    }[point]
    stock = getattr(owner, name)

    def ambush(*arguments):
        if getattr(owner, name) is ambush and applies(*arguments):
            setattr(owner, name, stock)
            send()
        return stock(*arguments)

    setattr(owner, name, ambush)


def refuse_pins(_, after):
    stock, calls = HostBackend.pin, count()

    def pin(backend, num_bytes):
        if next(calls) >= after:
            raise BackendError("the harness refuses to pin more")
        return stock(backend, num_bytes)

    HostBackend.pin = pin


def _interrupt_a_copy(end, send):
    """When it has copied half of its layers."""
    stock = Addresses.moves

    def in_halves(enqueue, stream, layers):
        enqueue(stream, layers[: len(layers) // 2])
        stream.queue.append((lambda _: send(), None))
        enqueue(stream, layers[len(layers) // 2 :])

    def moves(addresses, runs):
        prepared = stock(addresses, runs)
        if Addresses.moves is moves and (getattr(runs, end) >> PEER_SHIFT == HOST).any():
            Addresses.moves = stock
            prepared[0].enqueue = partial(in_halves, prepared[0].enqueue)
        return prepared

    Addresses.moves = moves
