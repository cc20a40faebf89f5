"""The figure of a `Weather`."""

import numpy as np

from jaxsched.plots.style import Axes, literal, new_axes
from jaxsched.units import DAY_S, HOUR_S
from jaxsched.weather.weather import Weather

_FINEST_S = 600


def weather(weather: Weather, ax: Axes | None = None) -> Axes:
    """The light by day and hour. Where the place is known, lines mark sunrise and sunset: a wrong clock misses them."""
    ax, rows = new_axes(ax), round(DAY_S / max(weather.step_s, _FINEST_S))
    starts = weather.starts
    first_day = starts[0].astype("datetime64[D]")
    since_s = (starts - first_day) / np.timedelta64(1, "s")
    row_s = DAY_S / rows
    phase_s = since_s[0] % row_s if weather.step_s >= _FINEST_S else 0
    cell = ((since_s - phase_s + weather.step_s / 2) // row_s).astype(int)
    days = cell.max() // rows + 1
    sums, counts = (np.bincount(cell, weights, days * rows) for weights in (weather.ghi_w_m2, None))
    light = np.ma.masked_where(counts == 0, sums / np.maximum(counts, 1)).reshape(days, rows).T
    edges = first_day + np.arange(days + 1)
    mesh = ax.pcolormesh(
        edges, (phase_s + row_s * np.arange(rows + 1)) / HOUR_S, light, cmap="cividis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=f"{'tilted' if weather.tilted else 'global horizontal'} light (W/m²)")
    if weather.is_placed:
        from jaxsched.weather import sun

        hours = np.linspace(0, 24, 97)
        times = edges[None] + np.round(hours * HOUR_S - weather.clock_offset_s).astype("timedelta64[s]")[:, None]
        height = sun.height(times.ravel(), sun.Place(weather.latitude or 0, weather.longitude or 0))
        ax.contour(edges, hours, height.reshape(times.shape), [0], colors="white", linewidths=1, linestyles="--")
        ax.plot([], [], "--", color="white", linewidth=1, label="sunrise and sunset")
        ax.legend(fontsize="small", loc="upper right", facecolor="0.3", labelcolor="white")

    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator() if days > 7 else dates.DayLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.set(
        yticks=range(0, 25, 6), ylim=(phase_s / HOUR_S, 24), ylabel=f"hour of the day ({weather.zone})", xlabel="date"
    )
    ax.set_title(literal(weather.source), fontsize="medium")
    return ax
