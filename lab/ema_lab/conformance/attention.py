"""A small engine that does real attention over its paged cache.

Its blocks grow with the back end's mapping unit, so that its layers are never aligned and its
window is cut from its cache. The values that it attends to are spread evenly over each block.
"""

import time
from collections import deque
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import partial

import torch

from ema_lab.conformance.caches import forward, open_cache, page_bytes
from ema_lab.conformance.kit import Kit
from ema_lab.conformance.sides import is_unaligned
from ema_lab.conformance.suite import expect, wait_for

LAYERS, BLOCK, HEADS, WIDTH = 16, 8, 2, 7
OWN_BLOCKS = 25
SEQUENCES, PROMPT, LENGTH = 8, 29, 36
ALL_BLOCKS = SEQUENCES * -(-LENGTH // BLOCK)
_VALUE_BYTES = BLOCK * 2 * HEADS * WIDTH * torch.float32.itemsize
# A step lasts as if the model were large enough to hide its copies behind, even on a slow link.
_LEAST_STEP_S, _SLOW_BYTES_PER_S = 0.005, 3e9

_Tables = dict[int, torch.Tensor]  # by sequence, on the device


class Engine:
    """Has a rank on each of `sides`. With no socket, all of its sequences fit its own cache."""

    def __init__(self, kit: Kit, socket: str | None, sides: Sequence[int] = (0,)) -> None:
        self._kit, self._sides = kit, sides
        page = page_bytes(kit.open(sides[0]).granularity) if socket else _VALUE_BYTES
        self.cache = open_cache(
            kit,
            sides,
            num_layers=LAYERS,
            num_blocks=OWN_BLOCKS if socket else 2 * ALL_BLOCKS,
            block_tokens=BLOCK,
            block_shape=(BLOCK, 2, HEADS, WIDTH, page // _VALUE_BYTES),
            dtype=torch.float32,
            socket=socket,
            name="borrower",
            role="borrow",
        )
        self.runtime = self.cache._runtime
        geometry = self.runtime.geometry
        expect(is_unaligned(geometry) or not socket, f"this shape would hide faults: {geometry}")
        self._step_s = _LEAST_STEP_S + ALL_BLOCKS * LAYERS * page / _SLOW_BYTES_PER_S
        shape = len(sides), SEQUENCES, LAYERS, LENGTH, 3, HEADS, WIDTH
        self._inputs = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        self._inputs_on_device: dict[int, torch.Tensor] = {}  # by rank
        self._waiting = deque(range(SEQUENCES))
        self._computed: dict[int, int] = {}
        self._outputs: dict[tuple[int, ...], torch.Tensor] = {}
        self.num_preempted = 0

    def step(self, only: Container[int] = range(SEQUENCES), advance: bool = True) -> None:
        """Unless it is to `advance`, the next step computes the same tokens again."""
        self._admit()
        running = {n: done for n, done in self._computed.items() if n in only}
        batch = {n: range(done, max(PROMPT, done + 1)) for n, done in running.items()}
        blocks = {n: self.cache.block_table(str(n)) for n in batch}

        def work(rank: int, layers: Iterator[torch.Tensor]) -> None:
            launch = partial(self._kit.launch, self._sides[rank])
            tables: _Tables = {}
            for layer, kv in enumerate(layers):
                if layer == 0:
                    launch(partial(self._upload, rank, blocks, tables, kv.device))
                launch(partial(self._attend, rank, layer, kv[..., -1], batch, tables))
            time.sleep(self._step_s)

        forward(self.cache, {str(n): new for n, new in batch.items()}, work)
        for n, new in batch.items() if advance else ():
            self._computed[n] = new.stop
            if new.stop == LENGTH:
                self.cache.free(str(n))
                del self._computed[n]

    def wait_for_offers(self, num_lenders: int) -> None:
        """A lender whose memory is not mapped yet, or whose offer is to come, is not asked."""

        def all_have_offered() -> bool:
            status = self.runtime.status()
            for problem in (status.not_borrowing, *(peer.problem for peer in status.peers)):
                expect(not problem, f"the engine cannot borrow: {problem}")
            offers = [peer.offer.spare_slabs for peer in list(self.runtime.agent.peers.values())]
            return sum(peer.bytes_per_s > 0 for peer in status.peers) == num_lenders and all(offers)

        wait_for("the lenders' offers", all_have_offered)

    def step_until_borrowing(self) -> None:
        """The first sequences start in own blocks, and then wait until the rest have room too."""

        def all_have_room() -> bool:
            self.step(only=())
            return not self._waiting

        self.step()
        wait_for("a loan that holds every sequence", all_have_room)
        self.step()
        self.step()
        usage = self.cache.usage()
        expect(usage.used_bytes > 1.5 * usage.own_bytes, f"the loan did not last: {usage}")

    def end(self, count: int) -> None:
        """Run the first sequences to their end, while the rest wait with their blocks."""
        while self._computed.keys() & range(count):
            self.step(only=range(count))

    def finish(self) -> torch.Tensor:
        """Run what is left, and return every attention output."""
        while self._waiting or self._computed:
            self.step()
        for side in self._sides:
            self._kit.finish(side)
        return torch.cat([self._outputs[key].flatten().cpu() for key in sorted(self._outputs)])

    def _admit(self) -> None:
        """It asks for one sequence at a time, so that the lenders' blocks come to alternate."""
        for name in self.cache.rebalance(LENGTH if self._waiting else 0):
            del self._computed[int(name)]
            self._waiting.appendleft(int(name))
            self.num_preempted += 1
        while self._waiting and self.cache.reserve(str(self._waiting[0]), LENGTH):
            self._computed[self._waiting.popleft()] = 0

    def _upload(
        self, rank: int, blocks: Mapping[int, list[int]], tables: _Tables, device: torch.device
    ) -> None:
        """Only once a step, since each upload makes the host wait for the compute stream."""
        if rank not in self._inputs_on_device:
            self._inputs_on_device[rank] = self._inputs[rank].to(device)
        tables.update({n: torch.tensor(table, device=device) for n, table in blocks.items()})

    def _attend(
        self, rank: int, layer: int, kv: torch.Tensor, batch: Mapping[int, range], tables: _Tables
    ) -> None:
        for n, new in batch.items():
            inputs = self._inputs_on_device[rank][n, layer, new.start : new.stop]
            positions = torch.arange(new.stop, device=kv.device)
            table, at = tables[n], positions[new.start :]
            kv[table[at // BLOCK], at % BLOCK] = inputs[:, 1:]
            keys, values = kv[table].flatten(0, 1)[: new.stop].permute(1, 2, 0, 3)
            output = torch.nn.functional.scaled_dot_product_attention(
                inputs[:, 0].transpose(0, 1), keys, values, positions <= at[:, None]
            )
            # A token that is computed again must not hide a wrong first result.
            key = rank, n, layer, new.stop
            first = self._outputs.get(key, output)
            self._outputs[key] = output.where(output == first, torch.nan)


def expect_all_local_results(kit: Kit, sides: Sequence[int], found: torch.Tensor) -> None:
    if (key := (kit.name, *sides)) not in _all_local:
        engine = Engine(kit, None, sides)
        with engine.cache:
            _all_local[key] = engine.finish()
    num_wrong = int((found != _all_local[key]).sum())
    expect(not num_wrong, f"{num_wrong:,} of {len(found):,} results differ from an own cache's")


_all_local: dict[tuple[object, ...], torch.Tensor] = {}
