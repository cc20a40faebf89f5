"""From a file's readings to `Weather`: one clock, one even grid, and no gaps."""

import contextlib
from typing import Any

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.weather import columns, stamps, sun, timeline
from jaxsched.weather.notes import END, START
from jaxsched.weather.table import Readings

_LEAST_KNOWN = 0.8
"""A column beside the global light is used if this share of it is there."""
_CLOSURE = 0.15
"""Direct and diffuse light are used if they add up to the global light within this share."""
_LOWEST_SUN = 0.065
"""The cosine of the zenith below which direct horizontal light is not turned to face the sun."""


def fields(
    found: Readings, unit: str | None, timezone: str | None, stamp: str | None, fill_gaps: bool
) -> dict[str, Any]:
    """The fields of a `Weather`."""
    about, step_s = found.notes, stamps.step_of(found.stamps.times)
    series = _in_si_units(found, unit, step_s)
    guide = series["ghi"] if "ghi" in series else series["dhi"]
    times, offset_s = timeline.on_standard_time(
        found.stamps, guide, timezone or about.timezone, about.utc_offset_s if not timezone else None
    )
    declared = END if found.stamps.ending else about.position
    clock = sun.Clock(offset_s, sun.POSITIONS[stamp] if stamp else declared)
    shift = np.timedelta64(round(about.shift_s), "s")
    placed = about.latitude is not None and about.longitude is not None
    if placed:
        clock = sun.settle(clock, times + shift, guide, step_s, about.longitude or 0)

    position = clock.position or START
    marks = timeline.as_one_year(times - np.timedelta64(step_s * int(position), "s"))
    grid, series = timeline.on_grid(marks, series, step_s)
    starts = grid + shift - np.timedelta64(round(step_s * (position % 1)), "s")
    height = None
    if placed:
        middles = starts + np.timedelta64(round(step_s / 2 - (clock.utc_offset_s or 0)), "s")
        height = np.cos(
            np.radians(sun.position(middles, about.latitude or 0, about.longitude or 0)["zenith"].to_numpy())
        )
    light = _with_all_three(series, height)
    ghi = np.where(timeline.missing_at_night(light["ghi"], step_s, height), 0, light["ghi"])
    kept, ghi = timeline.close_gaps(grid, ghi, step_s, fill_gaps)
    return {
        "ghi_w_m2": ghi,
        "step_s": step_s,
        "times": starts[kept],
        "utc_offset_s": clock.utc_offset_s,
        **_split({role: x[kept] for role, x in light.items()}, ghi, None if height is None else height[kept]),
        **{role: _interpolated(series[role][kept]) for role in ("air_c", "wind_m_s") if role in series},
    }


def _in_si_units(found: Readings, unit: str | None, step_s: int) -> dict[str, np.ndarray]:
    needed = ("ghi",) if "ghi" in found.columns else columns.LIGHT
    series = {}
    for role, column in found.columns.items():
        if role in columns.LIGHT:
            with contextlib.suppress(*[ValueError] * (role not in needed)):
                series[role] = columns.to_watts(column._replace(unit=unit or column.unit), step_s, assumed_ok=not unit)
        else:
            series[role] = (columns.to_celsius if role == "air_c" else columns.to_metres_a_second)(column)
    return series


def _with_all_three(series: dict[str, np.ndarray], height: np.ndarray | None) -> dict[str, np.ndarray]:
    """Global, direct normal and diffuse light, as far as any two give the third. ``height`` is cos(zenith)."""
    light = {role: series[role] for role in columns.LIGHT if role in series}
    if height is not None and "dni" in light:
        light.setdefault("bhi", light["dni"] * np.maximum(height, 0))
    if "ghi" not in light:
        if "bhi" not in light:
            raise ValueError(
                "it has direct and diffuse light but no global, and adding them needs the sun's position: "
                "give latitude and longitude (--latitude, --longitude)."
            )
        light["ghi"] = light["bhi"] + light["dhi"]
    if "dhi" in light:
        light.setdefault("bhi", np.maximum(light["ghi"] - light["dhi"], 0))
    elif "bhi" in light:
        light["dhi"] = np.maximum(light["ghi"] - light["bhi"], 0)
    if height is not None and "bhi" in light:
        light.setdefault("dni", np.minimum(light["bhi"] / np.maximum(height, _LOWEST_SUN), columns.BRIGHTEST_W_M2))
    return light


def _split(light: dict[str, np.ndarray], ghi: np.ndarray, height: np.ndarray | None) -> dict[str, np.ndarray]:
    """The file's own direct and diffuse light, if they are sound. Where they are missing, all light is diffuse."""
    if height is None or "dni" not in light or "dhi" not in light:
        return {}
    known = np.isfinite(light["dni"] + light["dhi"])
    whole, parts = ghi[known].sum(), (light["bhi"] + light["dhi"])[known]
    if whole < _LEAST_KNOWN * ghi.sum() or not light["dhi"][known].any():
        return {}
    if abs(np.nansum(parts) - whole) > _CLOSURE * whole:
        warn("The file's direct and diffuse light do not add up to its global light, so they are left out.")
        return {}
    return {"dni_w_m2": np.where(known, light["dni"], 0), "dhi_w_m2": np.where(known, light["dhi"], ghi)}


def _interpolated(values: np.ndarray) -> np.ndarray | None:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) >= _LEAST_KNOWN * len(values) else None
