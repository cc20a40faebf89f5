"""What all figures share. Every series has its own colour and its own dashes, so it survives print."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsched.results.estimate import Estimate, estimate
from jaxsched.units import scale_for

Axes = Any
"""A matplotlib `Axes`. matplotlib is imported only when a figure is drawn."""

# The palette of Okabe and Ito, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
UNCARRIED = "more than the backhaul carries"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 2)))
_AS_PRINTED = {"uJ": "µJ", "uW": "µW", "us": "µs", "1/s": "per second"}
_MARKERS = "osD^vPX"


def new_axes(ax: Axes | None, rows: int = 1) -> Axes:
    """``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(rows, sharex=True, figsize=(7, 2.4 + 1.6 * rows), layout="constrained")[1]


def literal(text: str) -> str:
    """``text`` such that matplotlib shows it as written."""
    return text.replace("$", r"\$")


def label_axis(axis: Any, name: str, unit: str, values: ArrayLike, sign: int = 1) -> None:
    """Name an axis and show its ticks in a readable unit, times ``sign``. The data stay as they are, in SI units."""
    from matplotlib import ticker

    factor, shown = scale_for(float(np.nanmax(np.abs(values), initial=0)) / 3, unit)
    text = ticker.FuncFormatter(lambda value, _: f"{sign * value / factor + 0:.6g}")
    axis.set_major_formatter(text)
    if axis.get_scale() == "log":
        axis.set_minor_formatter(ticker.NullFormatter())
        if np.nanmax(values) < 100 * np.nanmin(values):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    shown = _AS_PRINTED.get(shown, shown)
    axis.set_label_text(literal(f"{name} ({shown})" if shown not in ("", "ratio") else name))


def spans_decades(values: ArrayLike) -> bool:
    """Whether an axis of ``values`` reads better on a log scale."""
    ordered = np.sort(values)
    return bool(ordered[0] > 0 and ordered[-1] >= 8 * ordered[0] and np.median(ordered) < 0.9 * ordered.mean())


def band(
    x: ArrayLike, samples: ArrayLike | Estimate, ax: Axes | None = None, *, label: str = "", markers: bool = False
) -> Axes:
    """The mean of ``samples``, ``[seed, x]``, or an estimate, as the next series on the axes, in its 95% band."""
    ax = new_axes(ax)
    turn = sum(line.get_gid() == "series" for line in ax.lines)
    colour, (mean, ci95) = COLOURS[turn % len(COLOURS)], samples if isinstance(samples, Estimate) else estimate(samples)
    marker = _MARKERS[turn % len(_MARKERS)] if markers else ""
    style = {"color": colour, "linestyle": _DASHES[turn % len(_DASHES)], "marker": marker, "markersize": 4}
    ax.plot(x, mean, linewidth=1.4, label=literal(label), gid="series", **style)
    if np.isfinite(ci95).any():
        ax.fill_between(x, mean - ci95, mean + ci95, color=colour, alpha=0.25, linewidth=0)
    ax.grid(alpha=0.3)
    if label:
        ax.legend(fontsize="small", handlelength=3)
    return ax
