"""Draws the sweep. Needs the `plot` extra."""

from typing import Any

from matplotlib.figure import Figure

from ema_lab.bench.results import describe_device
from ema_sim.plot import COLOURS, new_figure

_LINES = {
    "static": ("stock", COLOURS["static"]),
    "double": ("stock with twice the cache", COLOURS["double"]),
    "borrower": ("EMA", COLOURS["ema"]),
}
_PANELS = {"tokens_per_s": "tokens a second", "first_token_p99_s": "first token, p99 (s)"}


def draw_sweep(result: dict[str, Any]) -> Figure:
    title = f"medians of {result['rounds']} rounds"
    source = f"Measured on {describe_device(result)}"
    figure, [[*panels, hits]] = new_figure(title, 1, 3, source=source)
    points = result["points"]
    loads = [point["load"] for point in points]
    for axes, (key, label) in zip(panels, _PANELS.items(), strict=True):
        for system, (name, colour) in _LINES.items():
            axes.plot(loads, [x[f"{system}_{key}"] for x in points], ".-", c=colour, label=name)
        axes.set_ylabel(label)
    hits.plot(loads, [x["lender_hits_vs_static"] for x in points], ".-", c=COLOURS["ema"])
    hits.set_ylabel("lender's hits over stock's")
    for axes in figure.axes:
        axes.set_xlabel("load over what stock holds")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return figure
