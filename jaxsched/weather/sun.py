"""Where the sun is, and checking a file's clock against it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from jaxsched.base.checks import warn
from jaxsched.units import DAY_S, HOUR_S
from jaxsched.weather.notes import CENTRE, END, START, zone_by_longitude_s

_DAYLIGHT = 0.15
"""Light counts only up to this share of a bright noon's, so that clouds hardly move the day's centre."""
_LEAST_CONTRAST = 0.1
_SLIP_S, _CLOSE_S = 48 * 60, 14 * 60
"""A lag of the first is a slip of the clock. One within the second is none."""
POSITIONS = {"start": START, "centre": CENTRE, "end": END}
_NAMES = {position: name for name, position in POSITIONS.items()}


def position(middles_utc: np.ndarray, latitude: float, longitude: float) -> pd.DataFrame:
    return pvlib.solarposition.get_solarposition(pd.DatetimeIndex(middles_utc, tz="UTC"), latitude, longitude)


def noon_s(times: np.ndarray, light: np.ndarray, ahead_s: np.ndarray | float = 0.0) -> float | None:
    """The time of day around which the daylight lies, if it shows one. A missing reading counts as dark."""
    seconds, light = times.astype("datetime64[s]").astype(np.int64), np.nan_to_num(light)
    if not (light > 0).any():
        return None
    # A part of a day at either end would pull the centre its way, so the days are cut at the darkest hour.
    weights = np.minimum(light, _DAYLIGHT * np.quantile(light[light > 0], 0.95))
    turns = np.exp(2j * np.pi * (seconds + ahead_s) / DAY_S)
    midnight_s = np.angle(-(weights @ turns)) / (2 * np.pi) * DAY_S
    day = (seconds - midnight_s) // DAY_S
    days, counts = np.unique(day[weights > 0], return_counts=True)
    whole = np.isin(day, days[counts >= 0.8 * np.median(counts)]) if np.ptp(seconds) >= 0.9 * DAY_S else False
    centre = (weights * whole) @ turns
    return (
        float(np.angle(centre) / (2 * np.pi) * DAY_S % DAY_S) if abs(centre) > _LEAST_CONTRAST * weights.sum() else None
    )


def wrapped(seconds: float) -> float:
    """The same time of day, within 12 hours of 0."""
    return (seconds + DAY_S / 2) % DAY_S - DAY_S / 2


class Clock(NamedTuple):
    """None stands for what is not known."""

    utc_offset_s: float | None
    position: float | None

    def __str__(self) -> str:
        zone = "its own clock" if self.utc_offset_s is None else f"UTC{self.utc_offset_s / HOUR_S:+g}"
        return f"{zone}, with each stamp at the {_NAMES[self.position or START]} of its step"


def settle(clock: Clock, times: np.ndarray, light: np.ndarray, step_s: float, longitude: float) -> Clock:
    """``clock``, completed by the daylight and checked against it. A warning says whatever that finds."""
    day = pd.DatetimeIndex(times).day_of_year.to_numpy()
    noon = noon_s(times, light, ahead_s=60 * pvlib.solarposition.equation_of_time_spencer71(day))
    by_longitude_s = zone_by_longitude_s(longitude)
    if noon is None:
        if clock.utc_offset_s is None:
            _say(f"Neither text nor daylight settles its time zone, so UTC{by_longitude_s / HOUR_S:+g} is assumed.")
        return clock._replace(utc_offset_s=by_longitude_s if clock.utc_offset_s is None else clock.utc_offset_s)

    def lag_s(trial: Clock) -> float:
        """How late the daylight comes."""
        middle_s = noon + (CENTRE - (trial.position or START)) * step_s
        return wrapped(middle_s - (trial.utc_offset_s or 0) + longitude / 15 * HOUR_S - DAY_S / 2)

    def zones(position: float | None, every_s: float) -> Clock:
        near_s = by_longitude_s + lag_s(Clock(by_longitude_s, position))
        return Clock(every_s * round(near_s / every_s), position)

    # The plainest reading that fits wins: whole hours before halves, and a start before an end or a centre.
    positions = [START, END, CENTRE] if clock.position is None else [clock.position]
    trials = [Clock(clock.utc_offset_s, position) for position in positions]
    if clock.utc_offset_s is None:
        trials = [zones(position, every_s) for every_s in (HOUR_S, HOUR_S / 2) for position in positions]
    found = next((trial for trial in trials if abs(lag_s(trial)) <= _CLOSE_S), trials[0])
    if abs(lag_s(found)) > _SLIP_S and clock.position is None:
        found = next((trial for trial in trials if abs(lag_s(trial)) <= 2 * _CLOSE_S), found)
    if abs(lag := lag_s(found)) > (_SLIP_S if None not in clock or step_s < HOUR_S / 2 else 1.5 * _CLOSE_S):
        way = "late" if lag > 0 else "early"
        _say(f"Read as {found}, the daylight comes {abs(lag) / HOUR_S:.1f} h {way} for longitude {longitude:g}.")
    elif clock.utc_offset_s is None or found != trials[0]:
        _say(f"By its daylight, the file is in {found}.")
    return found


def _say(finding: str) -> None:
    mend = "Set timezone (--timezone) and stamp (--stamp) to overrule that, or check the longitude."
    warn(f"{finding} {mend}")
