"""Figures of a `Sweep`."""

import numpy as np

from jaxsched.base.checks import suggest
from jaxsched.engine.metrics import metric_named
from jaxsched.plots.style import Axes, band, label_axis, literal, new_axes, spans_decades
from jaxsched.results.export import coordinates
from jaxsched.results.result import Sweep
from jaxsched.scenario.files import label as name_of
from jaxsched.scenario.scenario import numeric_range


def _by_seed(sweep: Sweep, metric: str) -> np.ndarray:
    if metric_named(metric).by_user:
        raise ValueError(f"metric = {metric!r} has a value for each user: plot one such as 'min_rate_bps'.")
    return np.asarray(sweep.metrics[metric])


def _place(ax: Axes, side: str, sweep: Sweep, path: str) -> np.ndarray:
    """Set up one side of the axes for a swept path, and return the positions of its values."""
    axis, values = getattr(ax, f"{side}axis"), coordinates(sweep.axes[path])
    if isinstance(values[0], str):
        axis.set_ticks(range(len(values)), [literal(str(value)) for value in values], fontsize="small")
        axis.set_label_text(literal(path))
        return np.arange(len(values))
    ax.set(**{f"{side}scale": "log" if spans_decades(values) else "linear"})
    first = sweep.scenario.set({other: along[0] for other, along in sweep.axes.items()})
    label_axis(axis, path, numeric_range(first, path).unit, values)
    return np.array(values)


def lines(
    sweep: Sweep, metric: str = "min_rate_bps", ax: Axes | None = None, *, x: str | None = None, label: str = ""
) -> Axes:
    """A metric against the axis ``x`` (the first by default), with a line and a 95% band for each other point."""
    paths, values = list(sweep.axes), _by_seed(sweep, metric)
    x = x or paths[0]
    if x not in paths:
        raise ValueError(f"x = {x!r} is not an axis of this sweep. {suggest(x, paths)}")
    ax, values = new_axes(ax), np.moveaxis(values, paths.index(x), -1)
    others, positions = [path for path in paths if path != x], _place(ax, "x", sweep, x)
    order = np.argsort(positions)
    for at in np.ndindex(values.shape[:-2]):
        names = [
            f"{path.rpartition('.')[2]} = {name_of(sweep.axes[path][i])}" for path, i in zip(others, at, strict=True)
        ]
        band(positions[order], values[at][:, order], ax, label=", ".join(filter(None, [label, *names])), markers=True)
    label_axis(ax.yaxis, metric_named(metric).label, metric_named(metric).unit, ax.get_ylim())
    return ax


def heatmap(sweep: Sweep, metric: str = "min_rate_bps", ax: Axes | None = None) -> Axes:
    """The mean of a metric over a sweep with two axes: the first across, the second up."""
    if len(sweep.axes) != 2:
        raise ValueError(f"The sweep has {len(sweep.axes)} axes and a heat map needs 2: use plots.lines.")
    ax, mean = new_axes(ax), _by_seed(sweep, metric).mean(-1)
    x, y = (_place(ax, side, sweep, path) for side, path in zip("xy", sweep.axes, strict=True))
    edges = _edges(np.sort(x), ax.get_xscale()), _edges(np.sort(y), ax.get_yscale())
    mesh = ax.pcolormesh(*edges, mean[np.argsort(x)][:, np.argsort(y)].T, cmap="cividis")
    label_axis(ax.figure.colorbar(mesh, ax=ax).ax.yaxis, metric_named(metric).label, metric_named(metric).unit, mean)
    return ax


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    at = np.log(centres) if scale == "log" else centres
    half = np.diff(at) / 2 if len(at) > 1 else np.array([abs(at[0]) / 2 or 0.5])
    edges = np.r_[at[0] - half[0], at[:-1] + half[: len(at) - 1], at[-1] + half[-1]]
    return np.exp(edges) if scale == "log" else edges
