"""A table of times and irradiance: a logger's or a spreadsheet's, or the body of a provider's file."""

import re
from typing import NamedTuple

import numpy as np

from jaxsched.base.checks import suggest
from jaxsched.weather import delimited, stamps

# Names of the irradiance column, the most specific first, and names that rule a column out.
_NAMES = (
    r"(?<![a-z])ghi(?![a-z])|allsky.sfc.sw.dwn|g\(h\)|global.?hor",
    r"global|^g\(i\)|shortwave|swdown",
    r"irradia|radia|solar|strahlung|rayonnement|pyran|w/m",
)
_NOT = r"cl(ea)?r.?sky|dni|dhi|diffus|direct|(?<![a-z])(poa|gni|etr|qc)|tilt|flag|source|uncert|zenith|azimuth|illum"
_PARTS = ("year|yr|yyyy", "month|mo|mm", "day|dy|dd", "hour|hr|hh", "minute|min|mn")


class Readings(NamedTuple):
    """Irradiance as a file gives it."""

    stamps: stamps.Stamps
    values: np.ndarray
    unit: str
    """Any text that names the unit."""
    latitude: float | None = None
    longitude: float | None = None
    position: float = 0.0
    """Where a stamp lies in its interval: 0 at the start, 0.5 in the middle, 1 at the end."""
    tilted: bool = False


def _is_data(row: list[str]) -> bool:
    dated = any(map(stamps.is_stamp, row[:4])) or (
        stamps.is_serial(row[0]) and len(row) > 1 and delimited.is_number(row[1])
    )
    wholes = [cell for cell in row if re.fullmatch(r"\d{1,4}([.,]0+)?", cell)]
    split = len(wholes) >= 4 and any(re.match(r"(19|20)\d\d", cell) for cell in wholes)
    return dated or split or any(map(stamps.is_stamp, row[4:]))


def _candidates(header: list[str]) -> list[int]:
    usable = {i: name.lower() for i, name in enumerate(header) if not re.search(_NOT, name.lower())}
    return next((found for names in _NAMES if (found := [i for i in usable if re.search(names, usable[i])])), [])


def locate(rows: list[list[str]]) -> tuple[int, list[str], list[list[str]]]:
    """Where the header is, the header joined with any rows of units below it, and the data rows."""
    data = [_is_data(row) for row in rows]
    # A date in a title block is not data: data has a reading beside it, and more data below.
    first = next((i for i in range(len(rows) - 1) if data[i] and data[i + 1] and not _candidates(rows[i])), None)
    if first is None:
        raise ValueError(
            "it has no rows of times and irradiance: give a weather file, or a CSV with those two columns."
        )
    width = max(len(row) for row in rows[first : first + 200])
    above = [i for i in range(first - 1, max(first - 4, -1), -1) if len(rows[i]) > 1]
    named = [
        i
        for i in above
        if any(not re.fullmatch(r"\W*[a-z]{1,3}/m\^?.\W*", rows[i][k].lower()) for k in _candidates(rows[i]))
    ]
    top = (named or above or [first])[0]
    header = [
        " ".join(delimited.column(rows[top:first], k)).strip() for k in range(max([width, *map(len, rows[top:first])]))
    ]
    if top < first and sum(len(row) > len(rows[top]) and row[-1].isdigit() for row in rows[first:]) and not header[-1]:
        raise ValueError("some rows have more cells than the header: if decimals use commas, separate cells with ';'.")
    return top, header, [row for row, is_data in zip(rows[first:], data[first:], strict=True) if is_data]


def read_times(header: list[str], body: list[list[str]], dayfirst: bool | None) -> tuple[stamps.Stamps, set[int]]:
    """The rows' times, and the columns that hold them."""
    parts = [
        next((i for i, name in enumerate(header) if re.fullmatch(rf"({p})( .*)?", name.lower())), None) for p in _PARTS
    ]
    if None not in parts[:3]:
        zeros = np.zeros(len(body))
        columns = [zeros if i is None else delimited.numbers(delimited.column(body, i)) for i in parts]
        return stamps.from_parts(*columns), {i for i in parts if i is not None}
    at = next((i for i, cell in enumerate(body[0]) if stamps.is_stamp(cell)), 0)
    text, used = delimited.column(body, at), {at}
    clock = next((i for i, cell in enumerate(body[0]) if stamps.CLOCK.fullmatch(cell)), parts[3])
    if clock is not None and ":" not in text[0] + text[1]:
        times = (cell if ":" in cell else f"{cell}:00" for cell in delimited.column(body, clock))
        text, used = [f"{date} {time}" for date, time in zip(text, times, strict=True)], {at, clock}
    found = stamps.parse(text, dayfirst)
    if found.utc_offset_s is None and re.search(r"(?<![a-z])(utc|gmt)(?!\s*[-+])", header[at].lower()):
        found = found._replace(utc_offset_s=0.0)
    return found, used


def _has_nights(body: list[list[str]], at: int) -> bool:
    """Whether a column with an unknown name could be sunlight."""
    values = delimited.numbers(delimited.column(body, at))
    values = values[np.abs(values) < 9999]
    return bool((np.abs(values) <= 0.01 * values.max(initial=0)).mean() > 0.1) if values.size else False


def read(header: list[str], body: list[list[str]], column: str | None, dayfirst: bool | None) -> Readings:
    """The times and the irradiance of a table."""
    times, used = read_times(header, body, dayfirst)
    rest = [i for i in range(len(header)) if i not in used]
    if column is not None:
        wanted = column.strip().lower()
        found = [i for i in rest if header[i].lower() == wanted] or [
            i for i in rest if header[i].lower().startswith(wanted)
        ]
        if not found:
            raise ValueError(f"column = {column!r} is not in the file. {suggest(column, [header[i] for i in rest])}")
    else:
        found = [i for i in _candidates(header) if i in rest] or [
            i for i in rest if len(rest) > 1 or not header[i] or _has_nights(body, i)
        ]
    if len(found) != 1 or (column is None and re.search(_NOT, header[found[0]].lower())):
        names = ", ".join(repr(header[i]) for i in (found or rest)[:12]) or "none"
        raise ValueError(
            f"it is unclear which column is global horizontal irradiance ({names}): set column (--column)."
        )
    return Readings(times, delimited.numbers(delimited.column(body, found[0])), header[found[0]])
