"""The times of a log's rows. Only the time between them matters, so the order of day and month does not."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsched.base import delimited
from jaxsched.units import DAY_S, HOUR_S

_TITLE = re.compile(r"(date|elapsed|unix|local|utc)?[ _/]?(time(stamp)?|t|seconds|hour|epoch)([\W_].*)?", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?P<date>.*?[ T_]|)(?P<hours>\d\d?)(?P<mark>[:.])(?P<minutes>[0-5]\d)"
    r"((?P=mark)(?P<seconds>[0-6]\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_UNITS_S = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "h": HOUR_S, "hour": HOUR_S}
_YEAR_2001_S = 1e9
"""A count since 1970 is about this large in seconds, and a thousand times as large in each finer unit."""


class Times(NamedTuple):
    since_first_s: np.ndarray
    """NaN where a cell cannot be read."""
    first_time_of_day_s: float | None = None


def find_column(header: Sequence[str]) -> int | None:
    """The place of the first column whose name is that of a time."""
    return next((at for at, name in enumerate(header) if _TITLE.fullmatch(name.strip())), None)


def read(title: str, cells: Sequence[str]) -> Times | None:
    """The times in one column, or None if they are of no form that can be read without a guess."""
    if delimited.is_number(cells[0]):
        return _counts(title, delimited.numbers(cells))
    return _clock_times(cells)


def _counts(title: str, numbers: np.ndarray) -> Times | None:
    unit_s = _UNITS_S.get(["", *re.findall(r"[a-z]+", title.lower())][-1])
    for since_1970_s in (1.0, 1e-3, 1e-6, 1e-9):
        if _YEAR_2001_S <= numbers[0] * since_1970_s < 4 * _YEAR_2001_S:
            unit_s = since_1970_s
    return None if unit_s is None else Times((numbers - numbers[0]) * unit_s)


def _clock_times(cells: Sequence[str]) -> Times | None:
    matches = [_CLOCK.fullmatch(cell) for cell in cells]
    if matches[0] is None:
        return None
    time_of_day_s = np.array([np.nan if match is None else _time_of_day_s(match) for match in matches])
    dates = np.array([match["date"] if match else "" for match in matches])
    # A new date is taken to be the next day. Without dates, a day ends where the clock falls by over half of one.
    is_new_day = dates[1:] != dates[:-1] if dates[0] else np.diff(time_of_day_s) < -DAY_S / 2
    time_s = time_of_day_s + DAY_S * np.r_[0, np.cumsum(is_new_day)]
    return Times(time_s - time_s[0], first_time_of_day_s=time_of_day_s[0])


def _time_of_day_s(match: re.Match[str]) -> float:
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    return hours * HOUR_S + int(match["minutes"]) * 60 + float((match["seconds"] or "0").replace(",", "."))
