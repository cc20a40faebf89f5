"""Figures of a `Sizing`."""

from collections.abc import Sequence

import numpy as np

from jaxsched.plots.style import COLOURS, Axes, band, label_axis, new_axes
from jaxsched.site.answer import Sizing
from jaxsched.units import DAY_S, HOUR_S


def year(sizing: Sizing, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """On three axes, day by day: the state of charge, the weakest user's rate, and the hours down."""
    (top, middle, bottom), run = (axes := new_axes(axes, rows=3)), sizing.year
    steps = len(run.down)
    starts = np.arange(0, steps, round(DAY_S / run.step_s))
    edges = np.r_[starts, steps] * run.step_s / DAY_S
    low, high = (extreme.reduceat(run.charge[:-1], starts) for extreme in (np.minimum, np.maximum))
    top.stairs(high, edges, baseline=low, fill=True, color=COLOURS[0])
    top.set_ylim(0, 1.02)
    label_axis(top.yaxis, "daily range of charge", "%", 1)
    rate = (np.add.reduceat(run.rate_bps, starts) / np.diff(np.r_[starts, steps])[:, None]).min(1)
    middle.stairs(rate, edges, baseline=None, color=COLOURS[2])
    middle.set_ylim(0, 1.1 * max(rate.max(), 1))
    label_axis(middle.yaxis, "minimum rate", "bit/s", rate)
    bottom.stairs(np.add.reduceat(run.down, starts) * run.step_s / HOUR_S, edges, fill=True, color=COLOURS[1])
    bottom.set(xlabel="time (days)", ylabel="outage (h a day)", ylim=(0, 24))
    for ax in axes:
        ax.set_xlim(0, edges[-1])
        ax.grid(alpha=0.3)
    return axes


def cost(sizing: Sizing, ax: Axes | None = None) -> Axes:
    """The least cost against the downtime allowed, with the chosen system marked."""
    ax = band(sizing.frontier["downtime"], sizing.frontier["cost"][None], new_axes(ax), label="cheapest on a grid")
    ax.plot(sizing.downtime, sizing.cost, "*", color=COLOURS[1], markersize=14, label="chosen", clip_on=False)
    ax.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
    ax.set(ylabel=f"{'lifetime' if sizing.lifetime else 'first'} cost\n(currency of the prices)", xlim=(0, None))
    label_axis(ax.xaxis, "downtime", "%", 1)
    ax.legend(fontsize="small")
    return ax
