"""Stands in for vLLM's model runner. It knows only what the scheduler's output tells it.

A token's KV is a hash of all tokens up to it, which differs between layers and cache groups. Every
step writes its tokens through the worker's own block tables, and then reads each context back.
"""

import random
from dataclasses import dataclass

import numpy as np
from vllm.v1.outputs import ModelRunnerOutput

from ema_node.vllm import block_tables, groups
from tests.rig.setups import RELEASE, SLIDING, STATE
from tests.rig.transfers import Transfers
from tests.slices.rank import Rank

GROUP_STRIDE, TOKEN_STRIDE = 100, 1000  # a cell's value has its layer, its group and its hash
_REJECTED_DRAFT, _UNCHECKED_STATE = 1, -7


class WrongKV(AssertionError):
    pass


def hashes_of(tokens):
    state, hashes = 0, []
    for token in tokens:
        state = (state * 1_000_003 + token + 1) % 999_999_999_989
        hashes.append((state + 1) * TOKEN_STRIDE)
    return np.array(hashes)


def runner_output(request_ids, sampled):
    rows = {"req_id_to_index": {name: row for row, name in enumerate(request_ids)}}
    return ModelRunnerOutput(
        request_ids, **(rows if RELEASE < (0, 34) else {}), sampled_token_ids=sampled
    )


def starting(output):
    """Requests that come with whole tables. The V1 runner finds preempted ones with the rest."""
    cached, found = output.scheduled_cached_reqs, []
    if resumed := getattr(cached, "resumed_req_ids", None):
        every = zip(cached.req_ids, cached.new_block_ids, cached.num_computed_tokens, strict=True)
        found = [each for each in every if each[0] in resumed]
    return found + [
        (x.req_id, x.block_ids, x.num_computed_tokens) for x in output.scheduled_new_reqs
    ]


@dataclass
class _Row:
    tables: list[list[int]]
    num_computed: int
    num_known: int  # tokens of the prompt, and those that have been sampled


class Worker(Rank):
    def __init__(self, engine, index):
        super().__init__(engine, index)
        self._setup = engine.setup
        self._rows = {}
        self._is_streamed = [group is groups.streamed(engine.groups) for group in engine.groups]
        self.transfers = Transfers(self._block_at, random.Random(0))

    def _run(self, plan, output):
        resumed = getattr(output, "ema_resumed", {})
        block_tables.edit(self._edit_tables, self._geometry, self._is_streamed, plan, resumed)
        self._update_rows(output)
        metadata = output.kv_connector_metadata
        if metadata:
            self.transfers.before_step(metadata)
        for address in output.new_block_ids_to_zero or ():
            self._block_at(address)[:] = 0
        for copy in output.kv_cache_block_copies or ():
            self._block_at(copy.dst_block_id)[:] = self._block_at(copy.src_block_id)
        if metadata:
            self.transfers.start_loads(metadata)
        with self._streaming(plan) as (cache, own_stop):
            sampled = self._forward(output, cache, own_stop)
        result = runner_output(list(output.num_scheduled_tokens), sampled)
        if metadata:
            result.kv_connector_output = self.transfers.after_step(metadata)
        return output, result

    def _edit_tables(self, edits):
        for name, row in self._rows.items():
            if name in edits.resumed:
                assert list(map(len, row.tables)) == list(map(len, edits.resumed[name]))
                row.tables = list(map(list, edits.resumed[name]))
            elif edits.lookups:
                pairs = zip(edits.lookups, row.tables, strict=True)
                row.tables = [lookup[table].tolist() for lookup, table in pairs]

    def _update_rows(self, output):
        for name in (*output.finished_req_ids, *(output.preempted_req_ids or ())):
            self._rows.pop(name, None)
        for name, tables, num_computed in starting(output):
            self._rows[name] = _Row(list(map(list, tables)), num_computed, output.num_known[name])
        assert len(self._rows) <= self._setup.max_running, "the runner has no row for a request"
        cached = output.scheduled_cached_reqs
        for name, new_blocks in zip(cached.req_ids, cached.new_block_ids, strict=True):
            if new_blocks and name not in output.num_known:
                for table, more in zip(self._rows[name].tables, new_blocks, strict=True):
                    table += more

    def _forward(self, output, cache, own_stop):
        """All requests write before any reads, as one may attend to what another computes."""
        sampled, reads, states = [], [], []
        for name, num_tokens in output.num_scheduled_tokens.items():
            row, (tokens, hashes) = self._rows[name], self.engine.scripts[name]
            num_drafts = len(output.scheduled_spec_decode_tokens.get(name, ()))
            start, end = row.num_computed, row.num_computed + num_tokens
            is_sampling = end - num_drafts >= row.num_known
            accepted = (
                end - num_drafts + is_sampling * (tokens[end - num_drafts] % (num_drafts + 1))
            )
            drafted = max(end, accepted + is_sampling * self.engine.scheduler.num_lookahead_tokens)
            for group, kind in enumerate(self._setup.groups):
                cells = _Cells(row.tables[group], self._page, name, kind)
                cells.stop = cache.shape[1] // self._page if self._is_streamed[group] else own_stop
                values = hashes[:accepted] + group * GROUP_STRIDE
                if kind == STATE:
                    states.append(self._next_state(cache, cells, values, start, end))
                    continue
                first = max(0, start - self._setup.sliding_window + 1) if kind == SLIDING else 0
                context = cells.of_blocks(first, drafted)
                cache[:, context[start - first : accepted - first]] = values[start:] + self._layers
                cache[:, context[accepted - first : drafted - first]] = _REJECTED_DRAFT
                reads.append((cells, context[: -end % self._page + end - first], values[first:]))
            sampled.append(tokens[end - num_drafts : accepted + 1] if is_sampling else [])
            row.num_computed, row.num_known = accepted, row.num_known + len(sampled[-1])
        for block, state in states:
            cache[:, block] = state
        for cells, context, values in reads:
            found = cache[:, context]
            if not (found[:, : len(values)] == values + self._layers).all():
                raise WrongKV(f"{cells} is wrong")
            if found.min() < 0:
                raise WrongKV(f"the unwritten tail of {cells} may be NaN")
        return sampled

    def _next_state(self, cache, cells, values, start, end):
        """A state is negative, which attention would take for NaN. Under speculation the runner
        chooses among several states by rules of its own, so those are not checked."""
        last_block = cells.of_blocks((end - 1) // self._page * self._page, end)
        if self._setup.num_drafts:
            return last_block, _UNCHECKED_STATE
        if start:
            before = cache[:, cells.of_blocks(start - 1, start)[:1]]
            if (before != -values[start - 1] - self._layers).any():
                raise WrongKV(f"{cells} is wrong")
        return last_block, -values[end - 1] - self._layers

    def _block_at(self, address):
        if not 0 < address < self._geometry.own_blocks:
            raise WrongKV(f"vLLM copies block {address}, which is not in own memory")
        return self._own(range(address, address + 1))


class _Cells:
    """Where one request's tokens are, in one cache group."""

    def __init__(self, table, block_tokens, name, kind):
        self._table, self._size, self._name, self._kind = table, block_tokens, name, kind
        self.stop = 0  # of the addresses that the group's layers can reach

    def __str__(self):
        return f"the {self._kind} of request {self._name}, with table {self._table},"

    def of_blocks(self, start, end):
        """The cells from token `start` to the end of the block that holds the last token."""
        blocks = self._table[start // self._size : -(-end // self._size)]
        if min(blocks) < 1 or max(blocks) >= self.stop:
            raise WrongKV(f"{self} has a block that no step can reach")
        cells = np.array(blocks)[:, None] * self._size + np.arange(self._size)
        return cells.ravel()[start % self._size :]
