"""Recognising a provider's file, and what its stamps, units and location mean.

pvlib reads TMY3, EPW, NSRDB and PVGIS JSON, from text that has been put back into plain form. PVGIS CSV
goes through `table`, as pvlib's reader needs an untouched full year; so does NASA POWER.
"""

import io
import json
import re

import numpy as np
import pandas as pd
from pvlib import iotools

from jaxsched.weather import delimited, stamps, table
from jaxsched.weather.table import Readings

Rows = list[list[str]]


def read(text: str, column: str | None, dayfirst: bool | None) -> tuple[str, Readings]:
    """The name of the file's format, and its readings."""
    name = "PVGIS JSON"
    try:
        if text.lstrip().startswith("{"):
            return name, _pvgis_json(text)
        rows = delimited.split(text)
        for at, row in enumerate(rows[:30]):
            names = [cell.lower() for cell in row]
            if names[0] == "location" and len(row) >= 9 and delimited.is_number(row[8]):
                return (name := "EPW"), _epw(rows[at:])
            if at and "ghi source" in names and len(rows[at - 1]) >= 7:
                return (name := "TMY3"), _tmy3(rows[at - 1 :], dayfirst)
            if {"source", "latitude", "time zone"} <= set(names):
                return (name := "NSRDB"), _nsrdb(rows[at:], column)
        name = "table"
        return _table(rows, column, dayfirst)
    except (
        KeyError,
        StopIteration,
        IndexError,
        TypeError,
        AttributeError,
        RecursionError,
        json.JSONDecodeError,
        pd.errors.ParserError,
    ) as error:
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
    times = stamps.from_parts(year, month, day, hour - 1, minute)._replace(utc_offset_s=3600 * meta["TZ"])
    return Readings(times, _floats(frame["ghi"]), "W/m2", meta["latitude"], meta["longitude"], position=1)


def _tmy3(rows: Rows, dayfirst: bool | None) -> Readings:
    header, body = rows[1], [row for row in rows[2:] if stamps.is_stamp(row[0])]
    at = next(i for i, name in enumerate(header) if name.lower().startswith("ghi ("))
    try:
        times = table.read_times(header, body, dayfirst)[0]
    except ValueError:
        times = table.read_times(header, body, False)[0]  # the format's own order
    # pvlib moves the last hour of 28 February in leap years, so it is given no real times.
    plain = [["01/01/2001", "01:00", str(x)] for x in delimited.numbers(delimited.column(body, at))]
    names = ["Date (MM/DD/YYYY)", "Time (HH:MM)", "GHI (W/m^2)"]
    frame, meta = iotools.read_tmy3(delimited.plain_csv([rows[0][:7], names, *plain]), map_variables=True)
    times = times._replace(utc_offset_s=3600 * meta["TZ"])
    return Readings(times, _floats(frame["ghi"]), header[at], meta["latitude"], meta["longitude"], position=1)


def _nsrdb(rows: Rows, column: str | None) -> Readings:
    about = {name.title(): value for name, value in zip(rows[0], rows[1], strict=False)}
    about.setdefault("Local Time Zone", about["Time Zone"])
    header, wanted = [name.title() for name in rows[2]], (column or "GHI").title()
    names = ["Year", "Month", "Day", "Hour", "Minute", wanted]
    if missing := [name for name in names if name not in header]:
        raise ValueError(f"it has no column {missing[0]!r}: download it again with that, or set column (--column).")
    body = [row for row in rows[3:] if delimited.column([row], header.index("Year"))[0].isdigit()]
    values = map(str, delimited.numbers(delimited.column(body, header.index(wanted))))
    plain = zip(*(delimited.column(body, header.index(name)) for name in names[:5]), values, strict=True)
    text = delimited.plain_csv([list(about), list(about.values()), names, *plain])
    frame, meta = iotools.read_nsrdb_psm4(text, map_variables=False)
    times = stamps.Stamps(frame.index.tz_localize(None).to_numpy("datetime64[s]"), 3600 * meta["Time Zone"])
    unit = about.get(f"{wanted} Units", "W/m2")
    return Readings(times, _floats(frame[wanted]), unit, meta["Latitude"], meta["Longitude"], position=0.5)


def _pvgis_json(text: str) -> Readings:
    inputs = (source := json.loads(text))["inputs"]
    reader = iotools.read_pvgis_tmy if "tmy_hourly" in source["outputs"] else iotools.read_pvgis_hourly
    for row in source["outputs"].get("hourly", ()):  # pvlib insists on fields that an edited file may lack
        row.setdefault("Int", 0)
    source["outputs"].setdefault("months_selected", [])
    source["meta"] = {"inputs": {}, "outputs": {}} | source.get("meta", {})
    frame = reader(io.StringIO(json.dumps(source)), pvgis_format="json", map_variables=False)[0]
    parts = [name for name in ("G(h)", "G(i)") if name in frame][:1] or ["Gb(i)", "Gd(i)", "Gr(i)"]
    times = stamps.Stamps(frame.index.tz_convert(None).to_numpy("datetime64[s]"), 0.0)
    mounting = inputs.get("mounting_system", {})
    tilted = bool(mounting) and mounting.get("fixed", {}).get("slope", {}).get("value") != 0
    place = inputs["location"]
    values = np.sum([_floats(frame[name]) for name in parts], axis=0)
    return Readings(times, values, "W/m2", place["latitude"], place["longitude"], 0.5, tilted)


def _table(rows: Rows, column: str | None, dayfirst: bool | None) -> tuple[str, Readings]:
    top, header, body = table.locate(rows)
    names, notes = (
        [name.lower().partition(" ")[0] for name in header],
        "\n".join(" ".join(row) for row in rows[:top]).lower(),
    )

    def noted(word: str) -> float | None:
        match = re.search(rf"{word}(?: ?\([^)]*\))?[\s:=]*(-?\d+(?:[.,]\d+)?)", notes)
        return float(match[1].replace(",", ".")) if match else None

    place = {"latitude": noted("latitude"), "longitude": noted("longitude")}
    if column is None and {"g(h)", "g(i)", "gb(i)"} & set(names):
        parts = [name for name in names if name in ("g(h)", "g(i)")][:1] or ["gb(i)", "gd(i)", "gr(i)"]
        found = [table.read(header, body, name, dayfirst) for name in parts]
        tilted = parts != ["g(h)"] and noted("slope") != 0
        values = np.sum([part.values for part in found], axis=0)
        return "PVGIS CSV", Readings(
            found[0].stamps._replace(utc_offset_s=0.0),
            values,
            "W/m2",
            place["latitude"],
            place["longitude"],
            0.5,
            tilted,
        )
    found_one = table.read(header, body, column, dayfirst)._replace(**place)  # type: ignore[arg-type]
    if "nasa/power" not in notes:
        return "CSV", found_one
    name = "[ _]".join(re.findall(r"[a-z0-9]+", found_one.unit.lower())[:4])
    described = re.findall(rf"^{name}\s.*", notes, re.M)  # the line that gives its unit
    # Local solar time, the other standard that POWER offers, follows the longitude.
    offset = 0.0 if "utc" in notes else 3600.0 * round((place["longitude"] or 0) / 15)
    times = found_one.stamps._replace(utc_offset_s=offset)
    return "NASA POWER", found_one._replace(stamps=times, unit=" ".join([*described, found_one.unit]))
