"""Questions 1 to 3: throughput, memory use and latency."""

from ema_sim.hardware import GIB
from ema_sim.pages import table
from ema_sim.paper.setups import LARGE, NAMES, SMALL, Finding, line, span
from ema_sim.plot import draw_memory, new_figure

_SWEEPS = (
    (SMALL, "alpaca", (30, 60, 80, 120)),
    (SMALL, "sharegpt", (1.5, 2.5, 3.5, 5)),
    (LARGE, "alpaca", (20, 30, 45, 70)),
    (LARGE, "sharegpt", (0.75, 1.25, 2, 3)),
)


def throughput() -> Finding:
    figure, (panels,) = new_figure("throughput of the hot GPU", 1, len(_SWEEPS))
    rows = []
    for axes, (setup, dataset, rates) in zip(panels, _SWEEPS, strict=True):
        speeds = {
            system: [setup.run(system, dataset, rate)[0].tokens_per_s for rate in rates]
            for system in ("static", "double", "pie", "paper", "ema")
        }
        for system, values in speeds.items():
            line(axes, system, rates, values)
        name = f"{setup.model}, {NAMES[dataset]}"
        axes.set(title=name, xlabel="requests/s", ylabel="tokens/s", ylim=(0, None))
        static, double, _, paper, ema = (values[-1] for values in speeds.values())
        rows.append((name, paper / static, ema / static, ema / double))
    headings = ("At the highest rate", "paper/static", "ema/static", "ema/double")
    return Finding(table(headings, rows), figure)


def neighbours() -> Finding:
    shares = (1 / 6, 1 / 3, 1 / 2, 1.0)
    figure, (panels,) = new_figure("the hot GPU as its neighbours' load rises", 1, 2)
    gains: dict[float, list[float]] = {share: [] for share in shares}
    worst = []
    for axes, (dataset, rate) in zip(panels, (("alpaca", 100), ("sharegpt", 3.5)), strict=True):
        name = f"{NAMES[dataset]} at {rate}/s"
        runs = {
            system: [SMALL.run(system, dataset, rate, *[rate * s] * 3) for s in shares]
            for system in ("static", "paper", "ema")
        }
        for system, results in runs.items():
            line(axes, system, shares, [gpus[0].tokens_per_s for gpus in results])
        axes.set(title=name, xlabel="their rate over its own", ylabel="tokens/s", ylim=(0, None))
        for share, ema, static in zip(shares, runs["ema"], runs["static"], strict=True):
            hot, *rest = (a.tokens_per_s / b.tokens_per_s for a, b in zip(ema, static, strict=True))
            gains[share].append(hot)
            worst.append(min(rest))
    text = (
        f"Here it is {span(gains[1 / 2])} at half and {span(gains[1])} at equal loads, and no "
        f"neighbour falls below {min(worst):.2f}."
    )
    return Finding(text, figure)


def utilisation() -> Finding:
    """At the paper's rates, and at three times those, where our engine runs out of memory."""
    figure, grid = new_figure("llama-13b on Alpaca, memory in use", 2, SMALL.num_gpus)
    gains = []
    for panels, rates in zip(grid, ((40, 30, 20, 10), (120, 90, 60, 30)), strict=True):
        runs = {system: SMALL.run(system, "alpaca", *rates) for system in ("static", "ema")}
        cells = []
        for gpu, axes in enumerate(panels):
            static, ema = runs["static"][gpu], runs["ema"][gpu]
            draw_memory(axes, SMALL.node.own_blocks, {"static": static, "ema": ema})
            axes.set(title=f"GPU {gpu}: {rates[gpu]}/s", ylim=(0, 2))
            cells.append(f"{ema.tokens_per_s / static.tokens_per_s:.2f}")
        gains.append(", ".join(cells))
    return Finding(f"Here they reach {gains[0]}, and at three times the rates {gains[1]}.", figure)


def latency() -> Finding:
    expansions = (1.0, 1.33, 1.67, 2.0)
    figure, (panels,) = new_figure("a saturated GPU's step as its cache expands", 1, 2)
    over_static, over_local = [], []
    for axes, (setup, rate) in zip(panels, ((SMALL, 5), (LARGE, 3)), strict=True):
        hot = [setup.with_spec(max_expansion=x).run("ema", "sharegpt", rate)[0] for x in expansions]
        sizes = [result.peak_cache_use * setup.node.cache_bytes / GIB for result in hot]
        steps_ms = [1e3 * (result.step_mean_s or 0) for result in hot]
        local_ms = [ms * (1 - result.stall_share) for ms, result in zip(steps_ms, hot, strict=True)]
        line(axes, "ema", sizes, steps_ms)
        axes.plot(sizes, local_ms, "k--", linewidth=1, label="the same batches in local memory")
        axes.set(title=setup.model, xlabel="cache (GiB)", ylabel="mean step (ms)", ylim=(0, None))
        over_static.append(steps_ms[-1] / steps_ms[0] - 1)
        over_local.append(steps_ms[-1] / local_ms[-1] - 1)
    text = (
        f"Here they grow by {span(over_static, '.0%')}, and are {span(over_local, '.0%')} "
        "longer than the same batches in local memory."
    )
    return Finding(text, figure)
