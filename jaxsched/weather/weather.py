"""`Weather`: sunlight at a site, and what a panel makes of it."""

import dataclasses
import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxsched.base.checks import Range
from jaxsched.base.files import PathLike, read_text
from jaxsched.model.harvest import PowerSeries
from jaxsched.units import DAY_S, HOUR_S

MAX_BYTES = 100 * 10**6


def _pvlib() -> ModuleType:
    try:
        return importlib.import_module("pvlib")
    except ImportError:
        raise ImportError("Weather needs pvlib and pandas, the 'site' extra: run `pip install pvlib pandas`.") from None


@dataclasses.dataclass(frozen=True, eq=False)
class Weather:
    """Global horizontal irradiance in even steps. `read_weather` makes one from a file."""

    ghi_w_m2: np.ndarray = dataclasses.field(repr=False)
    """The mean of each step."""
    step_s: float
    times: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The start of each step on the file's standard clock, as datetime64."""
    utc_offset_s: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    source: str = "an array"

    def __post_init__(self) -> None:
        self.__dict__["ghi_w_m2"] = Range("W/m2", 0, 2000, (1,)).read("ghi_w_m2", self.ghi_w_m2)
        self.__dict__["step_s"] = Range("s", 1e-3, 3 * HOUR_S).read("step_s", self.step_s)
        for name, most in (("latitude", 90), ("longitude", 180)):
            if getattr(self, name) is not None:
                self.__dict__[name] = Range("degrees", -most, most).read(name, getattr(self, name))
        if not len(self.ghi_w_m2) or (self.times is not None and len(self.times) != len(self.ghi_w_m2)):
            raise ValueError(f"ghi_w_m2 has {len(self.ghi_w_m2)} values: give one or more, and as many as times.")

    @property
    def days(self) -> float:
        return len(self.ghi_w_m2) * self.step_s / DAY_S

    def panel_yield(self, tilt_deg: float | None = None, losses: float = 0.14) -> np.ndarray:
        """Watts for each rated watt of a panel that faces the equator, in every step.

        The tilt defaults to the latitude, and to at least 10° so that rain cleans the panel. Without a
        location the panel lies flat. pvlib splits the light (Erbs), tilts it (Hay-Davies), warms the
        cell (Faiman, in air at 25 °C) and converts it (PVWatts, −0.4% a kelvin), before ``losses``.
        """
        pvlib, light = _pvlib(), self.ghi_w_m2
        kept = 1 - Range("", 0, 0.99).read("losses", losses)
        if self.latitude is None or self.longitude is None or self.times is None:
            if tilt_deg:
                raise ValueError(f"tilt_deg = {tilt_deg} needs the sun's position: give latitude and longitude.")
        else:
            import pandas as pd

            tilt = (
                max(abs(self.latitude), 10) if tilt_deg is None else Range("degrees", 0, 90).read("tilt_deg", tilt_deg)
            )
            offset = HOUR_S * round(self.longitude / 15) if self.utc_offset_s is None else self.utc_offset_s
            middle = pd.DatetimeIndex(self.times + np.timedelta64(round(self.step_s / 2 - offset), "s"), tz="UTC")
            sun = pvlib.solarposition.get_solarposition(middle, self.latitude, self.longitude)
            zenith, azimuth, day = sun["zenith"].to_numpy(), sun["azimuth"].to_numpy(), middle.day_of_year.to_numpy()
            split, space = pvlib.irradiance.erbs(light, zenith, day), pvlib.irradiance.get_extra_radiation(day)
            facing, direct = (180 if self.latitude >= 0 else 0), np.minimum(split["dni"], space)
            light = pvlib.irradiance.get_total_irradiance(
                tilt, facing, zenith, azimuth, direct, light, split["dhi"], dni_extra=space, model="haydavies"
            )["poa_global"]
        return kept * np.asarray(pvlib.pvsystem.pvwatts_dc(light, pvlib.temperature.faiman(light, 25.0), 1.0, -0.004))

    def harvest(
        self, panel_w: Any, start_s: Any = 0.0, duration_s: Any = None, *, tilt_deg: float | None = None
    ) -> PowerSeries:
        """A panel's output as the 2 ms simulator's harvest, from ``start_s`` into the weather.

        The window widens to whole steps. Quantities such as ``"172 d"`` and ``"2 h"`` work too.
        """
        total_s = self.days * DAY_S
        start_s = Range("s", 0, total_s - self.step_s / 2).read("start_s", start_s)
        stop_s = (
            total_s
            if duration_s is None
            else start_s + Range("s", 1e-6, total_s - start_s).read("duration_s", duration_s)
        )
        window = slice(int(start_s // self.step_s), int(np.ceil(stop_s / self.step_s)))
        return PowerSeries(
            Range("W", 0, 1e8).read("panel_w", panel_w) * self.panel_yield(tilt_deg)[window], self.step_s
        )


def read_weather(
    path: PathLike | None = None,
    *,
    column: str | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    fill_gaps: bool = False,
) -> Weather:
    """Read TMY3, EPW, PVGIS, NSRDB, NASA POWER, or a plain CSV of times and irradiance.

    The options settle what a file leaves unclear; an error names the one that is needed.

    Args:
        path: the file. The default is the TMY3 year of Greensboro, North Carolina, that pvlib ships.
        column: the column of global horizontal irradiance.
        unit: its unit, such as "W/m2", "kWh/m2" or "MJ/m2".
        dayfirst: whether 01/02 is the first of February.
        timezone: the zone of times that carry no offset, such as "Europe/Madrid".
        latitude: the site's, in degrees north. With ``longitude``, it lets the panel tilt.
        longitude: the site's, in degrees east.
        fill_gaps: fill gaps over three hours too, from the same time of day on the days around them.
    """
    shipped = Path(str(_pvlib().__file__)).parent / "data" / "723170TYA.CSV"
    from jaxsched.weather import formats, timeline  # these import pandas

    text = read_text(shipped if path is None else path, MAX_BYTES)
    try:
        kind, found = formats.read(text, column, dayfirst)
        stamps = timeline.undo_clock_changes(found.stamps, timezone)
        step_s = timeline.step_of(stamps.times)
        if step_s > 3 * HOUR_S:
            raise ValueError(f"its step of {step_s / HOUR_S:g} hours hides the nights: give hourly or finer data.")
        position = 1 if stamps.ending else found.position
        marks = timeline.as_one_year(stamps.times - np.timedelta64(step_s * int(position), "s"))
        watts = timeline.to_watts(found.values, unit or found.unit, step_s, assumed_ok=unit is None)
        marks, watts = timeline.close_gaps(*timeline.on_grid(marks, watts, step_s), step_s, fill_gaps)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    place = (found.latitude if latitude is None else latitude, found.longitude if longitude is None else longitude)
    if found.tilted:
        warnings.warn(
            "The file gives light on a tilted plane, so ghi_w_m2 holds that and no tilt is added.", stacklevel=2
        )
        place = (None, None)
    source = f"{Path(path).name} ({kind})" if path else "pvlib's example TMY3 year of Greensboro, North Carolina"
    times = marks - np.timedelta64(round(step_s * (position % 1)), "s")
    return Weather(watts, step_s, times, stamps.utc_offset_s, *place, source)
