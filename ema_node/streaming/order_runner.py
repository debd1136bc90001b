"""Carries out the scheduler side's orders, and reports how long steps wait for copies."""

import select
import time
from typing import cast

from ema_node.ipc.channel import Channel
from ema_node.ipc.protocol import Stalled
from ema_node.memory.backend import Backend, BackendError
from ema_node.spec.orders import Done, Order
from ema_node.spec.places import runs_of
from ema_node.streaming.cache_memory import CacheMemory
from ema_node.streaming.pattern import SlabRows
from ema_node.streaming.peer_mapper import PeerMapper
from ema_node.streaming.service import Service
from ema_node.streaming.streamer import Streamer
from ema_node.text import printable

_SAMPLE_EVERY_S = 0.5


class OrderRunner(Service):
    def __init__(
        self,
        backend: Backend,
        channel: Channel,
        memory: CacheMemory,
        streamer: Streamer,
        mapper: PeerMapper,
    ) -> None:
        self._memory = memory
        self._streamer = streamer
        self._mapper = mapper
        geometry = memory.geometry
        first_slabs = memory.layer_starts(0) + geometry.private_blocks * geometry.page_bytes
        self._own_rows = SlabRows(geometry.slab_shape, first_slabs)
        self._stream = backend.copy_stream(to_peers=False)
        self._computed = backend.event()
        self._poller = select.poll()
        self._poller.register(channel.fileno(), select.POLLIN)
        self._sampled_at = 0.0
        super().__init__("ema-orders", backend, channel)

    def stop(self) -> None:
        super().stop()
        self._stream.close()
        self._computed.close()

    def _serve_next(self) -> None:
        if self._poller.poll(1000 * _SAMPLE_EVERY_S):
            order = cast(Order, self._channel.receive()[0])
            if order.after:
                self._streamer.progress.wait_for_copies(order.after)
            with self._mapper.staying_mapped:
                try:
                    done = Done(order.number, bad_peers=self._carry_out(order))
                except BackendError as error:
                    done = Done(order.number, problem=printable(str(error)))
                finally:  # even if this thread ends, since the engine then uses the slabs again
                    self._stream.synchronize()
            self._channel.send_and_wait(done)
        if time.monotonic() >= self._sampled_at + _SAMPLE_EVERY_S:
            self._sampled_at = time.monotonic()
            if (stall_s := self._streamer.stalls.take_sample()) is not None:
                self._channel.send_and_wait(Stalled(stall_s))

    def _carry_out(self, order: Order) -> tuple[int, ...]:
        """Return the peers that failed their check."""
        if order.after and (order.zero or order.save):  # kernels may still write to freed blocks
            self._streamer.compute.record(self._computed)
            self._stream.wait(self._computed)
        self._mapper.save(self._stream, order.save)
        blocks_of = self._memory.geometry.blocks_of
        runs = (range(blocks_of(r[0]).start, blocks_of(r[-1]).stop) for r in runs_of(order.zero))
        self._memory.zero(self._stream, runs)
        for slab in order.stamp:
            self._own_rows.stamp(self._stream, slab)
        return tuple(x.peer for x in order.check if not self._mapper.check(self._stream, x))
