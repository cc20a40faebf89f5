"""From a file's readings to `Weather`: one clock, one even grid, light that fits the sun, and no gaps."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.units import HOUR_S
from jaxsched.weather import columns, plausibility, stamps, sun, timeline
from jaxsched.weather.notes import CENTRE, END, START
from jaxsched.weather.plausibility import Record
from jaxsched.weather.table import Readings

_LEAST_KNOWN = 0.8
"""A column beside the global light is used if this share of it is there."""
_CLOSURE = 0.15
"""Direct and diffuse light are used if they add up to the global light within this share."""
_LOWEST_SUN = 0.065
"""The cosine of the zenith below which direct horizontal light is not turned to face the sun."""
_SOLAR_CONSTANT_W_M2 = 1361

Series = dict[str, np.ndarray]


class Options(NamedTuple):
    """Those of `read_weather`."""

    unit: str | None
    timezone: str | None
    stamp: str | None
    fill_gaps: bool
    trust: bool


def fields(found: Readings, options: Options) -> dict[str, Any]:
    """The fields of a `Weather`."""
    step_s = stamps.step_of(found.stamps.times)
    found = _as_steps(found, options, step_s)
    series, units = _in_si_units(found, options.unit, step_s)
    record, light, height = _placed(found, series, options, step_s)
    if (fill := plausibility.fill_value(record)) is not None:
        warn(f"Took the reading {fill:g} as missing: it is a fill value, as it stays the same or comes at night.")
        series |= {role: np.where(series[role] == fill, np.nan, series[role]) for role in series.keys() & columns.LIGHT}
        record, light, height = _placed(found, series, options, step_s)
    record = record if options.trust else plausibility.mended(record)
    if (fault := plausibility.fault(record)) and not options.trust:
        raise ValueError(f"{fault}. If the file is right as it is, set trust (--trust).")
    if remark := f"Read on trust, although {fault}." if fault else record.clock.remark:
        warn(remark)

    ghi = np.where(timeline.missing_at_night(record.ghi, step_s, height), 0, record.ghi)
    kept, ghi = timeline.close_gaps(record.starts, ghi, step_s, options.fill_gaps)
    rows = np.isfinite(record.ghi).sum()
    beside: dict[str, Any] = {
        role: _interpolated(light[role][kept], rows) for role in ("air_c", "wind_m_s") if role in light
    }
    if height is not None and not found.tilted:
        beside |= _split({role: x[kept] for role, x in light.items()}, ghi)
    used = [role for role in units if role == "ghi" or "ghi" not in units or _is_used(role, beside)]
    reading = {columns.LABELS[role]: f"{found.columns[role].name!r}, as {units[role]}" for role in used}
    reading["clock"] = str(record.clock)
    if len(dark := plausibility.dead_days(record)):
        reading["days without light"] = ", ".join(map(str, dark[:6]))
    return {
        "ghi_w_m2": ghi,
        "step_s": step_s,
        "times": record.starts[kept],
        "utc_offset_s": record.clock.utc_offset_s,
        "latitude": found.notes.latitude,
        "longitude": found.notes.longitude,
        "tilted": found.tilted,
        **beside,
        "reading": reading,
    }


def _is_used(role: str, beside: dict[str, Any]) -> bool:
    return beside.get(role, beside.get("dni_w_m2") if role in columns.LIGHT else None) is not None


def _as_steps(found: Readings, options: Options, step_s: int) -> Readings:
    """With running totals turned into each step's own, and a reanalysis's sampled hours put in their place."""
    light = {role: column for role, column in found.columns.items() if role in columns.LIGHT}
    added = {role: timeline.from_running_total(found.stamps.times, column.values) for role, column in light.items()}
    if steps := {role: light[role]._replace(values=x) for role, x in added.items() if x is not None}:
        warn("The light is an accumulated total, so each step takes what it added.")
        return found._replace(columns=found.columns | steps, notes=found.notes._replace(position=END))
    peak = np.nanmax(light["ghi"].values, initial=0) if "ghi" in light else np.inf
    if found.notes.hourly_totals and step_s > HOUR_S and not options.unit and peak < _SOLAR_CONSTANT_W_M2 * HOUR_S:
        warn(
            f"Each total covers one hour, and is sampled every {step_s / HOUR_S:g}: it stands for the hours around it."
        )
        hourly = {role: column._replace(unit="J/m2/h") for role, column in light.items()}
        notes = found.notes._replace(position=CENTRE, shift_s=-HOUR_S / 2)
        return found._replace(columns=found.columns | hourly, notes=notes)
    return found


def _in_si_units(found: Readings, unit: str | None, step_s: int) -> tuple[Series, dict[str, str]]:
    """Each role's readings, and the unit that they were taken to be in."""
    needed, read = ("ghi",) if "ghi" in found.columns else columns.LIGHT, {}
    for role, column in found.columns.items():
        if role in columns.LIGHT:
            with contextlib.suppress(*[ValueError] * (role not in needed)):
                read[role] = columns.to_watts(column._replace(unit=unit or column.unit), step_s, assumed_ok=not unit)
        else:
            read[role] = (columns.to_celsius if role == "air_c" else columns.to_metres_a_second)(column)
    order = sorted(read, key=list(columns.LABELS).index)
    return {role: read[role].values for role in order}, {role: read[role].unit for role in order}


def _placed(found: Readings, series: Series, options: Options, step_s: int) -> tuple[Record, Series, np.ndarray | None]:
    """The global light and all the series on one grid, with the cosine of the sun's zenith if the place is known."""
    about, guide = found.notes, series["ghi"] if "ghi" in series else series["dhi"]
    declared_s = None if options.timezone else about.utc_offset_s
    times, offset_s = timeline.on_standard_time(found.stamps, guide, options.timezone or about.timezone, declared_s)
    clock = sun.Clock(offset_s, sun.POSITIONS.get(options.stamp or "", END if found.stamps.ending else about.position))
    shift, place, height = np.timedelta64(round(about.shift_s), "s"), None, None
    if about.latitude is not None and about.longitude is not None:
        place = sun.Place(about.latitude, about.longitude)
        clock = sun.settle(clock, times + shift, guide, step_s, place.longitude)
    position = clock.position or START
    marks = timeline.as_one_year(times - np.timedelta64(step_s * int(position), "s"))
    grid, series = timeline.on_grid(marks, series, step_s)
    starts = grid + shift - np.timedelta64(round(step_s * (position % 1)), "s")
    if place:
        height = sun.height(starts + np.timedelta64(round(step_s / 2 - (clock.utc_offset_s or 0)), "s"), place)
    series |= _with_all_three(series, height)
    if np.isfinite(series["ghi"]).sum() < 2:
        raise ValueError("it has fewer than two valid readings: check the file, or set column (--column).")
    unit_known = bool(options.unit) or any(
        columns.has_unit(found.columns[x].unit) for x in found.columns.keys() & {"ghi", "dhi"}
    )
    return Record(series["ghi"], starts, step_s, place, clock, unit_known, found.tilted), series, height


def _with_all_three(series: Series, height: np.ndarray | None) -> Series:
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


def _split(light: Series, ghi: np.ndarray) -> dict[str, np.ndarray]:
    """The file's own direct and diffuse light, if they are sound. Where they are missing, all light is diffuse."""
    if "dni" not in light or "dhi" not in light:
        return {}
    known = np.isfinite(light["dni"] + light["dhi"])
    whole, parts = ghi[known].sum(), (light["bhi"] + light["dhi"])[known]
    if whole < _LEAST_KNOWN * ghi.sum() or not light["dhi"][known].any():
        return {}
    if abs(np.nansum(parts) - whole) > _CLOSURE * whole:
        warn("The file's direct and diffuse light do not add up to its global light, so they are left out.")
        return {}
    return {"dni_w_m2": np.where(known, light["dni"], 0), "dhi_w_m2": np.where(known, light["dhi"], ghi)}


def _interpolated(values: np.ndarray, rows: int) -> np.ndarray | None:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) >= _LEAST_KNOWN * rows else None
