"""`Weather`: sunlight at a site, and what a panel makes of it."""

import dataclasses
import functools
import importlib
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxsched.base.checks import holding_back, suggest, warn
from jaxsched.base.files import PathLike, read_text
from jaxsched.base.ranges import Range
from jaxsched.model.harvest import PowerSeries
from jaxsched.results.table import Table, Tabular
from jaxsched.units import DAY_S, HOUR_S, MONTHS, zone_name
from jaxsched.weather import workbook
from jaxsched.weather.notes import zone_by_longitude_s

MAX_BYTES = 100 * 10**6
_BESIDE_GHI = {"dni_w_m2": (0, 2000), "dhi_w_m2": (0, 2000), "air_c": (-90, 70), "wind_m_s": (0, 75)}
LEAST_TILT_DEG = 10


def _pvlib() -> ModuleType:
    try:
        return importlib.import_module("pvlib")
    except ImportError:
        raise ImportError("Weather needs pvlib and pandas, the 'site' extra: run `pip install pvlib pandas`.") from None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Weather(Tabular):
    """Global horizontal irradiance in even steps. `read_weather` makes one. Print it to see what was read."""

    ghi_w_m2: np.ndarray = dataclasses.field(repr=False)
    """The mean of each step."""
    step_s: float
    times: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The start of each step on the file's standard clock, as datetime64."""
    utc_offset_s: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    source: str = "an array"
    dni_w_m2: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """Direct normal irradiance. Like the next three, it is None unless the file has it."""
    dhi_w_m2: np.ndarray | None = dataclasses.field(default=None, repr=False)
    air_c: np.ndarray | None = dataclasses.field(default=None, repr=False)
    wind_m_s: np.ndarray | None = dataclasses.field(default=None, repr=False)
    _: dataclasses.KW_ONLY
    tilted: bool = False
    """Whether ``ghi_w_m2`` is already the light on the panel's plane, so that no tilt is added."""
    reading: dict[str, str] = dataclasses.field(default_factory=dict)
    """How the file was read, in words."""

    def __post_init__(self) -> None:
        self.__dict__["ghi_w_m2"] = Range("W/m2", 0, 2000, (1,)).read("ghi_w_m2", self.ghi_w_m2)
        self.__dict__["step_s"] = Range("s", 1e-3, 3 * HOUR_S).read("step_s", self.step_s)
        for name, most in (("latitude", 90), ("longitude", 180)):
            if getattr(self, name) is not None:
                self.__dict__[name] = Range("degrees", -most, most).read(name, getattr(self, name))
        for name, (low, high) in _BESIDE_GHI.items():
            if getattr(self, name) is not None:
                self.__dict__[name] = values = Range("", low, high, (1,)).read(name, getattr(self, name))
                if len(values) != len(self.ghi_w_m2):
                    raise ValueError(f"{name} has {len(values)} values: give one for each of ghi_w_m2's.")
        if not len(self.ghi_w_m2) or (self.times is not None and len(self.times) != len(self.ghi_w_m2)):
            raise ValueError(f"ghi_w_m2 has {len(self.ghi_w_m2)} values: give one or more, and as many as times.")

    @property
    def days(self) -> float:
        return len(self.ghi_w_m2) * self.step_s / DAY_S

    @property
    def starts(self) -> np.ndarray:
        """``times``, or else steps from the start of a year."""
        if self.times is not None:
            return np.asarray(self.times, "datetime64[s]")
        since_s = np.round(np.arange(len(self.ghi_w_m2)) * self.step_s)
        return np.datetime64("2001-01-01") + since_s.astype("timedelta64[s]")

    @property
    def zone(self) -> str:
        return "its own clock" if self.utc_offset_s is None else zone_name(self.utc_offset_s)

    def kwh_m2_by_month(self) -> dict[str, float]:
        """The mean light of a day, in each month that the weather has."""
        months = (self.starts + np.timedelta64(round(self.step_s / 2), "s")).astype("datetime64[M]").astype(int) % 12
        return {MONTHS[m]: float(self.ghi_w_m2[months == m].mean()) * 24 / 1000 for m in np.unique(months)}

    def summary(self) -> dict[str, Any]:
        """What was read, ready for JSON."""
        first, last = (str(x.astype("datetime64[m]")).replace("T", " ") for x in self.starts[[0, -1]])
        place = "not known" if None in (self.latitude, self.longitude) else _place(self.latitude, self.longitude)
        facts = {"place": place, "clock": self.zone, "step": f"{self.step_s / 60:g} min"}
        facts["span"] = f"{self.days:.4g} days" + f", with steps from {first} to {last}" * (self.times is not None)
        return facts | self.reading | {"kwh_m2_by_month": self.kwh_m2_by_month()}

    def tables(self) -> list[Table]:
        facts = self.summary()
        months = facts.pop("kwh_m2_by_month")
        return [
            Table(f"Weather from {self.source}", [["item", "as read"], *map(list, facts.items())]),
            Table(
                f"{'Tilted' if self.tilted else 'Global horizontal'} light, in kWh/m² a day",
                [[*months], [f"{x:.2f}" for x in months.values()]],
            ),
        ]

    def panel_yield(self, tilt_deg: float | None = None, losses: float = 0.14) -> np.ndarray:
        """Watts for each rated watt of a panel that faces the equator, in every step.

        The tilt defaults to the latitude, and to at least 10° so that rain cleans the panel. Without a
        location the panel lies flat. pvlib tilts the light (Perez), warms the cell (Faiman) and converts it
        (PVWatts, −0.4% a kelvin), before ``losses``. Where the file does not say, the light is split by Erbs's
        model, the air is at 25 °C and the wind is 1 m/s.
        """
        _pvlib()
        from jaxsched.weather import panel

        kept, tilt_deg = 1 - Range("", 0, 0.99).read("losses", losses), self.checked_tilt_deg(tilt_deg)
        light_w_m2 = self._sky.on_plane(tilt_deg) if self.is_placed and not self.tilted else self.ghi_w_m2
        return kept * panel.per_rated_watt(light_w_m2, self.air_c, self.wind_m_s)

    @property
    def is_placed(self) -> bool:
        """Whether the sun's position is known."""
        return self.latitude is not None and self.longitude is not None and self.times is not None

    def checked_tilt_deg(self, wanted: Any) -> float:
        if self.tilted:
            if wanted not in (None, 0):
                raise ValueError(
                    f"tilt_deg = {wanted!r} cannot be added, as the weather is already light on a tilted plane."
                )
            return 0.0
        usual = max(abs(self.latitude or 0), LEAST_TILT_DEG) if self.is_placed else 0
        tilt_deg = Range("degrees", 0, 90).read("tilt_deg", usual if wanted is None else wanted)
        if tilt_deg and not self.is_placed:
            raise ValueError(f"tilt_deg = {wanted} needs the sun's position: give latitude and longitude.")
        return tilt_deg

    @property
    def solar_offset_s(self) -> float:
        return zone_by_longitude_s(self.longitude or 0)

    @property
    def clock_offset_s(self) -> float:
        return self.solar_offset_s if self.utc_offset_s is None else self.utc_offset_s

    @functools.cached_property
    def _sky(self) -> Any:
        from jaxsched.weather.panel import Sky

        return Sky.of(
            np.asarray(self.times) + np.timedelta64(round(self.step_s / 2 - self.clock_offset_s), "s"),
            latitude=self.latitude or 0,
            longitude=self.longitude or 0,
            ghi=self.ghi_w_m2,
            dni=self.dni_w_m2,
            dhi=self.dhi_w_m2,
        )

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


def _place(latitude: Any, longitude: Any) -> str:
    return f"{abs(latitude):g}° {'NS'[latitude < 0]}, {abs(longitude):g}° {'EW'[longitude < 0]}"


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
    stamp: str | None = None,
    tilted: bool = False,
    trust: bool = False,
) -> Weather:
    """Read a provider's or a logger's file, or a plain table of times and irradiance. `docs/weather.md` lists them.

    The options settle what a file leaves unclear; an error names the one that is needed.

    Args:
        path: the file. The default is the TMY3 year of Greensboro, North Carolina, that pvlib ships.
        column: the column of global horizontal irradiance.
        unit: its unit, such as "W/m2", "kWh/m2" or "MJ/m2".
        dayfirst: whether 01/02 is the first of February.
        timezone: the zone of times that carry no offset, such as "Europe/Madrid" or "UTC-5".
        latitude: the site's, in degrees north. With ``longitude``, it lets the panel tilt.
        longitude: the site's, in degrees east.
        fill_gaps: fill gaps over three hours too, from the same time of day on the days around them.
        stamp: whether a stamp marks the "start", the "centre" or the "end" of its step.
        tilted: the sensor lies in the panel's own plane, so no tilt is added.
        trust: read light that does not fit the sun at its place as it is, with a warning.
    """
    shipped = Path(str(_pvlib().__file__)).parent / "data" / "723170TYA.CSV"
    from jaxsched.weather import assemble, formats, sun  # these import pandas

    stamp = "centre" if stamp == "center" else stamp
    if stamp is not None and stamp not in sun.POSITIONS:
        raise ValueError(f"stamp = {stamp!r} is not an option. {suggest(str(stamp), sun.POSITIONS)}")
    given = {"latitude": (latitude, 90), "longitude": (longitude, 180)}
    place = {name: Range("degrees", -most, most).read(name, x) for name, (x, most) in given.items() if x is not None}
    file, options = shipped if path is None else path, assemble.Options(unit, timezone, stamp, fill_gaps, trust)
    texts = list(workbook.sheets(file, MAX_BYTES)) if workbook.is_workbook(file) else [read_text(file, MAX_BYTES)]
    try:
        with holding_back(UserWarning, passed_on=True) as notes:
            kind, found = formats.read_first(texts, column, dayfirst)
            if found.tilted and not tilted:
                warn("The file gives light on a tilted plane, so ghi_w_m2 holds that and no tilt is added.")
            found = found._replace(notes=found.notes._replace(**place), tilted=found.tilted or tilted)
            fields = assemble.fields(found, options)
        gaps = [note for note in notes if note.startswith(("Filled", "Trimmed"))]
        others = dict.fromkeys(note.partition(" Set ")[0] for note in notes if note not in gaps)
        fields["reading"] |= {"gaps": " ".join(gaps) or "none"} | {f"note {i}": x for i, x in enumerate(others, 1)}
        source = f"{Path(path).name} ({kind})" if path else "pvlib's example TMY3 year of Greensboro, North Carolina"
        return Weather(**fields, source=source)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
