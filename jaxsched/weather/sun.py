"""Where the sun is, and checking a file's clock against it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from jaxsched.units import DAY_S, HOUR_S, zone_name
from jaxsched.weather.notes import CENTRE, END, START, zone_by_longitude_s

_DAYLIGHT = 0.15
"""Light counts only up to this share of a bright noon's, so that clouds hardly move the day's centre."""
_LEAST_CONTRAST = 0.1
_SLIP_S, _CLOSE_S = 48 * 60, 14 * 60
"""A lag of the first is a slip of the clock. One within the second is none."""
_SAMPLE_S = 1200
POSITIONS = {"start": START, "centre": CENTRE, "end": END}
_NAMES = {position: name for name, position in POSITIONS.items()}


def position(middles_utc: np.ndarray, latitude: float, longitude: float) -> pd.DataFrame:
    return pvlib.solarposition.get_solarposition(pd.DatetimeIndex(middles_utc, tz="UTC"), latitude, longitude)


class Place(NamedTuple):
    latitude: float
    longitude: float


def height(times_utc: np.ndarray, place: Place) -> np.ndarray:
    """The cosine of the sun's zenith, by Spencer's series. It is within half a degree, and quick for any length."""
    days, seconds = np.divmod(times_utc.astype("datetime64[s]").astype(np.int64), int(DAY_S))
    day = pd.DatetimeIndex(days.astype("datetime64[D]")).day_of_year.to_numpy()
    solar_s = seconds + 60 * pvlib.solarposition.equation_of_time_spencer71(day) + place.longitude / 15 * HOUR_S
    angles = (
        np.radians(place.latitude),
        2 * np.pi * solar_s / DAY_S - np.pi,
        pvlib.solarposition.declination_spencer71(day),
    )
    return np.cos(pvlib.solarposition.solar_zenith_analytical(*angles))


def above_air(starts_utc: np.ndarray, step_s: float, place: Place) -> np.ndarray:
    """Each step's mean irradiance on a level plane at the top of the atmosphere."""
    count = int(np.ceil(step_s / _SAMPLE_S))
    moments = (starts_utc + np.timedelta64(round(step_s * (k + 0.5) / count), "s") for k in range(count))
    facing = pvlib.irradiance.get_extra_radiation(pd.DatetimeIndex(starts_utc).day_of_year.to_numpy())
    return facing * np.mean([np.maximum(height(times, place), 0) for times in moments], axis=0)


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
    lag_s: float = 0.0
    """How late the daylight comes."""
    remark: str = ""
    """What the daylight has shown, if the user should know it."""

    def __str__(self) -> str:
        zone = "its own zone" if self.utc_offset_s is None else zone_name(self.utc_offset_s)
        return f"{zone}, with each stamp at the {_NAMES[self.position or START]} of its step"

    def slip(self, longitude: float) -> str:
        way = "late" if self.lag_s > 0 else "early"
        return f"read as {self}, the daylight comes {abs(self.lag_s) / HOUR_S:.1f} h {way} for longitude {longitude:g}"

    def saying(self, finding: str) -> "Clock":
        mend = "Set timezone (--timezone) and stamp (--stamp) to overrule that, or check the longitude."
        return self._replace(remark=f"{finding[0].upper()}{finding[1:]}. {mend}")


def settle(clock: Clock, times: np.ndarray, light: np.ndarray, step_s: float, longitude: float) -> Clock:
    """``clock``, completed by the daylight and compared with it."""
    day = pd.DatetimeIndex(times).day_of_year.to_numpy()
    noon = noon_s(times, light, ahead_s=60 * pvlib.solarposition.equation_of_time_spencer71(day))
    by_longitude_s = zone_by_longitude_s(longitude)
    if noon is None:
        if clock.utc_offset_s is not None:
            return clock
        assumed = f"Neither text nor daylight settles its time zone, so {zone_name(by_longitude_s)} is assumed"
        return clock._replace(utc_offset_s=by_longitude_s).saying(assumed)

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
    settled = found._replace(lag_s=lag_s(found))
    if abs(settled.lag_s) > (_SLIP_S if None not in clock or step_s < HOUR_S / 2 else 1.5 * _CLOSE_S):
        return settled.saying(settled.slip(longitude))
    if clock.utc_offset_s is None or found != trials[0]:
        return settled.saying(f"By its daylight, the file is in {found}")
    return settled
