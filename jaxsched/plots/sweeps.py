"""Figures of a `Sweep`."""

import numpy as np

from jaxsched.base.checks import gathering, one_of
from jaxsched.base.parts import range_of
from jaxsched.plots import labels
from jaxsched.plots.style import UNCARRIED, Axes, band, label_axis, literal, new_axes, spans_decades
from jaxsched.results.estimate import Estimate
from jaxsched.results.export import coordinates
from jaxsched.results.result import CARRIED_RATES, Sweep
from jaxsched.scenario.files import short_labels
from jaxsched.scenario.scenario import Scenario, lookup


def _estimate(sweep: Sweep, metric: str) -> Estimate:
    """A metric by user is pooled over the users. A share of which nothing was seen has no band.

    A point at which there was nothing to measure is left out.
    """
    found = sweep.pooled(metric, over_users=True)
    mean, ci95 = found.seen
    return Estimate(np.where(found.is_unknown, np.nan, mean), ci95 * found.widening)


def _mark_uncarried(ax: Axes, metric: str, x: np.ndarray, y: np.ndarray) -> None:
    """Cross out rates that the backhaul cannot carry."""
    if metric in CARRIED_RATES and x.size:
        named = any(marks.get_label() == UNCARRIED for marks in ax.collections)
        ax.scatter(x, y, marker="x", s=60, color="black", linewidths=1, zorder=3, label=None if named else UNCARRIED)
        ax.legend(fontsize="small", handlelength=3)


def _first_point(sweep: Sweep) -> Scenario:
    with gathering():  # the sweep has given its warnings
        return sweep.scenario.set({path: along[0] for path, along in sweep.axes.items()})


def _place(ax: Axes, side: str, sweep: Sweep, path: str) -> np.ndarray:
    """Set up one side of the axes for a swept path, and return the positions of its values."""
    axis, values = getattr(ax, f"{side}axis"), coordinates(sweep.axes[path])
    if isinstance(values[0], str):
        axis.set_ticks(range(len(values)), [literal(text) for text in short_labels(sweep.axes[path])], fontsize="small")
        axis.set_label_text(literal(labels.of_path(_first_point(sweep), path)))
        return np.arange(len(values))
    ax.set(**{f"{side}scale": "log" if spans_decades(values) else "linear"})
    first = _first_point(sweep)
    label_axis(axis, labels.of_path(first, path), range_of(lookup(first, path)[0]).unit, values)
    return np.array(values)


def lines(
    sweep: Sweep, metric: str = "min_rate_bps", ax: Axes | None = None, *, x: str | None = None, label: str = ""
) -> Axes:
    """A metric against the axis ``x`` (the first by default), with a line and a 95% band for each other point."""
    paths, found = list(sweep.axes), _estimate(sweep, metric)
    x = x or paths[0]
    one_of("x", x, paths, "an axis of this sweep")
    ax, found = new_axes(ax), Estimate(*(np.moveaxis(part, paths.index(x), -1) for part in found))
    others, positions = [path for path in paths if path != x], _place(ax, "x", sweep, x)
    order = np.argsort(positions)
    legends = [labels.of_values(_first_point(sweep), path, sweep.axes[path]) for path in others]
    for at in np.ndindex(found.mean.shape[:-1]):
        names = [legend[i] for legend, i in zip(legends, at, strict=True)]
        band(positions[order], found.at((*at, order)), ax, label=", ".join(filter(None, [label, *names])), markers=True)
    over = np.moveaxis(sweep.over_backhaul(), paths.index(x), -1)
    _mark_uncarried(ax, metric, np.broadcast_to(positions, over.shape)[over], found.mean[over])
    label_axis(ax.yaxis, sweep.describe_metric(metric).label, sweep.describe_metric(metric).unit, ax.get_ylim())
    return ax


def heatmap(sweep: Sweep, metric: str = "min_rate_bps", ax: Axes | None = None) -> Axes:
    """The estimate of a metric over a sweep with two axes: the first across, the second up."""
    if len(sweep.axes) != 2:
        raise ValueError(f"The sweep has {len(sweep.axes)} axes and a heat map needs 2: use plots.lines.")
    ax, mean = new_axes(ax), _estimate(sweep, metric).mean
    x, y = (_place(ax, side, sweep, path) for side, path in zip("xy", sweep.axes, strict=True))
    edges = _edges(np.sort(x), ax.get_xscale()), _edges(np.sort(y), ax.get_yscale())
    mesh = ax.pcolormesh(*edges, mean[np.argsort(x)][:, np.argsort(y)].T, cmap="cividis")
    across, up = np.nonzero(sweep.over_backhaul())
    _mark_uncarried(ax, metric, x[across], y[up])
    label_axis(
        ax.figure.colorbar(mesh, ax=ax).ax.yaxis,
        sweep.describe_metric(metric).label,
        sweep.describe_metric(metric).unit,
        mean,
    )
    return ax


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    at = np.log(centres) if scale == "log" else centres
    half = np.diff(at) / 2 if len(at) > 1 else np.array([abs(at[0]) / 2 or 0.5])
    edges = np.r_[at[0] - half[0], at[:-1] + half[: len(at) - 1], at[-1] + half[-1]]
    return np.exp(edges) if scale == "log" else edges
