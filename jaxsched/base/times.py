"""The times of a log's rows, from their text."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsched.base import delimited
from jaxsched.units import DAY_S, HOUR_S, MONTHS

_TITLE = re.compile(
    r"(date|elapsed|unix|local|utc)?[ _/]?(time(stamp)?|ts?|seconds|hour|epoch)([\W_].*)?", re.IGNORECASE
)
_DATE = r"(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4})"
_STAMP = re.compile(
    rf"({_DATE},?[ T_]+)?(?P<hours>\d\d?)(?P<mark>(?(date)[:.]|:))(?P<minutes>[0-5]\d)"
    r"((?P=mark)(?P<seconds>[0-6]\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"([a-z]{1,4}|(?P<zone_sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d))?",
    re.IGNORECASE,
)
_RUN_TOGETHER = re.compile(r"(20\d\d)([01]\d)([0-3]\d)([0-2]\d)([0-5]\d)([0-6]\d(\.\d+)?)")
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*"
_YEAR = r"([-, ]+(?P<year>\d{4}))?"
_MONTH_FIRST = re.compile(rf"{_MONTH} +(?P<day>\d\d?){_YEAR}", re.IGNORECASE)
_DAY_FIRST = re.compile(rf"(?P<day>\d\d?)[- ]{_MONTH}{_YEAR}", re.IGNORECASE)
_ANY_LEAP_YEAR = 2000
_UNITS_S = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "h": HOUR_S, "hour": HOUR_S}
_YEAR_2001_S = 1e9
"""A count since 1970 is about this large in seconds, and a thousand times as large in each finer unit."""
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))
"""Where the year, the month and the day may stand."""


class Times(NamedTuple):
    since_first_s: np.ndarray
    """NaN where a cell cannot be read."""
    first_time_of_day_s: float | None = None


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a time of day, a date, or both."""
    return _stamp(cell) is not None


def find_column(header: Sequence[str], first_row: Sequence[str]) -> int | None:
    """The place of the column of times, by its values or else by its name. A time of day comes before a date."""
    stamps = [at for at, cell in enumerate(first_row) if is_stamp(cell)]
    if stamps:
        return next((at for at in stamps if not re.fullmatch(_DATE, first_row[at])), stamps[0])
    named = [at for at, name in enumerate(header) if _TITLE.fullmatch(name.strip())]
    # In any language, a first column that counts in a unit of time is the log's clock.
    counts_time = len(header) > 1 and _unit_s(header[0]) is not None
    return next(iter(named), 0 if counts_time else None)


def with_dates(cells: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Times of day, each after its date if that has a column of its own among ``rows``."""
    date_at = next((at for at, cell in enumerate(rows[0]) if re.fullmatch(_DATE, cell)), None)
    if date_at is None or re.match(_DATE, cells[0]) or not is_stamp(cells[0]):
        return list(cells)
    return [f"{date} {cell}" for date, cell in zip(delimited.column(rows, date_at), cells, strict=True)]


def read(title: str, cells: Sequence[str]) -> Times | None:
    """The times in one column, or None if they are of no form that can be read without a guess."""
    if is_stamp(cells[0]):
        return _stamps(cells)
    return _counts(title, delimited.numbers(cells)) if delimited.is_number(cells[0]) else None


def _unit_s(title: str) -> float | None:
    return _UNITS_S.get(["", *re.findall(r"[a-z/]+", title.lower())][-1])


def _counts(title: str, numbers: np.ndarray) -> Times | None:
    unit_s = _unit_s(title)
    for since_1970_s in (1.0, 1e-3, 1e-6, 1e-9):
        if _YEAR_2001_S <= numbers[0] * since_1970_s < 4 * _YEAR_2001_S:
            unit_s = since_1970_s
    return None if unit_s is None else Times((numbers - numbers[0]) * unit_s)


def _stamp(cell: str) -> re.Match[str] | None:
    if named := _MONTH_FIRST.match(cell) or _DAY_FIRST.match(cell):
        month = MONTHS.index(named["month"].title()) + 1
        cell = f"{named['year'] or _ANY_LEAP_YEAR}-{month}-{named['day']}{cell[named.end() :]}"
    if together := _RUN_TOGETHER.fullmatch(cell):
        cell = together.expand(r"\1-\2-\3 \4:\5:\6")
    # A number with points between its thousands, such as 1.234.567, is no date: its middle has three digits.
    return _STAMP.fullmatch(f"{cell} 00:00" if re.fullmatch(_DATE, cell) else cell)


def _stamps(cells: Sequence[str]) -> Times | None:
    matches = [_stamp(cell) for cell in cells]
    time_of_day_s = np.array([np.nan if match is None else _time_of_day_s(match) for match in matches])
    zone_s = np.array([0.0 if match is None else _zone_s(match) for match in matches])
    dates = [match["date"] if match else None for match in matches]
    if dates[0] is None:  # a day then ends where the clock falls by over half of one
        days = np.r_[0, np.cumsum(np.diff(time_of_day_s) < -DAY_S / 2)]
    elif (days := _days(dates)) is None:
        return None
    time_s = DAY_S * (days - days[0]) + time_of_day_s - zone_s
    return Times(time_s - time_s[0], first_time_of_day_s=time_of_day_s[0])


def _days(dates: Sequence[str | None]) -> np.ndarray | None:
    """Each date's number. Of the orders of day and month that fit, the one that makes the log shortest is right."""
    fields = {date: [int(x) for x in re.split(r"[-./]", date)] for date in set(dates) if date}
    readings = []
    for order in _DATE_ORDERS:
        try:
            numbers = {date: datetime.date(*(its[i] for i in order)).toordinal() for date, its in fields.items()}
        except ValueError:
            continue
        readings.append(np.array([numbers.get(date or "", np.nan) for date in dates]))
    return min(readings, key=lambda days: np.nanmax(days) - np.nanmin(days), default=None)


def _time_of_day_s(match: re.Match[str]) -> float:
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    return hours * HOUR_S + int(match["minutes"]) * 60 + float((match["seconds"] or "0").replace(",", "."))


def _zone_s(match: re.Match[str]) -> float:
    if not match["zone_sign"]:
        return 0.0
    size_s = int(match["zone_hours"]) * HOUR_S + int(match["zone_minutes"]) * 60
    return size_s if match["zone_sign"] == "+" else -size_s
