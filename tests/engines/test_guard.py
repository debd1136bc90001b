"""An engine that can see its peers' GPUs computes only on its own, which are the first visible."""

import logging
import os
import sys
from types import SimpleNamespace

import pytest
import vllm
from vllm.engine.arg_utils import EngineArgs
from vllm.platforms import current_platform
from vllm.platforms.interface import Platform
from vllm.utils.argparse_utils import FlexibleArgumentParser
from vllm.v1.executor.abstract import Executor
from vllm.v1.executor.multiproc_executor import MultiprocExecutor
from vllm.v1.worker.worker_base import WorkerWrapperBase

from ema_node import peer_gpus
from ema_node import vllm as plugin
from ema_node.vllm import pod_worker

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

VISIBLE = "CUDA_VISIBLE_DEVICES"
GPUS = {"GPU-own": 5, "GPU-peer": 2, "GPU-other": 7, "GPU-also-own": 4}
ALL_GPUS = "GPU-own,GPU-peer,GPU-other"
TWO_OWN = {VISIBLE: "GPU-own,GPU-also-own,GPU-peer,GPU-other", "EMA_NUM_OWN_GPUS": "2"}


@pytest.fixture(scope="module")
def parser():
    return EngineArgs.add_cli_args(FlexibleArgumentParser())


@pytest.fixture
def configure(parser, model, monkeypatch):
    """Load the plugin as `ema run` would, on a platform that names devices as CUDA's does."""
    platform = type(current_platform)
    monkeypatch.setattr(platform, "device_control_env_var", VISIBLE)
    to_index = classmethod(lambda _, name: GPUS[name])
    monkeypatch.setattr(platform, "device_control_id_to_physical_device_id", to_index)
    # These put back what the plugin changes.
    monkeypatch.setattr(EngineArgs, "create_engine_config", EngineArgs.create_engine_config)
    method = "logical_device_id_to_visible_device_id"
    monkeypatch.setattr(Platform, method, vars(Platform)[method])
    monkeypatch.setattr(logging.getLogger("ema_node"), "handlers", [logging.NullHandler()])
    monkeypatch.setattr("ema_node.vllm.engine.install", lambda: None)

    def configure(flags="", **variables):
        for name, value in {VISIBLE: ALL_GPUS, **variables}.items():
            monkeypatch.setenv(name, value)
        given = parser.parse_args(["--model", model.source, "--max-model-len=256", *flags.split()])
        arguments = EngineArgs.from_cli_args(given)
        monkeypatch.setenv("EMA_SOCKET", "unused")
        monkeypatch.setenv("EMA_ONE_OWN_GPU", "1")
        plugin.register()
        return arguments.create_engine_config()

    environment = dict(os.environ)  # vLLM sets variables of its own for some executors
    yield configure
    os.environ.clear()
    os.environ.update(environment)


LAUNCHER = "--distributed-executor-backend external_launcher"


@pytest.mark.parametrize(
    ("flags", "variables", "cause"),
    [
        ("--tensor-parallel-size 3", {}, "would run on 3 GPUs"),
        ("--pipeline-parallel-size 3", {}, "would run on 3 GPUs"),
        ("--data-parallel-size 3", {}, "would run on 3 GPUs"),
        ("--device-ids 1", {}, "--device-ids selects GPU 2"),
        ("--device-ids 0,2", {}, "--device-ids selects GPU 7"),
        ("--device-ids GPU-peer", {}, "--device-ids selects GPU 2"),
        ("", {"VLLM_DP_RANK_LOCAL": "1"}, "selects cuda:1"),
        ("", {"VLLM_DP_RANK": "2"}, "selects cuda:2"),
        (LAUNCHER, {"RANK": "0", "LOCAL_RANK": "1"}, "LOCAL_RANK selects cuda:1"),
        ("--pt-load-map-location cuda:1", {}, "--pt-load-map-location names device cuda:1"),
        ('--pt-load-map-location {"cuda:0":"cuda:2"}', {}, "names device cuda:2"),
        ('--mm-processor-kwargs {"device":1}', {}, "--mm-processor-kwargs names device cuda:1"),
        ('--kv-transfer-config {"kv_buffer_device":"cuda:1"}', {}, "names device cuda:1"),
        ('--speculative-config {"draft_load_config":{"device":"cuda:1"}}', {}, "device cuda:1"),
    ],
)
def test_an_engine_that_would_use_a_peers_gpu_does_not_start(flags, variables, cause, configure):
    with pytest.raises(ValueError, match=f"{cause}, but only the first visible"):
        configure(flags, **variables)


@pytest.mark.parametrize(
    ("flags", "variables"),
    [
        ("", {}),
        ("", {"LOCAL_RANK": "1"}),  # only the external launcher reads it
        ("--device-ids 0", {}),
        ("--device-ids GPU-own", {}),
        ('--pt-load-map-location {"cuda:1":"cuda:0"}', {}),
        (LAUNCHER, {"RANK": "0", "LOCAL_RANK": "0"}),
        ("--data-parallel-size 3 --data-parallel-size-local 1", {}),
        ("--pipeline-parallel-size 2 --nnodes 2", {}),
    ],
)
def test_what_stock_runs_on_one_gpu_is_accepted_with_the_peers_in_view(flags, variables, configure):
    assert configure(flags, **variables).model_config.max_model_len == 256
    assert os.environ[VISIBLE] == ALL_GPUS


@pytest.mark.parametrize(
    ("flags", "variables", "cause"),
    [
        ("--tensor-parallel-size 3", {}, "would run on 3 GPUs"),
        ("--pipeline-parallel-size 2 --data-parallel-size 2", {}, "would run on 4 GPUs"),
        ("--device-ids 2", {}, "--device-ids selects GPU 2"),
        ("--pipeline-parallel-size 2", {"VLLM_DP_RANK_LOCAL": "1"}, "selects cuda:3"),
        (LAUNCHER, {"RANK": "0", "LOCAL_RANK": "2"}, "LOCAL_RANK selects cuda:2"),
        ("--pt-load-map-location cuda:2", {}, "names device cuda:2"),
    ],
)
def test_an_engine_with_two_gpus_is_kept_off_the_third(flags, variables, cause, configure):
    with pytest.raises(ValueError, match=f"{cause}, but only the first 2 visible"):
        configure(flags, **TWO_OWN, **variables)


@pytest.mark.parametrize(
    "flags", ["--pipeline-parallel-size 2", "--device-ids 1", "--pt-load-map-location cuda:1"]
)
def test_an_engine_with_two_gpus_may_use_both(flags, configure):
    configure(flags, **TWO_OWN)
    assert current_platform.logical_device_id_to_visible_device_id(1) == 1
    with pytest.raises(ValueError, match="a worker would run on cuda:2"):
        current_platform.logical_device_id_to_visible_device_id(2)


def test_a_count_that_is_no_number_is_refused_by_name(configure):
    with pytest.raises(ValueError, match="EMA_NUM_OWN_GPUS must be a number of GPUs, not 'two'"):
        configure(EMA_NUM_OWN_GPUS="two")


def test_a_worker_is_refused_a_peers_gpu_however_it_was_configured(configure, monkeypatch):
    configure()
    assert current_platform.logical_device_id_to_visible_device_id(0) == 0
    with pytest.raises(ValueError, match="a worker would run on cuda:1"):
        current_platform.logical_device_id_to_visible_device_id(1)
    monkeypatch.setattr("vllm.platforms.interface._assigned_physical_gpu_ids", [GPUS["GPU-other"]])
    with pytest.raises(ValueError, match="a worker would run on cuda:2"):
        current_platform.logical_device_id_to_visible_device_id(0)


def test_ray_is_shown_only_the_engines_own_gpu(configure, monkeypatch):
    # Ray is not installed, and nothing here starts it.
    monkeypatch.setattr("vllm.v1.executor.ray_utils.assert_ray_available", lambda: None)
    monkeypatch.setattr(Executor, "get_class", lambda config: MultiprocExecutor)
    configure("--distributed-executor-backend ray")
    assert os.environ[VISIBLE] == "GPU-own"


@pytest.mark.parametrize(("variables", "own"), [({}, "GPU-own"), (TWO_OWN, "GPU-own,GPU-also-own")])
def test_an_unknown_release_is_shown_only_its_own_gpus(configure, monkeypatch, variables, own):
    monkeypatch.setattr(vllm, "__version__", "0.99.0")
    configure(EMA_ALLOW_NEWER_VLLM="", **variables)
    assert os.environ[VISIBLE] == own


def test_so_is_a_build_in_which_the_guard_cannot_be_placed(configure, monkeypatch):
    monkeypatch.setattr(Platform, "logical_device_id_to_visible_device_id", None)
    configure()
    assert os.environ[VISIBLE] == "GPU-own"


class Worker:
    def __init__(self, events, **_):
        self.events = events
        events.append("made")

    def init_device(self):
        self.events.append("started")


@pytest.fixture
def start_worker(configure, monkeypatch):
    """In a pod, through vLLM's own wrapper. Returns what happened, with `add`'s argument."""
    for method in ("init_worker", "init_device"):  # to put back what the plugin changes
        monkeypatch.setattr(WorkerWrapperBase, method, getattr(WorkerWrapperBase, method))
    # It would replace kernels for the rest of this process.
    monkeypatch.setattr(type(current_platform), "register_triton_kernel_overrides", lambda _: None)
    events = []
    monkeypatch.setattr(peer_gpus, "add", events.append)

    def start(flags="", is_spawned=False):
        config = configure(flags, EMA_NUM_OWN_GPUS="3")
        config.parallel_config.worker_cls = "recording.Worker"
        monkeypatch.setitem(sys.modules, "recording", SimpleNamespace(Worker=Worker))
        monkeypatch.setenv("EMA_PEER_GPUS", "/dev/ema-gpus")
        monkeypatch.setattr("vllm.plugins.load_general_plugins", plugin.register)
        if not is_spawned:
            plugin.register()
        assert events == []
        wrapper = WorkerWrapperBase()
        wrapper.init_worker([{"vllm_config": config, "events": events}])
        wrapper.init_device()
        return events

    return start


@pytest.mark.parametrize(
    ("flags", "events"),
    [
        ("", [0, "made", "started"]),
        ("--pt-load-map-location cuda:2", [2, "made", "started"]),
        ("--pipeline-parallel-size 2", ["made", "started"]),
        ("--device-ids 0", ["made", "started"]),
    ],
)
def test_in_a_pod_only_a_worker_that_can_share_asks_for_its_peers(start_worker, flags, events):
    assert start_worker(flags) == events


def test_a_spawned_worker_asks_before_it_starts_its_device(start_worker):
    assert start_worker(is_spawned=True) == ["made", 0, "started"]


def test_a_fault_in_adding_the_peers_does_not_stop_the_worker(start_worker, monkeypatch):
    monkeypatch.setattr(pod_worker, "gpus_named_in", lambda _: 1 / 0)
    assert start_worker() == ["made", "started"]
