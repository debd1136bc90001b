"""A hybrid's windows and state take blocks of the cache, and stay in own memory."""

from dataclasses import replace

import pytest

from ema_sim.clock import Clock
from ema_sim.hardware import GIB, GPUS, Topology
from ema_sim.loads import burst_load, idle_load, poisson_load
from ema_sim.models import MODELS
from ema_sim.node import build_node
from ema_sim.systems import simulate, start_engines

HYBRIDS = ["qwen3.5-27b", "gpt-oss-120b"]


def node_of(model):
    return build_node(GPUS["h100-80gb"], Topology.NVSWITCH, 2, MODELS[model], cache_bytes=3 * GIB)


@pytest.mark.parametrize(("model", "blocks"), [("qwen3.5-27b", 2 + 3), ("gpt-oss-120b", 63 + 9)])
@pytest.mark.parametrize("system", ["static", "paper", "ema"])
def test_a_request_holds_its_state_or_window_beside_its_kv(model, blocks, system):
    node = node_of(model)
    result, _ = simulate(node, system, [burst_load("one", [(1000, 5)]), idle_load()], 2)
    assert (result.completed, round(result.peak_cache_use * node.own_blocks)) == (1, blocks)


@pytest.mark.parametrize("model", HYBRIDS)
def test_the_longest_request_leaves_room_for_its_state(model):
    node = node_of(model)
    node = replace(node, own_blocks=20)
    longest = node.max_request_tokens
    load = burst_load("edge", [(longest - 2, 2), (longest, 1)])
    result, _ = simulate(node, "static", [load, idle_load()], 5)
    assert (result.completed, result.too_long, result.peak_cache_use) == (1, 1, 1)


@pytest.mark.parametrize("model", HYBRIDS)
def test_only_full_attention_leaves_own_memory_and_every_block_comes_back(model):
    node, clock = node_of(model), Clock()
    lender = poisson_load("sharegpt", 40, 3, seed=0, gpu=1)
    lender = replace(lender, arrival_s=lender.arrival_s + 3)
    loads = [burst_load("long", [(3000, 200 + 7 * index) for index in range(50)]), lender]
    borrower, _ = engines = start_engines(node, "ema", loads, clock)
    pool, most_streamed = borrower.memory.member.pool, 0
    for tenths in range(1500):
        clock.run_until(tenths / 10)
        most_streamed = max(most_streamed, pool.window.num_active)
        for request in borrower.running():
            assert len(request.residents) == request.num_resident
            own = range(pool.window.addresses.start)
            assert all(address in own for address in pool.addresses(request.residents))
    assert most_streamed > node.own_blocks / 10
    assert [(engine.num_running, engine.memory.num_used) for engine in engines] == [(0, 0)] * 2
