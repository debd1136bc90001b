"""The real pynvml over the stand-in NVML."""

from itertools import combinations

import pytest
import torch

from ema_cli.errors import Failure
from ema_deviceplugin import gpus as module
from ema_deviceplugin.gpus import NodeGpus
from ema_deviceplugin.pairing import Route, pair_gpus
from ema_deviceplugin.topology import TopologyError, read_topology
from ema_lab.devices import find_devices
from ema_node.memory import open_backend
from tests.cuda.standin.build import DGX1_LINKS, NODES


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(node):
        (tmp_path / "node").write_text("\n".join(node))
        monkeypatch.setenv("STANDIN_NODE", str(tmp_path / "node"))
        return read_topology()

    return read


def budgets(topology):
    """For each linked pair of indices, its GB/s and whether a GPU's links all share that."""
    return {
        (a.index, b.index): (link.bytes_per_s / 1e9, link.switched)
        for a, b in combinations(topology.gpus, 2)
        if (link := topology.links.get((a.uuid, b.uuid)))
    }


def with_state(node, index, state):
    return [line.replace("ok", state) if n == index else line for n, line in enumerate(node)]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dgx1-v100", {pair: (25 * count, False) for pair, count in DGX1_LINKS.items()}),
        ("a100-mesh", dict.fromkeys(combinations(range(4), 2), (100, False))),
        ("dgx-a100", dict.fromkeys(combinations(range(8), 2), (300, True))),
        ("hgx-h100", dict.fromkeys(combinations(range(8), 2), (450, True))),
        ("a100-bridged", {(0, 1): (300, False), (2, 3): (300, False)}),
        ("pcie", {}),
    ],
)
def test_pairs_and_budgets(read, name, expected):
    assert budgets(read(NODES[name])) == expected


@pytest.mark.parametrize("end", ["v", "u"])
def test_switches_that_a_virtual_machine_cannot_see_still_join_its_gpus(read, end):
    node = [line.replace("s", end) for line in NODES["hgx-h100"]]
    assert budgets(read(node)) == budgets(read(NODES["hgx-h100"]))


def test_links_to_hidden_gpus_do_not_join_those_that_are_seen(read):
    assert budgets(read(["ok h h", "ok h h 2", "ok h h 1", "ok"])) == {(1, 2): (25, False)}


@pytest.mark.parametrize(
    ("state", "reason"),
    [("mig", "MIG mode"), ("lost", "is lost"), ("nop2p", "no peer access")],
)
def test_one_bad_gpu_is_named_and_the_rest_go_on_sharing(read, state, reason):
    uuids = [gpu.uuid for gpu in read(NODES["a100-mesh"]).gpus]
    topology = read(with_state(NODES["a100-mesh"], 1, state))
    assert set(budgets(topology)) == {(0, 2), (0, 3), (2, 3)}
    assert reason in topology.route(uuids[0], uuids[1])


def test_a_recovered_gpu_returns(read, monkeypatch):
    monkeypatch.setattr(module, "_REREAD_S", 0)
    first, second, *_ = (gpu.uuid for gpu in read(NODES["dgx-a100"]).gpus)
    route = NodeGpus().route_afresh
    read(with_state(NODES["dgx-a100"], 1, "lost"))
    assert "is lost" in route(first, second)
    read(NODES["dgx-a100"])
    assert route(first, second) == Route(switched=True)


def test_engines_without_a_link_are_told_why(read):
    a, _, c, _ = (gpu.uuid for gpu in read(NODES["a100-bridged"]).gpus)
    route = NodeGpus().route_afresh
    assert route(a, c) == "no NVLink joins their GPUs"
    assert route(a, a) == "they are on the same GPU"
    assert route(a, None) == "only one of them is on a GPU"


@pytest.mark.parametrize(
    ("name", "first", "second", "expected"),
    [
        ("hgx-h100", "0123", "45", "0-4 1-4 2-5 3-5"),
        ("a100-mesh", "0", "23", "0-2 0-3"),
        ("dgx1-v100", "01", "23", "0-3 1-2"),  # of two links each, where 0-2 and 1-3 have one
        ("dgx1-v100", "0123", "7654", "0-4 1-5 2-6 3-7"),
        ("a100-bridged", "02", "31", "0-1 2-3"),
        ("a100-bridged", "01", "23", "no NVLink joins their GPUs"),
        ("a100-bridged", "02", "1", "their GPUs cannot all be paired, since for some pairs no NV"),
    ],
)
def test_ranks_are_paired_over_the_best_links(read, name, first, second, expected):
    topology = read(NODES[name])
    uuids = ([topology.find(index).uuid for index in each] for each in (first, second))
    found = pair_gpus(topology.route, *uuids)
    if not isinstance(found, str):
        assert found.switched == (name == "hgx-h100")
        found = " ".join(f"{first[p.own]}-{second[p.theirs]}" for p in found.pairing.pairs)
    assert found.startswith(expected)


def test_an_engine_of_several_gpus_sees_them_first_and_then_the_peers_of_each(read):
    topology = read(NODES["dgx1-v100"])
    seen = topology.must_see(topology.find("5"), topology.find("1"))
    assert [gpu.index for gpu in seen] == [5, 1, 4, 6, 7, 0, 2, 3]


def test_a_gpu_is_found_by_index_or_uuid_and_listed_before_its_peers(read):
    topology = read(NODES["a100-bridged"])
    gpu = topology.find("3")
    assert gpu == topology.find("GPU-A3")
    assert (gpu.minor, topology.find("GPU-a"), topology.find("4")) == (0, None, None)
    assert [uuid[:6] for uuid in topology.visible_devices(gpu).split(",")] == ["GPU-a3", "GPU-a2"]


def test_with_no_driver_the_error_says_so(monkeypatch):
    monkeypatch.delenv("STANDIN_NODE")
    with pytest.raises(TopologyError, match="Driver Not Loaded"):
        read_topology()


def test_the_demo_and_the_benchmark_choose_two_visible_gpus_with_a_link(read, monkeypatch):
    read(NODES["a100-bridged"])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,2,3")
    chosen = [place.environment["CUDA_VISIBLE_DEVICES"][:6] for place in find_devices("cuda")]
    assert chosen == ["GPU-a2", "GPU-a3"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,2")
    with pytest.raises(Failure, match="no NVLink"):
        find_devices("cuda")


def test_blackwells_links_are_twice_as_fast(read, monkeypatch):
    monkeypatch.setenv("STANDIN_BLACKWELL", "1")
    assert set(budgets(read(NODES["hgx-h100"])).values()) == {(900, True)}
    assert open_backend(torch.device("cuda:0")).nominal_link.bytes_per_s == 900e9
