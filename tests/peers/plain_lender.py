"""A lender with no engine, pool or torch. It takes the broker's socket.

It answers each line of input with its state, and after the line `recall` wants all its slabs.
"""

import ctypes
import json
import sys
import time

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.member.agent import Agent
from ema_node.memory import HostBackend
from ema_node.runtime.broker_client import fetch_spec
from ema_node.runtime.runtime import Runtime
from ema_node.runtime.settings import Settings
from ema_node.spec.memory_slice import Role
from ema_node.streaming.side import MemorySide, allocate_cache


class IdleSlabs:
    last_use = 0

    def __init__(self, geometry):
        self.geometry, self.free, self.num_wanted = geometry, list(range(geometry.num_slabs)), 0

    @property
    def surplus(self):
        return self.num_free - self.num_wanted

    @property
    def num_free(self):
        return len(self.free)

    @property
    def is_short(self):
        return self.surplus < 0

    def withdraw(self, count):
        return tuple(self.free.pop() for _ in range(count))

    def restore(self, slabs, zeroed):
        assert zeroed or not slabs
        self.free = sorted([*self.free, *slabs])


def main(socket):
    backend, spec = HostBackend(), fetch_spec(socket)
    memory = allocate_cache(backend, spec, Role.LEND, num_layers=4, page_bytes=4096, own_blocks=34)
    ours, theirs = map(Channel, socket_pair())
    side = MemorySide(backend, memory, theirs)
    runtime = Runtime(Settings(socket, "plain", Role.LEND), ours)
    slabs = IdleSlabs(geometry := runtime.geometry)
    runtime.start(Agent(spec, Role.LEND, slabs, runtime, time.monotonic))
    start, size = int(memory.layer_starts(0)[0]), geometry.num_layers * geometry.layer_stride
    for line in sys.stdin:
        with runtime.lock:
            if line == "recall\n":
                slabs.num_wanted = geometry.num_slabs
                runtime.agent.lender.recall_for_demand()
            state = {
                "is_whole": slabs.num_free == geometry.num_slabs,
                "is_zero": ctypes.string_at(start, size) == bytes(size),
                "has_torch": "torch" in sys.modules,
            }
        print(json.dumps(state), flush=True)
    runtime.close()
    side.close()


if __name__ == "__main__":
    main(sys.argv[1])
