"""Small nodes and loads for tests."""

from ema_node.spec.memory_slice import SliceSpec
from ema_sim.hardware import GPUS, Topology
from ema_sim.loads import poisson_load
from ema_sim.models import MODELS
from ema_sim.node import build_node


def node_of(
    num_gpus=1, topology="nvswitch", blocks=None, model="llama-13b", gpu="a100-40gb", **spec
):
    cache_bytes = blocks and blocks * 16 * MODELS[model].token_bytes
    return build_node(
        GPUS[gpu], Topology(topology), num_gpus, MODELS[model], SliceSpec(**spec), cache_bytes
    )


def sharegpt(duration_s, *rates, seed=1):
    return [poisson_load("sharegpt", rate, duration_s, seed, gpu) for gpu, rate in enumerate(rates)]
