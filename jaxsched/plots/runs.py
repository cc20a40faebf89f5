"""Figures of one `Result`."""

from collections.abc import Sequence

import numpy as np

from jaxsched.base.checks import suggest, whole
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.meters.kinds import Percentile, Ratio
from jaxsched.plots import labels
from jaxsched.plots.style import COLOURS, UNCARRIED, Axes, band, label_axis, new_axes, spans_decades
from jaxsched.results.result import Result
from jaxsched.units import named_by, show

_MOST_POINTS = 2000
_CELL_EDGE = 0.05


def _check_single(result: Result) -> None:
    if result.batch_axes():
        raise ValueError("result holds several points: pick one, as with jax.tree.map(lambda x: x[0], result).")


def rates(result: Result, ax: Axes | None = None) -> Axes:
    """Each data user's average rate, with its 95% interval, beside the backhaul share."""
    _check_single(result)
    ax = new_axes(ax)
    mean, ci95 = result.estimate("rate_bps")
    share = result.backhaul_share_bps[0] if result.scenario.backhaul.has_trace else result.scenario.share_bps
    ax.bar(range(len(mean)), mean, yerr=np.where(np.isfinite(ci95), ci95, 0), color=COLOURS[0], capsize=3)
    if result.over_backhaul():
        over = np.flatnonzero(mean > share)
        ax.bar(over, mean[over] - share, bottom=share, fill=False, hatch="xx", linewidth=0, label=UNCARRIED)
    ax.axhline(share, color="black", linestyle="--", linewidth=1, label="backhaul share")
    earlier = 0 if ax.get_autoscaley_on() else ax.get_ylim()[1]  # the axis may be shared with another result's
    ax.set(xlabel="data user", ylim=(0, max(1.2 * max(mean.max(), min(share, 3 * mean.max()), 1), earlier)))
    ax.locator_params(axis="x", integer=True)
    label_axis(ax.yaxis, "average rate", "bit/s", ax.get_ylim())
    ax.legend(fontsize="small")
    return ax


def trace(
    result: Result,
    name: str,
    ax: Axes | None = None,
    *,
    users: Sequence[int] | None = None,
    seed: int | None = None,
    running: bool = False,
    label: str = "",
) -> Axes:
    """A recorded signal against time: its mean over seeds in a 95% band, or one ``seed`` of it.

    ``users`` picks the users (the first six by default), and ``running`` plots the average so far.
    """
    _check_single(result)
    if name not in result.trace:
        mend = suggest(name, result.trace) if result.trace else f"Pass record=[{name!r}] to simulate."
        raise ValueError(f"name = {name!r} was not recorded. {mend}")
    ax, values = new_axes(ax), np.asarray(result.trace[name])
    values = values if seed is None else values[[whole("seed", seed, 0, len(values) - 1)]]
    count = np.arange(1, values.shape[1] + 1)
    kept = slice(None, None, -(-len(count) // _MOST_POINTS) if running or seed is None else 1)
    time_s = (count[kept] - 1) * result.settings.stride * result.scenario.period_s
    series = {label: values}
    if values.ndim >= 3:
        series = {f"{label} user {k}".strip(): values[:, :, k] for k in users or range(min(values.shape[2], 6))}
    if values.ndim == 4:
        series = {f"{text}, subband {s}": x[..., s] for text, x in series.items() for s in range(x.shape[-1])}
    for text, samples in series.items():
        band(time_s, (samples.cumsum(1, dtype=float) / count if running else samples)[:, kept], ax, label=text)
    unit = named_by(name)
    title = "running average of " * running + labels.of_signal(name)
    label_axis(
        ax.yaxis,
        title,
        unit,
        [np.median(line.get_ydata()) * 3 for line in ax.lines] if running else ax.get_ylim(),
    )
    label_axis(ax.xaxis, "time", "s", time_s)
    return ax


def _is_measured(result: Result, metric: Metric) -> np.ndarray:
    """Where a seed's own value stands for anything. A ratio without a denominator is stored as 0."""
    values = np.asarray(getattr(result, metric.name))
    if isinstance(metric.kind, Ratio) and (weights := metric.kind.denominator(result.metrics)) is not None:
        return (np.asarray(weights) > 0) | (values != 0)
    if isinstance(metric.kind, Percentile):
        counts = result.histograms.get(metric.kind.histogram.name)
        return values != 0 if counts is None else counts.any(-1)
    return np.ones(values.shape, bool)


def distribution(result: Result, ax: Axes | None = None, *, metric: str = "rate_bps", label: str = "") -> Axes:
    """The distribution of a metric over all users of all seeds, with its 5th percentile marked.

    A user who had nothing to measure, such as one who finished no file, is left out. The legend says how many were.
    """
    _check_single(result)
    about, ax = result.describe_metric(metric), new_axes(ax)
    about.refuse_levels()
    is_measured = _is_measured(result, about)
    if not is_measured.any():
        raise ValueError(f"metric = {metric!r} has no value, as no seed had anything to measure: raise periods.")
    values = np.sort(getattr(result, metric)[is_measured])
    kept = np.unique(np.linspace(0, len(values) - 1, _MOST_POINTS).astype(int))
    edge = float(np.quantile(values, _CELL_EDGE))
    text = f"{label}{': ' * bool(label)}5% below {show(edge, about.unit)}"
    if not is_measured.all():
        text += f" (without the {100 * (1 - is_measured.mean()):.2g}% that have none)"
    band(values[kept], (kept[None] + 1) / len(values), ax, label=text)
    ax.plot(edge, _CELL_EDGE, "o", color=ax.lines[-1].get_color())
    shown = np.concatenate([line.get_xdata() for line in ax.lines])
    ax.set(xscale="log" if spans_decades(shown) else "linear", ylim=(0, 1))
    label_axis(ax.xaxis, about.label, about.unit, np.quantile(shown, [0, 0.5]) if ax.get_xscale() == "log" else shown)
    label_axis(ax.yaxis, "share of users" if about.by_user else "share of seeds", "%", 1)
    return ax
