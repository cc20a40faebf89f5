"""Time stamps in any common spelling."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_DATE = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}\.?|(?:19|20)\d{6}"
    r"|\d{1,2}[-/. ]+[a-z]{3,9}\.?[-/ ,]+\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}"
)
_CLOCK = r"(\d{1,2})[:.h]?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?\s*([ap])?(?:\.? ?m\.?)?"
_ZONE = r"(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
_STAMP = re.compile(rf"(?:[a-z]{{3,9}},? (?=\d\d? [a-z]|[a-z]))?({_DATE})(?:[t:_ ,]*{_CLOCK}\s*{_ZONE})?", re.I)
_EPOCH = re.compile(r"(1\d{9}|[6-9]\d{8})(\.\d+)?|1[0-8]\d{11}")
_NO_YEAR = re.compile(r"(\d\d?([-/.])\d\d?|\d\d?[- ][a-z]{3}|[a-z]{3} \d\d?)\.?[ ,T]+(?=\d\d?:\d\d)", re.I)
_TO_THE_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\dT?[0-2]\d")
TYPICAL_YEAR = 2001
"""The year of times that have none."""
_SERIAL = re.compile(r"[2-5]\d{4}([.,]\d+)?")
CLOCK = re.compile(r"(?:\d{1,2}:\d\d(:\d\d)?\s*([ap]\.? ?m?\.?)?|\d{4}(?= ?(?:utc|gmt)))\s*" + _ZONE, re.I)


class Stamps(NamedTuple):
    times: np.ndarray
    """datetime64[s] on the file's clock. Changes of UTC offset are already undone."""
    utc_offset_s: float | None = None
    ending: bool = False
    """Whether a 24:00 shows that stamps mark the end of their interval."""


def start_of(cell: str) -> str:
    """The first stamp of an interval such as ``2024-01-31T13:00/2024-01-31T14:00``, or else the cell itself.

    A stamp without a year or without minutes gets them.
    """
    if _TO_THE_HOUR.fullmatch(cell):
        return f"{cell}00"
    if undated := _NO_YEAR.match(cell):
        return f"{undated[1]}{undated[2] or ' '}{TYPICAL_YEAR} {cell[undated.end() :]}"
    return re.sub(r"(?<=\d\d:\d\d)([^/]*)/\d{4}-.*", r"\1", cell)


def step_of(times: np.ndarray) -> int:
    """The commonest spacing, in seconds. Where no spacing is common, it is the median."""
    seconds: np.ndarray = times.astype("datetime64[s]").astype(np.int64)
    gaps = np.diff(np.unique(seconds))
    if not gaps.size:
        raise ValueError("it has fewer than two different times: give a series of readings.")
    spacings, counts = np.unique(np.where(gaps > 45, np.round(gaps / 30) * 30, gaps), return_counts=True)
    return int(spacings[counts.argmax()] if counts.max() > len(gaps) / 3 else np.median(spacings.repeat(counts)))


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(start_of(cell)) or _EPOCH.fullmatch(cell))


def is_serial(cell: str) -> bool:
    """Whether ``cell`` could be a spreadsheet's count of days."""
    return bool(_SERIAL.fullmatch(cell))


def parse(cells: Sequence[str], dayfirst: bool | None) -> Stamps:
    """Read a column of stamps."""
    if all(map(_EPOCH.fullmatch, cells)):
        seconds = np.array(cells, float)
        return Stamps(np.round(np.where(seconds > 1e11, seconds / 1e3, seconds)).astype("datetime64[s]"), 0.0)
    if all(map(is_serial, cells)):
        days = np.array([cell.replace(",", ".") for cell in cells], float)
        return Stamps(np.datetime64("1899-12-30", "s") + np.round(days * 86400).astype("timedelta64[s]"))
    dates, clocks, offsets = [], [], []
    for cell in cells:
        if not (match := _STAMP.fullmatch(cell.strip())):
            raise ValueError(f"the time {cell!r} cannot be read: write times like 2024-01-31 13:00.")
        date, hour, minute, second, half, utc, sign, zone_hour, zone_minute = match.groups()
        hours = int(hour or 0) % 12 + 12 * (half.lower() == "p") if half else int(hour or 0)
        clocks.append(3600 * hours + 60 * int(minute or 0) + int(second or 0))
        if clocks[-1] > 86400 or int(minute or 0) > 59:
            raise ValueError(f"the time {cell!r} does not exist: correct it.")
        dates.append(date)
        if utc or sign:
            offsets.append(int(f"{sign or '+'}1") * (3600 * int(zone_hour or 0) + 60 * int(zone_minute or 0)))
    if 0 < len(offsets) < len(cells):
        raise ValueError("only some times carry a UTC offset: give one on every row, or on none.")
    standard = min(offsets, default=None)
    shift = np.array(offsets) - standard if standard is not None else 0
    return Stamps(
        _days(dates, dayfirst) + (np.array(clocks) - shift).astype("timedelta64[s]"), standard, 86400 in clocks
    )


def _days(dates: list[str], dayfirst: bool | None) -> np.ndarray:
    """Day and month are told apart by which order gives real dates, closest together."""
    unique, index = np.unique(dates, return_inverse=True)
    readings, failure = {}, ""
    for order in (True, False) if dayfirst is None else (dayfirst,):
        try:
            readings[order] = np.array([_day(str(text), order) for text in unique], "datetime64[D]")
        except ValueError as error:
            failure = str(error)
    if not readings:
        raise ValueError(f"{failure}: correct it, or check dayfirst (--dayfirst, --no-dayfirst).")
    if len(readings) == 2 and (readings[True] != readings[False]).any():
        runs = {order: (np.diff(np.sort(days)).astype(int) == 1).sum() for order, days in readings.items()}
        if runs[True] == runs[False] and "." not in dates[0]:  # dotted dates always put the day first
            raise ValueError(
                f"the date {dates[0]!r} could be day/month or month/day: "
                "settle it with dayfirst=True or False (--dayfirst, --no-dayfirst)."
            )
        readings = {order: days for order, days in readings.items() if runs[order] == max(runs.values())}
    return next(iter(readings.values()))[index].astype("datetime64[s]")


def _day(text: str, dayfirst: bool) -> dt.date:
    try:
        parts = re.findall(r"\d+", text)
        if len(parts) != 3:
            return pd.Timestamp(text).date()
        first, middle, last = map(int, parts)
        if len(parts[0]) == 4:
            return dt.date(first, middle, last)
        year = last if last > 99 else last + (2000 if last < 60 else 1900)
        return dt.date(year, middle, first) if dayfirst else dt.date(year, first, middle)
    except ValueError:
        raise ValueError(f"the date {text!r} does not exist") from None


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray, hour: np.ndarray, minute: np.ndarray) -> Stamps:
    """Stamps from separate columns."""
    days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce").to_numpy("datetime64[s]")
    seconds = 3600.0 * hour + 60.0 * minute
    bad = np.isnat(days) | ~((seconds >= 0) & (seconds <= 86400))
    if bad.any():
        at = bad.argmax()
        raise ValueError(f"the time {year[at]:g}-{month[at]:g}-{day[at]:g} {hour[at]:g}h does not exist: correct it.")
    return Stamps(days + np.round(seconds).astype("timedelta64[s]"), None, bool((seconds == 86400).any()))
