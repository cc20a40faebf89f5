"""A table of times and irradiance: a logger's or a spreadsheet's, or the body of a provider's file."""

import re
from typing import NamedTuple

import numpy as np

from jaxsched.base import delimited
from jaxsched.base.checks import suggest, warn
from jaxsched.units import HOUR_S
from jaxsched.weather import columns, notes, stamps
from jaxsched.weather.columns import Column
from jaxsched.weather.notes import START, Notes, utc_offset_s

Rows = list[list[str]]

_PARTS = (
    "year|yr|yyyy|jahr|a[nñ]o",
    "month|mo|mm|m|monat|mes",
    "day|dy|dd|dm|tag|d[ií]a",
    "hour|hr|hh|h|hhmm|hour.minute|stunde|hora",
    "minute|min|mn",
    "doy|day.of.year|julian.day",
)
_HEADER_ROWS = 4
_LONGEST_STEP_S = 3 * HOUR_S


class Readings(NamedTuple):
    """Weather as a file gives it."""

    stamps: stamps.Stamps
    columns: dict[str, Column]
    """By role. There is global irradiance, or else direct and diffuse."""
    notes: Notes
    tilted: bool = False


def _is_data(row: list[str]) -> bool:
    has_reading = any(map(delimited.is_number, row[1:]))
    dated = any(map(stamps.is_stamp, row)) or (stamps.is_serial(row[0]) and has_reading)
    wholes = [cell for cell in row if re.fullmatch(r"\d{1,4}([.,]0+)?", cell)]
    numeric = all(map(delimited.is_number, row))
    undated = len(wholes) > 2 and len(row) > 3 and delimited.is_number(row[0])
    undated &= sum(map(delimited.is_number, row)) > 0.7 * len(row)
    return (
        dated
        or undated
        or (len(wholes) >= (2 if numeric and len(row) > 2 else 4) and any(re.match(r"(19|20)\d\d", x) for x in wholes))
    )


def locate(rows: Rows) -> tuple[int, list[str], Rows]:
    """Where the header is, the header joined with any rows of units below it, and the data rows."""
    data = [_is_data(row) for row in rows]
    # A date in a title block is not data: data has more data below it, with its stamps in the same place.
    shapes = [tuple(i for i, cell in enumerate(row) if stamps.is_stamp(cell))[:1] for row in rows[:1000]]
    usual = max(
        set(shapes), key=lambda shape: sum(x and its == shape for x, its in zip(data, shapes, strict=False)), default=()
    )
    first = next(
        (i for i in range(len(shapes) - 1) if data[i] and data[i + 1] and shapes[i] == shapes[i + 1] == usual), None
    )
    if first is None:
        if step := re.search(r"\b(daily|monthly|annual|climatology)\b", " ".join(map(" ".join, rows[:30])).lower()):
            raise ValueError(f"it holds {step[1]} data, which hide the nights: give hourly or finer data.")
        raise ValueError(
            "it has no rows of times and irradiance: give a weather file, or a CSV with those two columns."
        )
    width = max(len(row) for row in rows[first : first + 200])
    above = [i for i in range(first - 1, max(first - 1 - _HEADER_ROWS, -1), -1) if len(rows[i]) > 1]

    def names_light(row: list[str]) -> bool:
        found = columns.candidates(row) or columns.candidates(row, "dhi")
        return any(not re.fullmatch(r"\W*[a-z]{1,3}[/ ]c?m\W*\d?\W*", row[k].lower()) for k in found)

    whole = [i for i in above[::-1] if len(rows[i]) == width]
    top = ([i for i in above if names_light(rows[i])] or whole or above or [first])[0]
    count = max([width, *map(len, rows[top:first])])
    header = [" ".join(delimited.column(rows[top:first], k)).strip("# ") for k in range(count)]
    body = [row for row, is_data in zip(rows[first:], data[first:], strict=True) if is_data]
    if top < first and any(len(row) > len(rows[top]) and row[-1].isdigit() for row in body) and not header[-1]:
        raise ValueError("some rows have more cells than the header: if decimals use commas, separate cells with ';'.")
    return top, header, body


def read_times(header: list[str], body: Rows, dayfirst: bool | None) -> tuple[stamps.Stamps, set[int]]:
    """The rows' times, and the columns that hold them."""
    year, month, day, hour, minute, of_year = parts = [
        next((i for i, name in enumerate(header) if re.fullmatch(rf"({p})( .*)?", name.lower())), None) for p in _PARTS
    ]
    dated = [i for i, cell in enumerate(body[0]) if stamps.is_stamp(cell)]
    clock = next((i for i, cell in enumerate(body[0]) if stamps.CLOCK.fullmatch(cell)), hour)
    if clock is None:
        named = (i for i, name in enumerate(header) if re.match(r"(utc.|lst.)?time|heure|zeit|uhrzeit", name.lower()))
        clock = next((i for i in named if re.fullmatch(r"\d{1,4}", delimited.column(body[:1], i)[0])), None)

    def numbers(at: int | None, otherwise: int = 0) -> np.ndarray:
        return np.full(len(body), float(otherwise)) if at is None else delimited.numbers(delimited.column(body, at))

    clocks = [] if clock is None else _clocks(delimited.column(body, clock))
    by_month = month is not None and (day is not None or of_year is None)
    if (year is not None and (by_month or of_year is not None)) or (
        not dated and clocks and (of_year, day) != (None, None)
    ):
        months, days = numbers(month if by_month else None, 1), numbers(day if by_month else None, 1)
        years = numbers(year, stamps.TYPICAL_YEAR + 3 * ((months == 2) & (days == 29)).any())
        hours, minutes = (
            delimited.numbers([f"{x}:0".split(":")[k][:4] for x in clocks]) if clocks else 0 * days for k in (0, 1)
        )
        found = stamps.from_parts(years, months, days, hours, minutes + numbers(minute))
        later = np.zeros(len(body)) if by_month else np.nan_to_num(numbers(day if of_year is None else of_year)) - 1
        used = {i for i in [*parts, clock] if i is not None}
        return found._replace(times=found.times + later.astype("timedelta64[D]")), used
    # Beside a column in the file's declared zone, or beside an epoch, one in local time is only for the reader.
    at = min(dated, key=lambda i: "local" in header[i].lower() and "standard" not in header[i].lower(), default=0)
    text, used = [stamps.start_of(cell) for cell in delimited.column(body, at)], {at}
    if clock is not None and ":" not in text[0] + text[1] and not re.fullmatch(r"\d{9,}(\.\d+)?", text[0]):
        text, used = [f"{date} {time}" for date, time in zip(text, clocks, strict=True)], {at, clock}
    return stamps.parse(text, dayfirst), used


def _clocks(cells: list[str]) -> list[str]:
    """A column of whole hours, or of hours and minutes as HHMM, with colons. Other times stay as they are."""
    if not all(re.fullmatch(r"\d{1,4}([.,]0+)?", cell) for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    wholes = [int(re.split("[.,]", cell)[0]) for cell in cells]
    with_minutes = max(wholes) > 24
    return [f"{x // 100}:{x % 100:02d}" if with_minutes else f"{x}:00" for x in wholes]


def _check_step(times: np.ndarray) -> None:
    if (step_s := stamps.step_of(times)) > _LONGEST_STEP_S:
        if len(times) > 2 * len(np.unique(times)):
            raise ValueError(
                "many rows share each date, and no column gives their hours: write times like 2024-01-31 13:00."
            )
        kind = {1: "daily", 7: "weekly", 30: "monthly", 31: "monthly"}.get(step_s // 86400 * (step_s % 86400 == 0))
        what = f"it holds {kind} data, and that step" if kind else f"its step of {step_s / HOUR_S:g} hours"
        raise ValueError(f"{what} hides the nights: give hourly or finer data.")


def _has_nights(body: Rows, at: int) -> bool:
    """Whether a column with an unknown name could be sunlight."""
    values = delimited.numbers(delimited.column(body, at))
    values = values[np.abs(values) < 9999]
    return bool((np.abs(values) <= 0.01 * values.max(initial=0)).mean() > 0.1) if values.size else False


def column_at(header: list[str], body: Rows, at: int, about: Notes) -> Column:
    cells, unit = delimited.without_unit(delimited.column(body, at))
    values, unit = delimited.numbers(cells), columns.unit_of(f"{header[at]} {unit}".strip(), about.text)
    return Column(np.where(values == about.fill, np.nan, values), unit, header[at])


def beside_ghi(header: list[str], body: Rows, about: Notes) -> dict[str, Column]:
    """The direct and diffuse light, the temperature and the wind, as far as the table has them."""
    return {role: column_at(header, body, at, about) for role, at in columns.beside_ghi(header).items()}


def _notes_in_columns(header: list[str], body: Rows, time_columns: set[int]) -> Notes:
    place: dict[str, float] = {}
    for key in ("latitude", "longitude"):
        for at in (i for i, name in enumerate(header) if re.fullmatch(rf"({key}|{key[:3]})\b.*", name.lower())):
            cells = set(delimited.column(body, at)) - {""}
            if len(cells) > 1:
                raise ValueError(f"it holds {len(cells)} different values of {key}: keep the rows of one place.")
            place[key] = getattr(
                notes.read([[f"{key} ({re.sub(r'[][()-]', ' ', header[at])}): {cell}"] for cell in cells]), key
            )
    names = "\n".join(f"time {header[at]}" for at in time_columns).lower()
    spans = any(stamps.start_of(body[0][at]) != body[0][at] for at in time_columns)
    said = (
        START if spans else None,
        notes.position_in(names),
        *(notes.position_named(header[at]) for at in time_columns),
    )
    position = next((x for x in said if x is not None), None)
    return Notes(place.get("latitude"), place.get("longitude"), utc_offset_s(names), position=position)


def read(header: list[str], body: Rows, about: Notes, column: str | None, dayfirst: bool | None) -> Readings:
    """The times and the weather of a table. ``about`` is what its title rows say."""
    times, used = read_times(header, body, dayfirst)
    _check_step(times.times)
    about = _notes_in_columns(header, body, used).over(about)._replace(shift_s=about.shift_s)
    found = beside_ghi(header, body, about)
    rest = [i for i in range(len(header)) if i not in used]
    numeric = [i for i in rest if any(map(delimited.is_number, delimited.column(body, i)))] or rest
    if column is not None:
        wanted = column.strip().lower()
        chosen = [i for i in rest if header[i].lower() == wanted] or [
            i for i in rest if header[i].lower().startswith(wanted)
        ]
        if not chosen:
            raise ValueError(f"column = {column!r} is not in the file. {suggest(column, [header[i] for i in rest])}")
    else:
        named = [i for i in columns.candidates(header) if i in rest]
        chosen = [i for i in named if i in numeric]
        if not chosen and found.keys() & {"dni", "bhi"} and "dhi" in found and np.isfinite(found["dhi"].values).any():
            return Readings(times, found, about)
        chosen = columns.plainest(header, chosen or named)
        if not chosen and (reason := next(filter(None, (columns.why_not_global(header[i]) for i in numeric)), None)):
            raise ValueError(f"{reason}. If another column is global horizontal irradiance, set column (--column).")
        chosen = chosen or [i for i in numeric if len(numeric) > 1 or not header[i] or _has_nights(body, i)]
    if len(chosen) != 1 or (column is None and columns.is_other_light(header[chosen[0]])):
        names = ", ".join(repr(header[i]) for i in (chosen or rest)[:12]) or "none"
        raise ValueError(
            f"it is unclear which column is global horizontal irradiance ({names}): set column (--column)."
        )
    name = header[chosen[0]]
    if not columns.is_on_a_plane(name) and (reason := columns.why_not_global(name)):
        warn(f"{reason}, but it is read as that, as column asks.")
    return Readings(
        times, found | {"ghi": column_at(header, body, chosen[0], about)}, about, columns.is_on_a_plane(name)
    )
