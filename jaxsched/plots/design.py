"""Figures of a `Tuning`."""

import numpy as np

from jaxsched.base.checks import suggest
from jaxsched.design.outcome import Tuning
from jaxsched.engine.metrics import METRICS
from jaxsched.plots.style import COLOURS, Axes, band, label_axis, new_axes
from jaxsched.scenario.scenario import numeric_range


def _series(tuning: Tuning, name: str) -> np.ndarray:
    if name not in tuning.history:
        raise ValueError(f"{name!r} is not in the history. {suggest(name, tuning.history)}")
    return tuning.history[name]


def history(tuning: Tuning, name: str = "objective", ax: Axes | None = None) -> Axes:
    """The objective, a tuned path or a constrained metric, step by step."""
    ax, values = new_axes(ax), _series(tuning, name)
    for column in values.reshape(len(values), -1).T:
        band(range(len(values)), column[None], ax, markers=True)
    if name in METRICS:
        label_axis(ax.yaxis, METRICS[name].label, METRICS[name].unit, values)
    else:
        label_axis(
            ax.yaxis, name, numeric_range(tuning.scenario, name).unit if name in tuning.parameters else "", values
        )
    ax.set_xlabel("step")
    return ax


def descent(tuning: Tuning, x: str, y: str, ax: Axes | None = None) -> Axes:
    """The path of two tuned parameters. Draw it over a `heatmap` of the same two."""
    ax, across, up = new_axes(ax), _series(tuning, x), _series(tuning, y)
    ax.plot(across, up, "o-", color=COLOURS[1], markersize=4, markeredgecolor="white", label="descent")
    marks = {"markeredgecolor": "black", "color": "white", "linestyle": ""}
    ax.plot(across[0], up[0], marker="s", markersize=8, label="start", **marks)
    ax.plot(tuning.parameters[x], tuning.parameters[y], marker="*", markersize=14, label="tuned", **marks)
    for axis, path, values in ((ax.xaxis, x, across), (ax.yaxis, y, up)):
        if not axis.get_label_text():
            label_axis(axis, path, numeric_range(tuning.scenario, path).unit, values)
    ax.legend(fontsize="small")
    return ax
