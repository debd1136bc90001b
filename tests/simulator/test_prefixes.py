"""Prefix caching from a trace's hashes, under stock vLLM and under EMA."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ema_node.cache.blocks import NOWHERE
from ema_sim.clock import Clock
from ema_sim.loads import Load, idle_load, trace_load
from ema_sim.memory.elastic import ElasticMemory
from ema_sim.systems import simulate, start_engines
from ema_sim.traces import read_trace
from tests.simulator.nodes import node_of, sharegpt

FIELDS = ("timestamp", "input_length", "output_length", "hash_ids")


@pytest.fixture
def load_of(tmp_path):
    def load(*rows, text=None):
        lines = (json.dumps(dict(zip(FIELDS, row, strict=False))) for row in rows)
        (tmp_path / "trace").write_text(text or "\n".join(lines))
        return trace_load("trace", read_trace(tmp_path / "trace"), 1000)

    return load


@pytest.mark.parametrize("system", ["static", "ema"])
@pytest.mark.parametrize(
    ("tokens", "hashes", "num_hit"),
    [
        (1100, [1, 2, 9], 1024),
        (1100, ["1", "9", "3"], 512),
        (1100, [2, 2, 3], 0),  # the same tokens after another beginning
        (1100, [1, 2, 3], 1088),  # only full blocks
        (1024, [1, 2], 1008),  # the last token is always computed
        (1100, None, 0),
    ],
)
def test_a_request_hits_the_full_blocks_that_it_shares(load_of, system, tokens, hashes, num_hit):
    node, load = node_of(), load_of((0, 1100, 1, [1, 2, 3]), (5000, tokens, 1, hashes))
    (result,) = simulate(node, system, [load], 6)
    assert result.prefix_hit_rate == num_hit / (1100 + tokens)
    step_s = node.step_time.step_s(0, 0, [(num_hit, tokens)])
    assert result.last_completion_s == pytest.approx(5 + step_s)


@pytest.mark.parametrize("system", ["static", "ema"])
def test_the_oldest_prompt_is_evicted_from_its_end(load_of, system):
    rows = [(1000 * at, 1024, 1, [name, name]) for at, name in enumerate("aba")]
    (result,) = simulate(node_of(blocks=100), system, [load_of(*rows)], 4)
    assert result.prefix_hit_rate == (100 - 64) * 16 / (3 * 1024)


def test_requests_that_run_together_share_their_blocks(load_of):
    load = load_of(*[(0, 1025, 10, [1, 2, last]) for last in range(5)])
    (result,) = simulate(node_of(blocks=100), "static", [load], 2)
    assert (result.completed, result.peak_cache_use) == (5, (64 + 5) / 100)


def test_a_preempted_request_hits_what_is_left_of_its_own_blocks(load_of):
    load, node = load_of((0, 700, 120, [1, 2]), (0, 700, 120, [3, 4])), node_of(blocks=100)
    cached, plain = (
        simulate(node, "static", [x], 20)[0] for x in (load, replace(load, prefixes=None))
    )
    assert (cached.preemptions, cached.prefix_hit_rate, plain.prefix_hit_rate) == (1, 0, None)
    saved_s = plain.last_completion_s - cached.last_completion_s
    assert saved_s > node.step_time.step_s(0, 0, [(0, 750)]) - node.step_time.decode_s(1, 750)


@pytest.mark.parametrize(("host_memory", "borrows"), [(None, True), (0, False)])
def test_a_lender_has_stocks_hits_after_a_burst_next_door(load_of, host_memory, borrows):
    rows = [(at, 1024, 1, [name, name]) for at in (0, 15_000) for name in "abc"]
    (burst,) = sharegpt(1, 40)
    loads = [load_of(*rows), replace(burst, arrival_s=burst.arrival_s + 2)]
    node = node_of(2, "bridged", blocks=200, host_memory=host_memory)
    stock, ema = (simulate(node, system, loads, 17) for system in ("static", "ema"))
    assert ema[0].prefix_hit_rate == stock[0].prefix_hit_rate > 0.49
    assert (ema[1].peak_cache_use > 1.5) == borrows


def test_a_hit_has_the_right_tokens_however_its_block_has_moved(monkeypatch):
    """A block that is hit was computed for these tokens, and some tier still has its bytes."""
    contents, num_hits = {}, []
    claim, take = ElasticMemory.claim, ElasticMemory.take

    def taking(memory, request, count):
        first = len(request.blocks)
        was_given = take(memory, request, count)
        for index, block in enumerate(request.blocks[first:], first):
            contents[memory, block] = request.prefix[0], index
        return was_given

    def claiming(memory, request, unused):
        blocks = memory.member.pool.blocks.all
        assert ((blocks.address[unused] != NOWHERE) | blocks.is_saved[unused]).all()
        claim(memory, request, unused)
        found = [contents[memory, block] for block in request.blocks[:32]]
        assert found == [(request.prefix[0], index) for index in range(len(found))]
        num_hits.append(len(found))

    monkeypatch.setattr(ElasticMemory, "claim", claiming)
    monkeypatch.setattr(ElasticMemory, "take", taking)
    rng = np.random.default_rng(0)
    loads = [
        Load(
            "documents",
            arrival_s,
            rng.integers(520, 900, len(arrival_s)),
            rng.integers(1, 100, len(arrival_s)),
            prefixes=[[1000 * int(each)] for each in rng.integers(7, size=len(arrival_s))],
        )
        for arrival_s in (np.arange(60) / 5, np.arange(24) // 8 * 6.0)
    ]
    clock = Clock()
    engines = start_engines(node_of(2, blocks=200), "ema", loads, clock)
    clock.run_until(100)
    assert sum(num_hits) > 500
    assert engines[0].memory.num_pauses > 0
    for engine, load in zip(engines, loads, strict=True):
        assert engine.tally.num_tokens == load.output_tokens.sum()
        assert (engine.memory.num_used, engine.memory.member.pool.num_held) == (0, 0)


@pytest.mark.parametrize(
    ("hashes", "problem"),
    [
        ([1, 2, 3, 4], "line 2: 4 hash_ids for 64 tokens are not one for every 512"),
        ({"a": 1}, "line 2: hash_ids {'a': 1} is not a list of ids"),
    ],
)
def test_hashes_that_mean_something_else_are_not_guessed_at(load_of, hashes, problem):
    load = load_of((0, 64, 1, [1]), (1, 64, 1, hashes))
    assert (len(load), load.prefixes, load.hashes_problem) == (2, None, problem)


def test_hashes_read_the_same_from_a_table_and_in_any_order(load_of):
    table = 'Timestamp;input_length;output_length;Hash IDs\n0;600;1;"[7, 9]"\n0;600;1;7 8\n5;9;1\n'
    rows = (0, 600, 1, [7, 8]), (0, 600, 1, [7, 9]), (5, 9, 1)
    assert load_of(text=table).prefixes == load_of(*rows).prefixes


def test_a_load_without_hashes_keeps_no_record_of_blocks():
    (engine,) = start_engines(node_of(), "ema", [idle_load()], Clock())
    assert engine.memory.prefixes is None
