"""The other member of a slice: a cache in the test's own process, which acts when it is told to.

It has another shape than the engine's cache, and fills whatever it holds with NaN.
"""

import time
from itertools import count

import torch

from ema_node import ElasticKVCache
from tests.agents import wait_until_quiet
from tests.engines.stepped import wait_for

_SEQUENCE_BLOCKS = 4
_NAN = -1  # with every bit set, in any floating-point format
_STEP_S = 0.05  # a cache borrows only what its steps can hide


class Peer(ElasticKVCache):
    def __init__(self, socket, role, num_layers, num_blocks, page_bytes):
        super().__init__(
            num_layers=num_layers,
            num_blocks=num_blocks,
            block_tokens=1,
            block_shape=[page_bytes],
            dtype=torch.int8,
            socket=socket,
            role=role,
        )
        self.num_blocks = num_blocks
        self.held = {}  # the number of blocks of each sequence

    def hold(self, wanted):
        """Fill sequences that have been reserved."""
        self.held |= wanted
        with self.step({name: range(n) for name, n in wanted.items()}) as layers:
            for layer in layers:
                for name in wanted:
                    layer[self.block_table(name)] = _NAN
            time.sleep(_STEP_S)

    def is_intact(self):
        """Only a step can read, and it takes each sequence's last block to be a new one."""
        blocks = [block for name in self.held for block in self.block_table(name)[:-1]]
        with self.step({name: range(n - 1, n) for name, n in self.held.items()}) as layers:
            intact = [bool((layer[blocks] == _NAN).all()) for layer in layers]
            time.sleep(_STEP_S)
        return all(intact)


class Lender(Peer):
    def __init__(self, socket, engine):
        """A slab, which is two of its blocks, holds one of the engine's."""
        layers, blocks, page_bytes = engine.cache_shape()
        super().__init__(socket, "lend", layers + 1, 4 * blocks, page_bytes // 2)
        self._engine = engine

    def take_back(self, share, step):
        """Recall at least this share of the loan, and keep it.

        `step` steps the borrower, which is asked to only once all else has been done. So a recall
        takes as many steps on a busy machine as on an idle one.
        """
        usage = self.usage()
        left_out = (1 - share) * usage.lent_bytes / usage.own_bytes
        wanted = int((1 - left_out) * self.num_blocks)

        def has_it():
            self.rebalance(waiting_tokens=wanted - self.held.get("mine", 0))
            self._engine.wait_until_quiet()
            wait_until_quiet(self._runtime)
            is_back = self.usage().lent_bytes <= (1 - share) * usage.lent_bytes
            return is_back and self.reserve("mine", wanted)

        wait_for(has_it, "the loan to come back", meanwhile=step)
        self.hold({"mine": wanted})

    def let_go(self):
        assert self.is_intact(), "the borrower wrote to memory that it had given back"
        self.free("mine")
        self.held.clear()
        self.rebalance()


class Borrower(Peer):
    def __init__(self, socket, engine):
        layers, blocks, page_bytes = engine.cache_shape()
        super().__init__(socket, "borrow", 2 * layers, 2 * blocks, page_bytes // 2)
        self._engine = engine
        self._names = map(str, count())

    def take_all(self):
        """Fill its own cache, and then all that an idle engine will lend."""

        def has_all():
            sources = self._member.borrower.sources.values()
            could_offer_more = self._engine.has_prefixes_to_save()  # which it does if asked to
            spare_slabs = self._engine.spare_slabs_once_idle()
            with self._runtime.lock:
                knows_offer = [source.peer.offer.spare_slabs for source in sources] == [spare_slabs]
            self.honour_recalls(waiting_tokens=self.num_blocks)
            with self._runtime.lock:
                is_asking = any(source.num_asked or source.checking for source in sources)
                if could_offer_more and self._member.borrower.is_wanting:
                    is_asking |= any(source.allowance(time.monotonic()) for source in sources)
            new = {}
            while self.reserve(name := next(self._names), _SEQUENCE_BLOCKS):
                new[name] = _SEQUENCE_BLOCKS
            if new:
                self.hold(new)
            return knows_offer and not (is_asking or new) and self.usage().borrowed_bytes

        wait_for(has_all, "the engine to lend")

    def honour_recalls(self, waiting_tokens=0):
        for name in self.rebalance(waiting_tokens):
            del self.held[name]
