"""All hooks or none: what makes the plugin leave an engine as stock."""

import json
import logging
import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import vllm
from vllm.engine.arg_utils import EngineArgs
from vllm.v1 import kv_cache_interface as kv
from vllm.v1.engine.core import EngineCore

from ema_node.vllm import engine, guard, seams, support

pytestmark = pytest.mark.vllm

ALL_SEAMS = [seam for seam in seams.ALL if seam is not seams.ENTRY]


def configure(model, **arguments):
    return EngineArgs(model, max_model_len=256, **arguments).create_engine_config()


@pytest.fixture(scope="module")
def config(model):
    return configure(model.source)


@pytest.fixture
def start(monkeypatch, caplog, broker):
    """Run the plugin's start-up around an engine that does nothing, and return what it logged."""
    monkeypatch.setenv("EMA_SOCKET", str(broker.socket))
    monkeypatch.setattr(engine, "announce_unshared", lambda _, why: logging.warning(why))
    monkeypatch.setattr(EngineCore, "_initialize_kv_caches", lambda core, vllm_config: "stock")
    engine.install()

    def start(config, v2=False, device="cpu"):
        worker = SimpleNamespace(use_v2_model_runner=v2, device=torch.device(device))
        wrapper = SimpleNamespace(worker=worker)
        core = SimpleNamespace(collective_rpc=lambda method, args: [method(wrapper, *args)])
        caplog.clear()
        assert EngineCore._initialize_kv_caches(core, config) == "stock"
        assert set(vars(worker)) == {"use_v2_model_runner", "device"}
        assert "get_scheduler_cls" not in vars(config.scheduler_config)
        (line,) = [record.message for record in caplog.records if record.name == "root"]
        return line

    return start


def test_the_installed_vllm_has_every_seam():
    assert seams.unknown_release() is None
    assert seams.first_broken(seams.ALL) is None


@pytest.mark.parametrize("seam", ALL_SEAMS, ids=lambda seam: seam.path)
def test_without_any_one_seam_nothing_is_hooked(seam, start, config, monkeypatch):
    import_module("ema_node.vllm.scheduler")
    *owners, name = seam.path.split(".")
    monkeypatch.setattr(reduce(getattr, owners, import_module(seam.module)), name, None)
    assert seam.path in start(config, v2=seam in seams.V2_RUNNER)


def test_a_seam_that_no_longer_does_the_same_is_noticed(start, config, monkeypatch):
    monkeypatch.setattr("vllm.v1.core.block_pool.BlockPool.touch", lambda self, blocks: None)
    assert "BlockPool.touch has changed: it lacks free_block_queue, remove" in start(config)


def test_an_unknown_vllm_runs_as_stock(start, config, monkeypatch):
    monkeypatch.setattr(vllm, "__version__", "0.99.0")
    assert "vLLM 0.99.0 is not a release that EMA knows" in start(config)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="this machine has a driver")
def test_a_gpu_engine_whose_driver_cannot_be_used_runs_as_stock(start, config):
    assert "no NVIDIA driver" in start(config, device="cuda:0")


def test_a_mistyped_role_runs_as_stock(start, config, monkeypatch):
    monkeypatch.setenv("EMA_ROLE", "lender")
    assert start(config) == "EMA_ROLE: 'lender' is not one of both, lend, borrow"


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"tensor_parallel_size": 3}, "tensor parallelism"),
        ({"pipeline_parallel_size": 2}, "pipeline or context parallelism"),
        ({"spec_method": "ngram", "spec_tokens": 2}, "speculative decoding"),
        ({"kv_offloading_size": 1}, "another KV connector"),
        ({"runner": "pooling"}, "a model that does not generate token by token"),
        ({"scheduler_cls": "my.Scheduler"}, "a custom scheduler"),
    ],
)
def test_an_unsupported_configuration_runs_as_stock(arguments, reason, start, model):
    assert start(configure(model.source, **arguments)) == f"{reason} is not supported"


@pytest.mark.parametrize("kind", ["tensor", "pipeline", "data"])
def test_an_engine_that_would_spread_onto_its_peers_gpus_does_not_start(kind, model, monkeypatch):
    monkeypatch.setattr(EngineArgs, "create_engine_config", EngineArgs.create_engine_config)
    guard.refuse_parallel_engines()
    assert configure(model.source).parallel_config.world_size == 1
    with pytest.raises(ValueError, match="would run on 3 GPUs"):
        configure(model.source, **{f"{kind}_parallel_size": 3})


def test_an_mla_model_runs_as_stock(start, model, tmp_path):
    shape = json.loads(Path(model.source, "config.json").read_text())
    mla = {"model_type": "deepseek_v2", "architectures": ["DeepseekV2ForCausalLM"]}
    (tmp_path / "config.json").write_text(json.dumps(shape | mla | {"kv_lora_rank": 64}))
    config = configure(str(tmp_path), skip_tokenizer_init=True)
    assert start(config) == "MLA is not supported"


SHAPE = {"block_size": 32, "num_kv_heads": 1, "head_size": 64, "dtype": torch.bfloat16}
FULL, SLIDING = kv.FullAttentionSpec(**SHAPE), kv.SlidingWindowSpec(**SHAPE, sliding_window=64)


@pytest.mark.parametrize(
    ("specs", "reason"),
    [([SLIDING], "sliding-window attention"), ([FULL, SLIDING], "different kinds of KV cache")],
)
def test_sliding_window_and_hybrid_caches_are_refused(specs, reason, config):
    groups = [kv.KVCacheGroupSpec(["layer"], spec) for spec in specs]
    cache = kv.KVCacheConfig(8, [kv.KVCacheTensor(1, ["layer"], 1, 1)], groups)
    assert reason in support.unsupported_cache(config, cache)
