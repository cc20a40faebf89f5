"""The check that every file must pass: its light against the sun at its place.

No surface gets more than the top of the atmosphere does, a few clear hours get over half of that, and nights get none.
Each way of failing points to a cause. Without a place, only the size of the readings can be judged.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsched.base.checks import warn
from jaxsched.units import DAY_S, HOUR_S
from jaxsched.weather import sun

_DARK_W_M2 = 20.0
"""Up to this, a reading at night is a sensor's offset or twilight."""
_STRAY_SHARE = 0.02
"""Light at night is dropped if it is at most this share of all the light."""
_MOST_CLEARNESS, _BRIGHT_DAYS = 0.95, 0.05
"""A day's light over the top of the atmosphere's, and the share of days that may pass it."""
_LEAST_PEAK, _LEAST_USUAL_PEAK, _OVERCAST_DAYS = 0.1, 0.35, 14
"""The clearness of the clearest hours: in any file, and in one that has no unit or outlasts any overcast spell."""
_LEAST_PEAK_W_M2, _LEAST_SEASON_PEAK_W_M2 = 100.0, 450.0
_SUNNY_DAY_W_M2 = 40.0
"""A day has some light under any cloud if the top of the atmosphere has this much on average."""
_RARE_DAYS = 0.01
"""Up to this share of the days may be dead and stay 0, as in some providers' own years."""
_WRONG_CLOCK_S = 1.5 * HOUR_S
_LIT_W_M2, _USUAL_CLEARNESS = 5.0, 0.4
_SEASON_DAYS = 120
_NINES = (99.9, 99.99, 999.9, 999.99)


class Record(NamedTuple):
    """A file's light on an even grid. Missing readings are NaN."""

    ghi: np.ndarray
    starts: np.ndarray
    step_s: int
    place: sun.Place | None
    clock: sun.Clock
    unit_known: bool
    tilted: bool

    def above_air(self, ahead_s: float = 0.0, *, mirrored: bool = False) -> np.ndarray:
        """Each step's light at the top of the atmosphere, on a level plane."""
        assert self.place is not None
        place = self.place._replace(latitude=-self.place.latitude) if mirrored else self.place
        starts_utc = self.starts + np.timedelta64(round(ahead_s - (self.clock.utc_offset_s or 0)), "s")
        return sun.above_air(starts_utc, self.step_s, place)

    def at_night(self) -> np.ndarray:
        """Which readings show light, although the sun is over an hour from rising or setting."""
        return (self.ghi > _DARK_W_M2) & (sum(self.above_air(x) for x in (-HOUR_S, 0, HOUR_S)) == 0)

    def by(self, period: str, **series: np.ndarray) -> pd.DataFrame:
        """The means of ``ghi`` and of ``series`` over the valid readings of each period."""
        frame = pd.DataFrame({"ghi": self.ghi, **series}, pd.DatetimeIndex(self.starts)).dropna()
        return frame.groupby(frame.index.to_period(period)).mean()


def fill_value(record: Record) -> float | None:
    """The reading that stands for "missing", if one makes up the light at night, or is a run of nines."""
    night = record.ghi[record.at_night()] if record.place else np.array([])
    values, counts = np.unique(night, return_counts=True)
    if len(night) > 2 and counts.max() >= 0.8 * len(night) and not _has_wrong_clock(record):
        return float(values[counts.argmax()])
    thrice = record.ghi[2:][(record.ghi[2:] == record.ghi[1:-1]) & (record.ghi[2:] == record.ghi[:-2])]
    return next((float(x) for x in np.unique(thrice) if x in _NINES), None)


def mended(record: Record) -> Record:
    """Without stray light at night, and with the days on which the sensor was dead as missing."""
    if record.place is None or _has_wrong_clock(record):
        return record
    ghi, stray = record.ghi.copy(), record.at_night()
    if stray.any() and ghi[stray].sum() <= _STRAY_SHARE * np.nansum(ghi):
        warn(f"Took {stray.sum():,} readings of light at night as 0, the first at {when(record.starts[stray][0])}.")
        ghi[stray] = 0
    dead = dead_days(record)
    if len(dead) * DAY_S > _RARE_DAYS * len(ghi) * record.step_s and np.nansum(ghi):
        warn(f"Took {len(dead):,} days that read 0 throughout as missing, the first on {dead[0]}: a dead sensor.")
        ghi[pd.DatetimeIndex(record.starts).to_period("D").isin(dead)] = np.nan
    return record._replace(ghi=ghi)


def dead_days(record: Record) -> pd.Index:
    """The days that read 0 throughout, although the sun rose well."""
    if record.place is None:
        return pd.Index([])
    days = record.by("D", sky=record.above_air())
    return days.index[(days["ghi"] == 0) & (days["sky"] > _SUNNY_DAY_W_M2)]


def fault(record: Record) -> str | None:
    """What shows that this is not the sunlight of its place, with the option that would settle it."""
    if record.place is None:
        return _placeless(record)
    checks = (_wrong_clock, _wrong_hemisphere, _lit_nights, _too_bright, _too_dim)
    return next(filter(None, (check(record) for check in checks)), None)


def _has_wrong_clock(record: Record) -> bool:
    """A fill value at night also moves the middle of the day, but then the days themselves are not dark."""
    dark_noons = (record.ghi <= _DARK_W_M2) & (record.above_air() > 0.3 * record.above_air().max())
    return abs(record.clock.lag_s) > _WRONG_CLOCK_S and dark_noons.any()


def _wrong_clock(record: Record) -> str | None:
    assert record.place is not None
    if not _has_wrong_clock(record):
        return None
    longitude, finding = record.place.longitude, record.clock.slip(record.place.longitude)
    if abs(sun.wrapped(record.clock.lag_s - 2 * longitude / 15 * HOUR_S)) < _WRONG_CLOCK_S / 2:
        return f"{finding}. It fits longitude {-longitude:g}: set longitude (--longitude) if its sign was lost"
    return f"{finding}: set timezone (--timezone), or check longitude (--longitude)"


def _wrong_hemisphere(record: Record) -> str | None:
    """The length of the days tells the season, whatever the clouds and the unit."""
    assert record.place is not None
    own, mirrored = (_USUAL_CLEARNESS * record.above_air(mirrored=x) > _LIT_W_M2 for x in (False, True))
    scale = np.nanquantile(record.ghi, 0.99) / 1000
    hours = 24 * record.by("M", lit=record.ghi > _LIT_W_M2 * scale, own=own, mirrored=mirrored)
    misses = hours[["own", "mirrored"]].sub(hours["lit"], axis=0)
    seasons = len(record.ghi) * record.step_s > _SEASON_DAYS * DAY_S  # these show in the change of length alone
    own_h, mirrored_h = (misses - seasons * misses.mean()).abs().mean()
    if own_h < (0.4 if seasons else 1.5 + record.step_s / HOUR_S) or mirrored_h > own_h / 2 or not scale:
        return None
    return (
        f"the lengths of its days are those of the other hemisphere, and not of latitude {record.place.latitude:g}: "
        f"set latitude (--latitude) to {-record.place.latitude:g} if its sign was lost, or check dayfirst"
    )


def _lit_nights(record: Record) -> str | None:
    if not (lit := record.at_night()).any():
        return None
    return (
        f"it has {np.median(record.ghi[lit]):g} W/m² of light at night, from {when(record.starts[lit][0])} on, so it "
        "is not global irradiance, or not of this place: set column (--column), or check latitude and longitude"
    )


def _too_bright(record: Record) -> str | None:
    days = record.by("D", sky=record.above_air(), mirrored=record.above_air(mirrored=True))
    if record.tilted or (days["ghi"] > _MOST_CLEARNESS * days["sky"] + _DARK_W_M2 / 4).mean() <= _BRIGHT_DAYS:
        return None
    mends = ["set unit (--unit) if that is wrong", "tilted (--tilted) if the sensor is tilted"]
    if (days["ghi"] <= _MOST_CLEARNESS * days["mirrored"]).all():
        mends += ["latitude (--latitude) if its sign was lost"]
    worst = (days["ghi"] - days["sky"]).idxmax()
    return (
        f"it has more light than the sky can give: {days['ghi'][worst]:.0f} W/m² over {worst}, when the top of the "
        f"atmosphere got {days['sky'][worst]:.0f}. So {', or '.join(mends)}"
    )


def _too_dim(record: Record) -> str | None:
    hours = record.by("h", sky=record.above_air())
    high = hours[hours["sky"] > max(hours["sky"].max() / 4, 100)]
    if len(high) < 4:  # as in a polar night
        return None
    peak, is_long = (high["ghi"] / high["sky"]).quantile(0.98), np.ptp(high.index.asi8) > 24 * _OVERCAST_DAYS
    if peak == 0:
        return "it reads 0 while the sun is up, as a dead sensor does: set column (--column) to another"
    if peak < (_LEAST_PEAK if record.unit_known and not is_long else _LEAST_USUAL_PEAK):
        return (
            f"it has far too little light: its clearest hours get {peak:.1%} of what reaches the atmosphere. So set "
            "unit (--unit), such as 'J/cm2', or column (--column) if this light is reflected or diffuse"
        )
    return None


def _placeless(record: Record) -> str | None:
    peak, days = np.nanmax(record.ghi), np.isfinite(record.ghi).sum() * record.step_s / DAY_S
    least = _LEAST_SEASON_PEAK_W_M2 if days > _SEASON_DAYS else _LEAST_PEAK_W_M2 * (not record.unit_known)
    if days >= 1 and peak == 0:
        return "it reads 0 throughout, as a dead sensor does: set column (--column), or latitude for a polar night"
    if days >= 0.5 and 0 < peak < least:
        return (
            f"its peak of {peak:g} W/m² is too little for sunlight: set unit (--unit), or give latitude and longitude "
            "if this is a polar winter"
        )
    if days >= 2 and np.nanquantile(record.ghi, 0.2) > max(2 * _DARK_W_M2, 0.15 * peak):
        warn("The file has no nights. Unless this is a polar summer, it is not sunlight: check column (--column).")
    return None


def when(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]")).replace("T", " ")
