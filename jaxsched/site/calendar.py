"""The weather's time in steps: their hour of the day, their month and their year."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.ranges import Range
from jaxsched.model.power import Power
from jaxsched.units import DAY_S, HOUR_S, MONTHS
from jaxsched.weather.weather import Weather

STEP_S = 900.0
YEAR_S = 365 * DAY_S
_WHOLE_YEAR_S, _FEW_DAYS_S = 364 * DAY_S, 3 * DAY_S


class Calendar(NamedTuple):
    edges_s: np.ndarray
    """The bounds of even steps of at most `STEP_S`, from the start of the weather."""
    times: np.ndarray
    """The start of each step, on the weather's clock. They skip any leap day that the weather leaves out."""
    shift_s: float
    """How far the site's own clock is ahead of that."""

    @staticmethod
    def of(weather: Weather, utc_offset_s: Any = None) -> "Calendar":
        total_s = weather.days * DAY_S
        edges_s = np.linspace(0, total_s, int(np.ceil(round(total_s / STEP_S, 6))) + 1)
        row, beyond_s = np.divmod(edges_s[:-1], weather.step_s)
        times = weather.starts[row.astype(int)] + _seconds(beyond_s)
        return Calendar(edges_s, times, shift_s=_shift_s(weather, utc_offset_s))

    @property
    def steps(self) -> int:
        return len(self.edges_s) - 1

    @property
    def step_s(self) -> float:
        return float(self.edges_s[1])

    @property
    def first_time_of_day_s(self) -> float:
        """On the site's clock."""
        return (float(self.times[0].astype(np.int64)) + self.shift_s) % DAY_S

    def resample(self, values: np.ndarray, step_s: float) -> np.ndarray:
        """The mean in each step of ``values``, each of which lasts ``step_s``."""
        integral = np.interp(self.edges_s, np.arange(len(values) + 1) * step_s, np.r_[0, np.cumsum(values)] * step_s)
        return np.diff(integral) / self.step_s

    def daily(self, values: Any, bounds_s: Any) -> np.ndarray:
        """The mean in each step of a day that holds ``values`` between the times ``bounds_s``."""
        integral = np.r_[0, np.cumsum(np.multiply(values, np.diff(bounds_s)))]
        days, time_s = np.divmod(self.first_time_of_day_s + self.edges_s, bounds_s[-1])
        return (np.diff(days) * integral[-1] + np.diff(np.interp(time_s, bounds_s, integral))) / self.step_s

    def switched_on(self, power: Power) -> np.ndarray:
        """The share of each step outside the off hours."""
        if not power.off_s:
            return np.ones(self.steps)
        early_s, late_s = sorted((power.off_from_s, power.off_until_s))
        at_midnight = float(power.off_from_s <= power.off_until_s)
        on = self.daily([at_midnight, 1 - at_midnight, at_midnight], [0, early_s, late_s, power.day_s])
        return np.round(on, 6)

    def months(self) -> np.ndarray:
        """Each step's month, from 0."""
        return (self.times + _seconds(self.step_s / 2)).astype("datetime64[M]").astype(int) % len(MONTHS)

    def years(self) -> dict[str, slice]:
        """The steps of each twelve months from the start. What is left over ends a last, overlapping year."""
        first, year_steps = self.times[0], round(YEAR_S / self.step_s)
        months = first.astype("datetime64[M]") + len(MONTHS) * np.arange(self.steps // year_steps + 2)
        bounds = np.searchsorted(self.times, months + (first - months[0]))
        spans = [slice(a, b) for a, b in itertools.pairwise(bounds) if (b - a) * self.step_s >= _WHOLE_YEAR_S]
        if not spans:
            spans = [slice(0, self.steps)]
        elif (self.steps - spans[-1].stop) * self.step_s > _FEW_DAYS_S:
            spans.append(slice(self.steps - year_steps, self.steps))
        else:
            spans[-1] = slice(spans[-1].start, self.steps)
        return {_year_name(self.times[span.start]): span for span in spans}


def _seconds(values: Any) -> np.ndarray:
    return np.round(values).astype("timedelta64[s]")


def _year_name(first: np.datetime64) -> str:
    """A calendar year, or else the day on which twelve months begin."""
    day = first.astype("datetime64[D]")
    year = (day + 1).astype("datetime64[Y]")
    return str(year) if day <= year.astype("datetime64[D]") + 1 else f"from {day}"


def _shift_s(weather: Weather, utc_offset_s: Any) -> float:
    """A site keeps its weather's clock. Only where that is UTC does it keep the zone of its longitude."""
    if utc_offset_s is None:
        return weather.solar_offset_s if weather.utc_offset_s == 0 else 0.0
    wanted_s = Range("s", -12 * HOUR_S, 14 * HOUR_S).read("utc_offset_s", utc_offset_s)
    if 0 < abs(wanted_s) < STEP_S:
        raise ValueError(f"utc_offset_s = {wanted_s:g} is in seconds: for that many hours, write '{wanted_s:g} h'.")
    if weather.utc_offset_s is None and weather.longitude is None:
        raise ValueError(f"utc_offset_s = {utc_offset_s!r} needs the weather's own zone: read it with a timezone.")
    return wanted_s - weather.clock_offset_s
