"""From a file's readings to an even series in W/m², with no gaps."""

import calendar
import itertools
import re
import warnings
import zoneinfo

import numpy as np
import pandas as pd

from jaxsched.units import DAY_S, HOUR_S
from jaxsched.weather.stamps import Stamps

_LONGEST_FILL_S = 3 * HOUR_S
_MOST_STEPS = 20_000_000
_BRIGHTEST_W_M2 = 2000
# Between them these zones have the clock changes of most places that have any.
_SUMMER_TIMES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")
_SUMMER_TIMES += ("Pacific/Auckland", "America/Santiago")  # type: ignore[assignment]


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(np.int64)


def undo_clock_changes(stamps: Stamps, timezone: str | None) -> Stamps:
    """Stamps on standard time. Without ``timezone``, a skipped or repeated hour must match a known rule."""
    if timezone is None and stamps.utc_offset_s is not None:
        return stamps
    local = pd.DatetimeIndex(stamps.times)
    summer = ~local.duplicated(keep="first" if local[0] <= local[-1] else "last")  # a repeated hour's first pass
    for zone in [timezone] if timezone else _SUMMER_TIMES:
        try:
            aware = local.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous=summer, nonexistent="NaT")
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            if timezone:
                raise ValueError(f"timezone = {zone!r} is not known: give a name such as 'America/Lima'.") from None
            continue
        if aware.hasnans:
            if timezone:
                raise ValueError(
                    f"{local[aware.isna()][0]} does not exist in timezone = {zone!r}: give the file's own zone."
                )
            continue
        offset = _seconds(stamps.times) - _seconds(aware.tz_convert(None).to_numpy())
        standard = stamps.times - (offset - offset.min()).astype("timedelta64[s]")
        if timezone:
            return stamps if stamps.utc_offset_s is not None else Stamps(standard, float(offset.min()), stamps.ending)
        if _irregular(standard) < _irregular(stamps.times):
            warnings.warn("The times follow daylight saving, and were put back on standard time.", stacklevel=3)
            return stamps._replace(times=standard)
    return stamps


def step_of(times: np.ndarray) -> int:
    """The commonest spacing, in seconds."""
    gaps = np.diff(np.unique(_seconds(times)))
    if not gaps.size:
        raise ValueError("it has fewer than two different times: give a series of readings.")
    spacings, counts = np.unique(np.where(gaps > 45, np.round(gaps / 30) * 30, gaps), return_counts=True)
    return int(spacings[counts.argmax()])


def _irregular(times: np.ndarray) -> int:
    return int((np.diff(np.sort(_seconds(times))) != step_of(times)).sum())


def as_one_year(times: np.ndarray) -> np.ndarray:
    """A typical year's months, whatever years they came from, as one year. Real years are left alone."""
    index = pd.DatetimeIndex(times)
    year = 2004 if ((index.month == 2) & (index.day == 29)).any() else 2001
    days = pd.to_datetime({"year": np.full(len(index), year), "month": index.month, "day": index.day})
    nominal = days.to_numpy("datetime64[s]") + (times - times.astype("datetime64[D]"))
    distinct = len(np.unique(nominal)) >= len(np.unique(times)) - 1
    return nominal if distinct and np.ptp(_seconds(times)) > np.ptp(_seconds(nominal)) + 2 * DAY_S else times


def to_watts(values: np.ndarray, unit: str, step_s: float, assumed_ok: bool) -> np.ndarray:
    """Readings in W/m², with NaN for fill values and 0 for a sensor's small offset at night."""
    text = unit.lower().replace("²", "2").replace("^", "").replace("-hr", "h")
    match = re.search(r"(?<![a-z])([km]?)(wh|w|j)(?:[ _/.·*]|per)*(c?m)-?2(?:/(day|d|hr|h))?", text)
    match = match or re.search(r"(?<![a-z])(m)(j)()/(hr)", text)
    factor = 1.0
    if match:
        prefix, quantity, area, per = match.groups()
        factor = {"": 1, "k": 1e3, "m": 1e6 if quantity == "j" else 1e-3}[prefix] * (1e4 if area == "cm" else 1)
        span_s = {"d": DAY_S, "h": HOUR_S}[per[0]] if per else step_s
        factor *= {"w": 1, "wh": HOUR_S / span_s, "j": 1 / span_s}[quantity]
    elif not assumed_ok or re.search(r"lux|mol|\[.+\]", text):
        raise ValueError(
            f"the unit in {unit!r} is not one of irradiance: set unit (--unit), such as 'W/m2' or 'MJ/m2'."
        )
    filler = np.isin(np.floor(values), (9999, 99999, 999999)) | (values <= -99)
    watts = np.where(filler, np.nan, values * factor)
    valid = watts[np.isfinite(watts)]
    too_dim = not match and len(valid) * step_s >= DAY_S / 2 and 0 < valid.max(initial=0) < 5
    if too_dim or (valid > _BRIGHTEST_W_M2).sum() > 0.02 * len(valid):
        raise ValueError(
            f"read as {unit!r}, its peak is {valid.max():g} W/m², which is not sunlight: set unit (--unit)."
        )
    return np.where((watts > _BRIGHTEST_W_M2) | (watts < -50), np.nan, np.maximum(watts, 0) + 0.0)


def on_grid(times: np.ndarray, values: np.ndarray, step_s: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced times, and the readings at them or NaN. A leap day that the file omits is no gap."""
    slots = np.round((_seconds(times) - _seconds(times).min()) / step_s).astype(np.int64)
    if slots.max() > _MOST_STEPS:
        raise ValueError(
            f"its times run from {times.min()} to {times.max()} in steps of {step_s} s: correct the stray one."
        )
    grid = times.min() + np.arange(slots.max() + 1) * np.timedelta64(step_s, "s")
    series, known = np.full(len(grid), np.nan), np.isfinite(values)
    series[slots[known]] = values[known]
    if (clash := known & (series[slots] != values)).any():
        raise ValueError(f"{times[clash][0]} has two different readings: remove one, or set timezone (--timezone).")
    keep, days = np.ones(len(grid), bool), grid.astype("datetime64[D]")
    for year in range(days[0].item().year, days[-1].item().year + 1):
        if calendar.isleap(year) and not (leap := days == np.datetime64(f"{year}-02-29"))[slots].any():
            keep &= ~leap
    return grid[keep], series[keep]


def close_gaps(times: np.ndarray, values: np.ndarray, step_s: int, fill_long: bool) -> tuple[np.ndarray, np.ndarray]:
    """Trim missing ends and fill gaps, with a warning for each kind."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        raise ValueError("it has fewer than two valid readings: check the file, or set column (--column).")
    if trimmed := len(values) - (known[-1] + 1 - known[0]):
        span = f"{_when(times[known[0]])} to {_when(times[known[-1]])}"
        warnings.warn(f"Trimmed {trimmed:,} missing rows from the ends; the data run from {span}.", stacklevel=3)
    times, values, known = times[known[0] : known[-1] + 1], values[known[0] : known[-1] + 1], known - known[0]
    gaps = [(a + 1, b) for a, b in itertools.pairwise(known) if b > a + 1]
    long = [(a, b) for a, b in gaps if (b - a) * step_s > _LONGEST_FILL_S]
    if long and not fill_long:
        more = f" (and {len(long) - 1} more long gaps)" if len(long) > 1 else ""
        raise ValueError(
            f"it has a gap from {_when(times[long[0][0]])} to {_when(times[long[0][1] - 1])}{more}, over 3 hours: "
            "set fill_gaps=True (--fill-gaps) to fill it from the days around it."
        )
    filled, day = np.interp(np.arange(len(values)), known, values[known]), round(DAY_S / step_s)
    for at in (at for a, b in long for at in range(a, b)):
        same_time = values[at % day :: day]
        if (seen := np.flatnonzero(np.isfinite(same_time))).size:
            filled[at] = np.interp(at // day, seen, same_time[seen])
    if gaps:
        count = len(values) - len(known)
        warnings.warn(
            f"Filled {count:,} missing rows in {len(gaps):,} gaps, the first at {_when(times[gaps[0][0]])}.",
            stacklevel=3,
        )
    return times, filled


def _when(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]")).replace("T", " ")
