"""From a file's readings to an even series on standard time, with no gaps."""

import calendar
import itertools
import zoneinfo

import numpy as np
import pandas as pd

from jaxsched.base.checks import warn
from jaxsched.units import DAY_S, HOUR_S
from jaxsched.weather.notes import utc_offset_s
from jaxsched.weather.plausibility import when
from jaxsched.weather.stamps import Stamps, step_of
from jaxsched.weather.sun import noon_s, wrapped

_LONGEST_FILL_S = 3 * HOUR_S
_MOST_STEPS = 20_000_000
_NEARBY_DAYS, _LONGEST_NIGHT_S = 3, 20 * HOUR_S
_NIGHT_SHARE, _TWILIGHT_SHARE = 0.05, 0.4
"""Of the brightest reading."""
_NIGHT_HEIGHT = 0.02
_CHANGE_HOURS, _CHANGE_DAYS, _MOST_CHANGES = (21, 22, 23, 0, 1, 2, 3, 4), 10, 400
"""When clocks change, how many days on each side show whether one did, and the most candidates to try."""


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(np.int64)


def on_standard_time(
    stamps: Stamps, light: np.ndarray, timezone: str | None, declared_s: float | None
) -> tuple[np.ndarray, float | None]:
    """The times without daylight saving, and their offset from UTC if anything gives it.

    Offsets in the stamps come first, then a ``declared_s`` one, then ``timezone``. Unless the stamps or a named zone
    settle it, a skipped or repeated hour at night is a change of the clock if the daylight moves with it.
    """
    fixed_s = utc_offset_s(f"time zone {timezone.lower()}") if timezone and "/" not in timezone else None
    offset_s = next((x for x in (stamps.utc_offset_s, fixed_s, declared_s) if x is not None), None)
    if stamps.utc_offset_s is not None:
        return stamps.times, offset_s
    if timezone and offset_s is None:
        return _in_zone(stamps.times, timezone)
    return _without_summer_time(stamps.times, light), offset_s


def _without_summer_time(times: np.ndarray, light: np.ndarray) -> np.ndarray:
    index, seconds, step_s = pd.DatetimeIndex(times), _seconds(times), step_of(times)
    again, distinct = index.duplicated(keep="first" if times[0] <= times[-1] else "last"), np.unique(seconds)
    repeats = np.unique(seconds[again])
    changes = [(at, 1) for at in distinct[1:][np.abs(np.diff(distinct) - step_s - HOUR_S) < min(step_s, HOUR_S) / 2]]
    changes += [(at, -1) for at in repeats[np.diff(repeats, prepend=-np.inf) > HOUR_S]]
    ahead_h, found = np.zeros(len(times), int), list[tuple[int, int]]()
    for at, hours in sorted(x for x in changes if x[0] // HOUR_S % 24 in _CHANGE_HOURS)[:_MOST_CHANGES]:
        after = (seconds >= at) if hours > 0 else (seconds >= at + HOUR_S) | (again & (seconds >= at))
        near, standard = np.abs(seconds - at) < _CHANGE_DAYS * DAY_S, times - ahead_h * np.timedelta64(1, "h")
        early, late = (noon_s(standard[rows], light[rows]) for rows in (near & ~after, near & after))
        if early is not None and late is not None and abs(wrapped(late - early) / HOUR_S - hours) < 0.45:
            ahead_h, found = ahead_h + hours * after, [*found, (at, hours)]
    if found:
        warn(
            f"The times follow daylight saving, as an hour is {'skipped' if found[0][1] > 0 else 'repeated'} at "
            f"{when(np.datetime64(int(found[0][0]), 's'))}. They are put on standard time, unless timezone is named."
        )
    return times - (ahead_h - ahead_h.min()) * np.timedelta64(1, "h")


def _in_zone(times: np.ndarray, zone: str) -> tuple[np.ndarray, float]:
    local = pd.DatetimeIndex(times)
    summer = ~local.duplicated(keep="first" if local[0] <= local[-1] else "last")  # a repeated hour's first pass
    try:
        aware = local.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous=summer, nonexistent="NaT")
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone = {zone!r} is not known: give a name such as 'America/Lima', or 'UTC-5'.") from None
    if aware.hasnans:
        raise ValueError(f"{local[aware.isna()][0]} does not exist in timezone = {zone!r}: give the file's own zone.")
    offset = _seconds(times) - _seconds(aware.tz_convert(None).to_numpy())
    return times - (offset - offset.min()).astype("timedelta64[s]"), float(offset.min())


def from_running_total(times: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """What each step adds, if ``values`` only ever grow but for a reset at one time of day. Otherwise None."""
    series = pd.Series(np.where(values >= 0, values, np.nan), pd.DatetimeIndex(times))
    totals, step = series[~series.index.duplicated()].sort_index().dropna(), pd.Timedelta(seconds=step_of(times))
    if len(totals) < 4 or totals.index[-1] - totals.index[0] < pd.Timedelta(days=1):
        return None
    added, clock = totals.diff(), totals.index - totals.index.normalize()
    follows = np.r_[False, np.diff(totals.index) < 1.5 * step]
    falls = clock[(added < -1e-4 * totals.max()) & follows]
    reset = falls.value_counts().idxmax() if len(falls) else None
    level = added.abs() <= 1e-4 * totals.max()  # as a total is through the night
    is_total = (level & (totals > 0)).mean() > 0.1 or reset == step  # a reset at midnight shows in the next row
    if not is_total or (falls != reset).sum() > 0.1 * len(falls) or (added > 0).mean() < 0.2:
        return None
    own = added.where(follows).clip(lower=0).mask((clock == reset) | (totals == 0), totals)
    return own.reindex(series.index).to_numpy()


def as_one_year(times: np.ndarray) -> np.ndarray:
    """A typical year's months, whatever years they came from, as one year. Real years are left alone."""
    index = pd.DatetimeIndex(times)
    year = 2004 if ((index.month == 2) & (index.day == 29)).any() else 2001
    days = pd.to_datetime({"year": np.full(len(index), year), "month": index.month, "day": index.day})
    nominal = days.to_numpy("datetime64[s]") + (times - times.astype("datetime64[D]"))
    distinct = len(np.unique(nominal)) >= len(np.unique(times)) - 1
    return nominal if distinct and np.ptp(_seconds(times)) > np.ptp(_seconds(nominal)) + 2 * DAY_S else times


def on_grid(
    times: np.ndarray, readings: dict[str, np.ndarray], step_s: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Evenly spaced times, and the mean of the readings nearest to each, or NaN. An omitted leap day is no gap."""
    slots = np.round((_seconds(times) - _seconds(times).min()) / step_s).astype(np.int64)
    if slots.max() > _MOST_STEPS:
        raise ValueError(
            f"its times run from {times.min()} to {times.max()} in steps of {step_s} s: correct the stray one."
        )
    grid = times.min() + np.arange(slots.max() + 1) * np.timedelta64(step_s, "s")
    frame = pd.DataFrame(readings)
    if "ghi" in frame and (clash := frame["ghi"].groupby(times).nunique() > 1).any():
        at = when(clash.idxmax().to_datetime64())
        raise ValueError(f"{at} has two different readings: remove one, or set timezone (--timezone).")
    series = {role: x.to_numpy() for role, x in frame.groupby(slots).mean().reindex(range(len(grid))).items()}
    keep, days = np.ones(len(grid), bool), grid.astype("datetime64[D]")
    for year in range(days[0].item().year, days[-1].item().year + 1):
        if calendar.isleap(year) and not (leap := days == np.datetime64(f"{year}-02-29"))[slots].any():
            keep &= ~leap
    return grid[keep], {role: values[keep] for role, values in series.items()}


def missing_at_night(light: np.ndarray, step_s: int, height: np.ndarray | None) -> np.ndarray:
    """Which missing readings are dark. ``height`` is the sine of the sun's elevation, where the place is known.

    Elsewhere, a gap is a night if no nearby day has light at its hours and it begins and ends in twilight.
    """
    missing, day = ~np.isfinite(light), round(DAY_S / step_s)
    if missing.all():
        return ~missing
    peak, dark = np.nanmax(light), np.zeros_like(missing)
    padded = np.pad(light, _NEARBY_DAYS * day, constant_values=np.nan)
    nearby = np.fmax.reduce([padded[k * day :][: len(light)] for k in range(2 * _NEARBY_DAYS + 1)])
    edges = np.flatnonzero(np.diff(np.r_[False, missing, False]))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        at_an_end = start == 0 or stop == len(light)
        if height is not None:
            night = height[start:stop] < _NIGHT_HEIGHT
            dark[start:stop] = night & (night.all() or not at_an_end)
        elif (stop - start) * step_s < _LONGEST_NIGHT_S:
            sides, others = light[[i for i in (start - 1, stop) if 0 <= i < len(light)]], nearby[start:stop]
            unlit = np.isnan(others).all() if at_an_end else not (others > _NIGHT_SHARE * peak).any()
            dark[start:stop] = unlit and sides.max() < _TWILIGHT_SHARE * peak
    return dark


def close_gaps(times: np.ndarray, values: np.ndarray, step_s: int, fill_long: bool) -> tuple[slice, np.ndarray]:
    """What is left without the missing ends, and its values with the gaps filled. Each kind has a warning."""
    known = np.flatnonzero(np.isfinite(values))
    if trimmed := len(values) - (known[-1] + 1 - known[0]):
        span = f"{when(times[known[0]])} to {when(times[known[-1]])}"
        warn(f"Trimmed {trimmed:,} missing rows from the ends; the data run from {span}.")
    kept = slice(known[0], known[-1] + 1)
    times, values, known = times[kept], values[kept], known - known[0]
    gaps = [(a + 1, b) for a, b in itertools.pairwise(known) if b > a + 1]
    long = [(a, b) for a, b in gaps if (b - a) * step_s > _LONGEST_FILL_S]
    if long and not fill_long:
        more = f" (and {len(long) - 1} more long gaps)" if len(long) > 1 else ""
        endless = (long[0][1] - long[0][0]) * step_s > 10 * DAY_S
        polar = " If that is a polar night, give latitude and longitude." if endless else ""
        raise ValueError(
            f"it has a gap from {when(times[long[0][0]])} to {when(times[long[0][1] - 1])}{more}, over 3 hours: "
            f"set fill_gaps=True (--fill-gaps) to fill it from the days around it.{polar}"
        )
    filled, day = np.interp(np.arange(len(values)), known, values[known]), round(DAY_S / step_s)
    for at in (at for a, b in long for at in range(a, b)):
        same_time = values[at % day :: day]
        if (seen := np.flatnonzero(np.isfinite(same_time))).size:
            filled[at] = np.interp(at // day, seen, same_time[seen])
    if gaps:
        count = len(values) - len(known)
        warn(f"Filled {count:,} missing rows in {len(gaps):,} gaps, the first at {when(times[gaps[0][0]])}.")
    return kept, filled
