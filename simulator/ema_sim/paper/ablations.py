"""Questions 4 to 6, and the cap: what each part of the design is worth."""

from dataclasses import replace

from ema_node.spec.memory_slice import Layout
from ema_sim.loads import poisson_load
from ema_sim.paper.setups import (
    DURATIONS_S,
    LARGE,
    SMALL,
    Finding,
    line,
    span,
    total_speed,
)
from ema_sim.plot import COLOURS, new_figure
from ema_sim.systems import simulate

_SLAB_BLOCKS = (1, 10, 30, 100)
_GROUP_SIZES = (1, 2, 4)
_SLICE_STUDY_S = 60
_BURST_PERIOD_S, _BURST_SHARE = 20, 3 / 20


def prefetch() -> Finding:
    rates = (60, 80, 100, 120)
    figure, ((speed, latency),) = new_figure("llama-13b on Alpaca, the hot GPU", 1, 2)
    runs = {
        system: [SMALL.run(system, "alpaca", rate)[0] for rate in rates]
        for system in ("static", "on-demand", "ema")
    }
    for system, results in runs.items():
        line(speed, system, rates, [result.tokens_per_s for result in results])
        line(latency, system, rates, [1e3 * (result.tpot_mean_s or 0) for result in results])
    speed.set(xlabel="requests/s", ylabel="tokens/s", ylim=(0, None))
    latency.set(xlabel="requests/s", ylabel="per token, mean (ms)", ylim=(0, None))
    static, on_demand, ema = (results[-1].tokens_per_s for results in runs.values())
    text = (
        f"Here it gives {on_demand / static:.2f} of stock's throughput, where prefetching gives "
        f"{ema / static:.2f}."
    )
    return Finding(text, figure)


def reclaim() -> Finding:
    mixes = ((5, 1.5, 1, 0.5), (5, 5, 2, 1), (5, 5, 5, 2))
    figure, grid = new_figure("llama-13b on ShareGPT, with and without reclaiming", 2, len(mixes))
    gains, worst = [], []
    for speed, preemptions, rates in zip(*grid, mixes, strict=True):
        systems = ("static", "no-reclaim", "ema")
        runs = {system: SMALL.run(system, "sharegpt", *rates) for system in systems}
        for shift, (system, gpus) in enumerate(runs.items(), -1):
            x, colour = [gpu + 0.28 * shift for gpu in range(len(gpus))], COLOURS[system]
            speed.bar(x, [gpu.tokens_per_s for gpu in gpus], 0.26, color=colour, label=system)
            preemptions.bar(x, [gpu.preemptions for gpu in gpus], 0.26, color=colour)
            recalled = [gpu.recall_preemptions for gpu in gpus]
            preemptions.bar(x, recalled, 0.26, color="black", label="for a recall")
        for axes, label in ((speed, "tokens/s"), (preemptions, "preemptions")):
            axes.set_xticks(range(len(rates)), [f"{rate:g}/s" for rate in rates])
            axes.set(ylabel=label)
        static, never, ema = runs.values()
        worst.append(
            [
                min(a.tokens_per_s / b.tokens_per_s for a, b in zip(gpus, static, strict=True))
                for gpus in (ema, never)
            ]
        )
        gains.append(total_speed(ema) / total_speed(never) - 1)
    with_it, without = map(min, zip(*worst, strict=True))
    text = (
        f"Here the change is {span(gains, '+z.0%')}. The worst GPU gets {with_it:.2f} of stock's "
        f"throughput with reclaiming, and {without:.2f} without."
    )
    return Finding(text, figure)


def slices() -> Finding:
    setups = ((replace(SMALL, model="opt-13b"), 5), (replace(LARGE, num_gpus=4), 3))
    figure, grid = new_figure("a saturated GPU on ShareGPT, by slab and group size", 2, len(Layout))
    smallest, papers, best, automatic = [], [], [], []
    for panels, (setup, rate) in zip(grid, setups, strict=True):
        loads = [
            poisson_load("sharegpt", r, _SLICE_STUDY_S, 1, gpu)
            for gpu, r in enumerate((rate, 0.5, 0.5, 0.5))
        ]
        static, auto = (
            simulate(setup.node, system, loads, _SLICE_STUDY_S)[0].tokens_per_s
            for system in ("static", "ema")
        )
        found = {}
        for axes, layout in zip(panels, Layout, strict=True):
            for size in (1,) if layout is Layout.LAYER_MAJOR else _GROUP_SIZES:
                gains = []
                for blocks in _SLAB_BLOCKS:
                    node = setup.with_spec(
                        layout=layout, layer_group_size=size, slab_blocks=blocks
                    ).node
                    gains.append(
                        simulate(node, "ema", loads, _SLICE_STUDY_S)[0].tokens_per_s / static
                    )
                axes.semilogx(
                    _SLAB_BLOCKS, gains, marker="o", markersize=3, label=f"group of {size}"
                )
                found[layout, size] = gains
            axes.axhline(auto / static, color="black", linewidth=1, linestyle="--", label="auto")
            axes.set_title(f"{setup.model}, {layout}", fontsize="medium")
            axes.set(xlabel="blocks in a slab", ylabel="ema / static", ylim=(0.9, 1.7))
        smallest += [gains[0] for gains in found.values()]
        papers.append(found[Layout.LAYER_GROUP_MAJOR, 4][_SLAB_BLOCKS.index(10)])
        best.append(max(map(max, found.values())))
        automatic.append(auto / static)
    text = (
        f"Here those sizes gain {span(papers)}, and slabs of one block {span(smallest)}. EMA's own "
        f"choice gains {span(automatic)}, and the best {span(best)}."
    )
    return Finding(text, figure)


def cap() -> Finding:
    """A saturated borrower beside one lender whose requests come in bursts, over three seeds."""
    pair, duration_s = replace(SMALL, num_gpus=2), DURATIONS_S["sharegpt"]
    counts, gains = [], []
    mixes = [pair.loads("sharegpt", (5, 1.5), seed) for seed in (1, 2, 3)]
    mixes = [[steady, other.in_bursts(_BURST_PERIOD_S, _BURST_SHARE)] for steady, other in mixes]
    static = [simulate(pair.node, "static", loads, duration_s) for loads in mixes]
    for cooldown_s in (0, pair.spec.preemption_cooldown_s):
        node = pair.with_spec(preemption_cooldown_s=cooldown_s, host_memory=0).node
        runs = [simulate(node, "ema", loads, duration_s)[0] for loads in mixes]
        counts.append(sum(run.recall_preemptions for run in runs))
        gains.append(total_speed(runs) / total_speed(run[0] for run in static))
    return Finding(
        f"Here, with a bursty lender and no host memory, it takes preemptions from {counts[0]} "
        f"to {counts[1]}, and the borrower's gain from {gains[0]:.2f} to {gains[1]:.2f}."
    )
