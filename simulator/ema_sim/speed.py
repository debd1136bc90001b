"""`make bench-simulator`: how the simulator's own time grows, and how long traces take."""

import argparse
import math
import statistics
import time
from pathlib import Path

from ema_sim.hardware import GPUS, Topology
from ema_sim.loads import Load, poisson_load, trace_load
from ema_sim.models import MODELS
from ema_sim.node import build_node
from ema_sim.systems import SYSTEMS, simulate
from ema_sim.traces import TraceError, read_trace

_ROUNDS = 3
# The cache fills within seconds. Steps before that stream nothing, and would flatter a short run.
_RATE, _LIGHT_RATE, _DURATION_S = 20, 0.5, 150
_TRACE_MODELS = ("llama-13b", "llama-3-8b")


def cpu_s(model: str, system: str, loads: list[Load], duration_s: float) -> float:
    node = build_node(GPUS["a100-40gb"], Topology.NVSWITCH, len(loads), MODELS[model])
    start = time.process_time()
    simulate(node, system, loads, duration_s)
    return time.process_time() - start


def growth(system: str) -> tuple[float, float]:
    """The cost of ten times the duration and of ten times the rate, from interleaved runs."""

    def run(rate: float, duration_s: float) -> float:
        rates = enumerate((rate, _LIGHT_RATE))
        loads = [poisson_load("sharegpt", each, duration_s, 0, gpu) for gpu, each in rates]
        return cpu_s("llama-13b", system, loads, duration_s)

    longer, denser = [], []
    for _ in range(_ROUNDS):
        longer_s, base_s = run(_RATE, 10 * _DURATION_S), run(_RATE, _DURATION_S)
        longer.append(longer_s / base_s)
        denser.append(run(10 * _RATE, _DURATION_S) / base_s)
    return statistics.median(longer), statistics.median(denser)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ema_sim.speed", description=__doc__)
    parser.add_argument("traces", nargs="*", type=Path, help="one for each GPU")
    try:
        traces = [read_trace(path) for path in parser.parse_args().traces]
    except TraceError as error:
        parser.exit(2, f"{error}\n")
    for system in ("static", "paper", "ema"):
        longer, denser = growth(system)
        print(f"{system}: 10 × the duration costs {longer:.1f} ×; 10 × the rate, {denser:.1f} ×")
    for model in _TRACE_MODELS if traces else ():
        duration_s = math.ceil(max(trace.arrival_s[-1] for trace in traces)) + 1
        loads = [trace_load("trace", trace, duration_s) for trace in traces]
        times = (f"{system} {cpu_s(model, system, loads, duration_s):.1f}" for system in SYSTEMS)
        print(f"{model}, seconds for the traces: {', '.join(times)}", flush=True)


if __name__ == "__main__":
    main()
