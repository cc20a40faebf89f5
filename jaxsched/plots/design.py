"""Figures of a `Tuning`."""

import numpy as np

from jaxsched.base.checks import suggest
from jaxsched.design.outcome import Tuning
from jaxsched.plots import labels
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
    if name in tuning.parameters:
        label_axis(ax.yaxis, labels.of_path(tuning.scenario, name), numeric_range(tuning.scenario, name).unit, values)
    elif name == "objective":  # one that is maximised is stored negated, and shown the right way up
        about = tuning.objective_caption
        label_axis(ax.yaxis, about.label, about.unit, values, sign=about.sign)
        ax.yaxis.set_inverted(about.sign < 0)
    else:
        metric = tuning.after.describe_metric(name)
        label_axis(ax.yaxis, metric.label, metric.unit, values)
    ax.set_xlabel("step of the search")
    ax.locator_params(axis="x", integer=True)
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
            label_axis(axis, labels.of_path(tuning.scenario, path), numeric_range(tuning.scenario, path).unit, values)
    ax.legend(fontsize="small")
    return ax
