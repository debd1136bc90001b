"""A borrower in a process of its own, which queues write-backs behind seconds of other work.

It then prints the time at which that work will have ended, and waits to be killed.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial

import torch

from ema_lab.conformance.attention import LENGTH, SEQUENCES, Engine
from ema_lab.conformance.caches import forward
from ema_lab.conformance.kit import KITS
from ema_lab.conformance.suite import expect


def main(kit_name: str, socket: str, busy_s: float) -> None:
    kit = KITS[kit_name]()
    engine = Engine(kit, socket)
    engine.wait_for_offers(2)
    engine.step_until_borrowing()
    # Few launches, since a driver makes the host wait once about a thousand are queued.
    sequence = str(SEQUENCES - 1)

    def write(_: int, layers: Iterator[torch.Tensor]) -> None:
        for layer in layers:
            for block in engine.cache.block_table(sequence):
                kit.launch(0, partial(layer[block].fill_, 1))

    # The first launch of a kernel may wait for the device, so the step runs once beforehand.
    forward(engine.cache, {sequence: range(LENGTH)}, write)
    kit.finish(0)
    written_bytes = engine.runtime.status().written_bytes
    kit.keep_busy(0, busy_s)
    busy_until = time.monotonic() + busy_s
    forward(engine.cache, {sequence: range(LENGTH)}, write)
    expect(engine.runtime.status().written_bytes > written_bytes, "the step wrote nothing back")
    print(busy_until, flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
