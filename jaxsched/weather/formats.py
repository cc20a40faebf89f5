"""Recognising a provider's file, and what its stamps mean where the file does not say.

pvlib reads EPW, TMY3, NSRDB and PVGIS JSON, from text that has been put back into plain form. The rest go
through `table`, whose few rules serve all of them. pvlib's readers for CAMS, SolarAnywhere and PVGIS's CSV need
every title row in its place, so they refuse files that were cut down or saved from a spreadsheet.
"""

import io
import json
import re
from typing import Any

import numpy as np
import pandas as pd
from pvlib import iotools

from jaxsched.base import delimited
from jaxsched.units import HOUR_S
from jaxsched.weather import notes, stamps, table
from jaxsched.weather.columns import Column
from jaxsched.weather.notes import CENTRE, END, START, Notes
from jaxsched.weather.table import Readings, Rows

# What marks a provider's title rows or header, and its conventions.
_PROVIDERS = {
    "PVGIS CSV": (r"g\(h\)|gb?\(i\)", Notes(utc_offset_s=0.0, position=CENTRE)),
    "NASA POWER": (r"nasa/power|allsky.sfc", Notes(position=START)),
    "Open-Meteo, instants": (r"^(?!.*radiation(?!_instant)).*radiation_instant", Notes(position=CENTRE)),
    "Open-Meteo": (r"utc_offset_seconds", Notes(position=END)),
    "ERA5": (r"\bssrd\b", Notes(utc_offset_s=0.0, position=END, hourly_totals=True)),
    "INMET": (r"^(?=.*hora \(?utc)(?=.*radia)", Notes(utc_offset_s=0.0, position=END)),
    "renewables.ninja": (r"renewables.ninja|\bswgdn\b", Notes(utc_offset_s=0.0, position=START)),
    "CAMS": (r"observation period", Notes(position=START)),
    "Solargis": (r"solargis", Notes(position=CENTRE)),
    "SolarAnywhere": (r"solaranywhere|observationtime", Notes(position=END)),
    "PVsyst": (r"pvsyst|globhor", Notes(position=START)),
    "Campbell TOA5": (r"^toa5", Notes(position=END)),
    "Davis WeatherLink": (r"hi solar|arc\. int", Notes(position=END)),
    "TMY3": (r"date \(mm/dd/yyyy\)", Notes(position=END)),
    "SAM": (r"time zone: .*year month day hour", Notes()),
}
_JSON = re.compile(r"\s*(\{|\[\s*[\[{])")
_BROKEN = (
    KeyError,
    StopIteration,
    IndexError,
    TypeError,
    AttributeError,
    json.JSONDecodeError,
    pd.errors.ParserError,
)


def read_first(texts: list[str], column: str | None, dayfirst: bool | None) -> tuple[str, Readings]:
    """`read`, of the first of a workbook's sheets that holds weather. Otherwise it raises the first one's error."""
    errors = []
    for text in texts or [""]:
        try:
            return read(text, column, dayfirst)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def read(text: str, column: str | None, dayfirst: bool | None) -> tuple[str, Readings]:
    """The name of the file's format, and its readings."""
    name = "JSON"
    try:
        if _JSON.match(text):
            source = json.loads(text)
            source = source if isinstance(source, dict) else {}
            if "outputs" in source:
                return (name := "PVGIS JSON"), _pvgis_json(source)
            return _table(_json_rows(source), column, dayfirst)
        name, rows = "a table", delimited.split(text)
        for at, row in enumerate(rows[:30]):
            names = [cell.lower() for cell in row]
            if names[0] == "location" and len(row) >= 9 and delimited.is_number(row[8]):
                return (name := "EPW"), _epw(rows[at:])
            if at and "ghi source" in names and len(rows[at - 1]) >= 7:
                return (name := "TMY3"), _tmy3(rows[at - 1 :], dayfirst)
            if {"source", "latitude", "time zone"} <= set(names) and "nsrdb" in str(rows[at + 1 : at + 2]).lower():
                return (name := "NSRDB"), _nsrdb(rows[at:], column)
        return _table(rows, column, dayfirst)
    except RecursionError:
        raise ValueError(
            "it is JSON that is nested too deeply to be weather: check that it is the right file."
        ) from None
    except _BROKEN as error:
        raise ValueError(
            f"it looks like {name} but is not whole ({type(error).__name__}: {error}): download it again."
        ) from None


def _floats(series: pd.Series) -> np.ndarray:
    return pd.to_numeric(series, errors="coerce").to_numpy(float)


def _epw(rows: Rows) -> Readings:
    body = [row for row in rows[1:] if row[0].isdigit() and len(row) > 13]
    padded = [(row + [""] * 35)[:35] for row in body]
    frame, meta = iotools.read_epw(delimited.plain_csv([rows[0], *[["header"]] * 7, *padded]))
    year, month, day, hour, minute = (_floats(frame[name]) for name in ("year", "month", "day", "hour", "minute"))
    # Hours run from 1 to 24. Minutes count only in files with several rows an hour.
    minute = np.where(minute == 0, 60, minute) if len(set(minute)) > 1 else np.full_like(minute, 60)
    about = Notes(meta["latitude"], meta["longitude"], HOUR_S * meta["TZ"], position=END)
    comments = [row for row in rows[1:9] if row[0].lower().startswith("comments")]
    remarks = notes.read(comments)
    if "time offset" in remarks.text.lower():  # PVGIS's rows are in UTC, whatever it says above
        about = about._replace(utc_offset_s=0.0, position=CENTRE, shift_s=remarks.shift_s)
    names = {"ghi": "ghi", "dni": "dni", "dhi": "dhi", "air_c": "temp_air", "wind_m_s": "wind_speed"}
    found = {role: Column(_floats(frame[name]), "W/m2", name) for role, name in names.items()}
    return Readings(stamps.from_parts(year, month, day, hour - 1, minute)._replace(ending=False), found, about)


def _tmy3(rows: Rows, dayfirst: bool | None) -> Readings:
    header, body = rows[1], [row for row in rows[2:] if any(map(stamps.is_stamp, row))]
    at = next(i for i, name in enumerate(header) if name.lower().startswith("ghi ("))
    try:
        times = table.read_times(header, body, dayfirst)[0]
    except ValueError:
        times = table.read_times(header, body, False)[0]  # the format's own order
    # pvlib moves the last hour of 28 February in leap years, so it is given no real times.
    plain = [["01/01/2001", "01:00", str(x)] for x in delimited.numbers(delimited.column(body, at))]
    names = ["Date (MM/DD/YYYY)", "Time (HH:MM)", "GHI (W/m^2)"]
    frame, meta = iotools.read_tmy3(delimited.plain_csv([rows[0][:7], names, *plain]), map_variables=True)
    about = Notes(meta["latitude"], meta["longitude"], HOUR_S * meta["TZ"], position=END)
    return Readings(
        times,
        table.beside_ghi(header, body, about) | {"ghi": Column(_floats(frame["ghi"]), header[at], header[at])},
        about,
    )


def _nsrdb(rows: Rows, column: str | None) -> Readings:
    site = {name.title(): value for name, value in zip(rows[0], rows[1], strict=False)}
    site.setdefault("Local Time Zone", site["Time Zone"])
    header, wanted = [name.title() for name in rows[2]], (column or "GHI").title()
    names = ["Year", "Month", "Day", "Hour", "Minute", wanted]
    if not set(names) <= set(header):
        return _table(rows, column, None)[1]
    body = [row for row in rows[3:] if delimited.column([row], header.index("Year"))[0].isdigit()]
    values = map(str, delimited.numbers(delimited.column(body, header.index(wanted))))
    plain = zip(*(delimited.column(body, header.index(name)) for name in names[:5]), values, strict=True)
    frame, meta = iotools.read_nsrdb_psm4(
        delimited.plain_csv([list(site), list(site.values()), names, *plain]), map_variables=False
    )
    about = Notes(meta["Latitude"], meta["Longitude"], HOUR_S * meta["Time Zone"], position=CENTRE)
    ghi = Column(_floats(frame[wanted]), site.get(f"{wanted} Units", "W/m2"), wanted.upper())
    times = stamps.Stamps(frame.index.tz_localize(None).to_numpy("datetime64[s]"))
    return Readings(times, table.beside_ghi(header, body, about) | {"ghi": ghi}, about)


def _pvgis_json(source: dict[str, Any]) -> Readings:
    inputs = source["inputs"]
    reader = iotools.read_pvgis_tmy if "tmy_hourly" in source["outputs"] else iotools.read_pvgis_hourly
    for row in source["outputs"].get("hourly", ()):  # pvlib insists on fields that an edited file may lack
        row.setdefault("Int", 0)
    source["outputs"].setdefault("months_selected", [])
    source["meta"] = {"inputs": {}, "outputs": {}} | source.get("meta", {})
    frame = reader(io.StringIO(json.dumps(source)), pvgis_format="json", map_variables=False)[0]
    parts = [name for name in ("G(h)", "G(i)") if name in frame][:1] or ["Gb(i)", "Gd(i)", "Gr(i)"]
    names = {"dni": "Gb(n)", "dhi": "Gd(h)", "air_c": "T2m", "wind_m_s": "WS10m"}
    found = {role: Column(_floats(frame[name]), "W/m2", name) for role, name in names.items() if name in frame}
    found["ghi"] = Column(np.sum([_floats(frame[name]) for name in parts], axis=0), "W/m2", " + ".join(parts))
    mounting, place = inputs.get("mounting_system", {}), inputs["location"]
    shift_s = HOUR_S * place.get("irradiance_time_offset", 0)
    return Readings(
        stamps.Stamps(frame.index.tz_convert(None).to_numpy("datetime64[s]")),
        found,
        Notes(place["latitude"], place["longitude"], utc_offset_s=0.0, position=CENTRE, shift_s=shift_s),
        tilted=bool(mounting) and mounting.get("fixed", {}).get("slope", {}).get("value") != 0,
    )


def _json_rows(source: dict[str, Any]) -> Rows:
    """An answer of NASA POWER or of Open-Meteo, as the rows of its CSV."""
    if "parameter" in source.get("properties", {}):
        series, head, (longitude, latitude) = (
            source["properties"]["parameter"],
            source["header"],
            source["geometry"]["coordinates"][:2],
        )
        facts = {
            "latitude": latitude,
            "longitude": longitude,
            "time": head.get("time_standard"),
            "fill": head.get("fill_value"),
        }
        facts["NASA/POWER"], keys = head.get("title"), list(next(iter(series.values())))
        units = {name: about.get("units", "") for name, about in source.get("parameters", {}).items()}
        times = [f"{key[:4]}-{key[4:6]}-{key[6:8] or '01'} {key[8:] or '00'}:00" for key in keys]
        found = {"time": times, **{name: [values.get(key) for key in keys] for name, values in series.items()}}
    elif step := next((step for step in ("minutely_15", "hourly", "daily") if step in source), None):
        facts = {key: source[key] for key in ("latitude", "longitude", "utc_offset_seconds")}
        found, units = source[step], source.get(f"{step}_units", {})
    else:
        raise ValueError("it is JSON, but not that of PVGIS, NASA POWER or Open-Meteo: download the data as CSV.")
    body = [["" if value is None else str(value) for value in row] for row in zip(*found.values(), strict=False)]
    return [
        *([f"{key}: {value}"] for key, value in facts.items()),
        [f"{x} {units.get(x, '')}".strip() for x in found],
        *body,
    ]


def _table(rows: Rows, column: str | None, dayfirst: bool | None) -> tuple[str, Readings]:
    top, header, body = table.locate(rows)
    about, names = notes.read(rows[:top]), [name.lower().partition(" ")[0] for name in header]
    whole = f"{about.text} {' '.join(header)}".lower()
    provider = next((name for name, (mark, _) in _PROVIDERS.items() if re.search(mark, whole, re.S)), "CSV")
    parts: list[str | None] = [column]
    if provider == "PVGIS CSV" and column is None:
        parts = [*([name for name in names if name in ("g(h)", "g(i)")][:1] or ["gb(i)", "gd(i)", "gr(i)"])]
    found, *more = (table.read(header, body, about, part, dayfirst) for part in parts)
    if provider == "PVGIS CSV" and column is None:
        total = sum(x.columns["ghi"].values for x in (found, *more))
        found = found._replace(
            columns=found.columns
            | {"ghi": Column(np.asarray(total), "W/m2", " + ".join(x.columns["ghi"].name for x in (found, *more)))}
        )
    usual = _PROVIDERS.get(provider, ("", Notes()))[1]
    if provider == "NASA POWER" and found.notes.longitude is not None:  # its other standard, local solar time
        usual = usual._replace(utc_offset_s=notes.zone_by_longitude_s(found.notes.longitude))
    if provider == "SAM":  # without minutes an hour starts its step, and with them a stamp is its middle
        usual = usual._replace(
            position=CENTRE if (found.stamps.times.astype("datetime64[m]").astype(int) % 60).all() else START
        )
    level = re.search(r"slope\W+0(\.0+)? ", about.text.lower())
    tilted = provider == "PVGIS CSV" and (parts[0] or "").lower().endswith("(i)") and not level
    return provider, found._replace(notes=found.notes.over(usual), tilted=tilted or found.tilted)
