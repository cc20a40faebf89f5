"""A list or a table from the columns of a CSV file, as in ``sinr_db = { file = "walk.csv", column = "SNR" }``."""

import contextlib
import contextvars
import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsched import units
from jaxsched.base import delimited, times
from jaxsched.base.checks import is_stored, one_of, suggest, warn, whole
from jaxsched.base.files import read_text
from jaxsched.base.parts import STEP
from jaxsched.base.ranges import Range
from jaxsched.base.tables import MISSING, Table

MAX_BYTES = 256 * 10**6
_KEYS = ("file", "column", "unit", "missing", "missing_values", "time", "resample")
_IF_MISSING = ("refuse", "drop", "previous")
_MOST_TITLE_ROWS = 50
_MOST_ROWS = 10**7

_folder = contextvars.ContextVar("folder", default=Path())
_files_read: contextvars.ContextVar[list[Path] | None] = contextvars.ContextVar("files_read", default=None)


@contextlib.contextmanager
def beside(path: Path) -> Iterator[None]:
    """A context in which files are looked for in the folder of ``path``."""
    token = _folder.set(path.parent)
    try:
        yield
    finally:
        _folder.reset(token)


@contextlib.contextmanager
def noting_files() -> Iterator[list[Path]]:
    """Gives the files that are read inside it."""
    files: list[Path] = []
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


class _Sheet(NamedTuple):
    """A file's cells, as text."""

    file: str
    header: list[str]
    """Empty if the file has none."""
    rows: list[list[str]]

    @property
    def width(self) -> int:
        return len(self.header) or max(map(len, self.rows))

    def name(self, at: int) -> str:
        return self.header[at] if self.header else str(at + 1)

    def find(self, key: str, column: Any) -> int:
        """The place of a column that is given by its name, or by its number from 1."""
        if not isinstance(column, str):
            return whole(key, column, 1, self.width) - 1
        places = [i for i, name in enumerate(self.header) if name == column]
        places = places or [i for i, name in enumerate(self.header) if _plain(name) == _plain(column)]
        if len(places) > 1:
            raise ValueError(f"{key} = {column!r} names {len(places)} columns of {self.file}: give its number, from 1.")
        if not places:
            mend = suggest(column, self.header) if self.header else "It has no header: give the number, from 1."
            raise ValueError(f"{key} = {column!r} is not a column of {self.file}. {mend}")
        return places[0]


def read_columns(field: dataclasses.Field, name: str, given: Mapping[str, Any], *, needs_times: bool) -> Table:
    """The table that ``given`` describes, for the ``field`` at the path ``name``.

    With ``needs_times``, no step was given for this series, so a column of times in the file sets it.
    """
    for key in given:
        one_of(f"The key of {name}", key, _KEYS, "one for reading a file")
    if not isinstance(given.get("file"), str) or is_stored():
        raise ValueError(f'{name}.file = {given.get("file")!r} is not a file to read: give one, such as "walk.csv".')
    wanted = given.get("column", [])
    wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    sheet = _open(given["file"], wanted)
    time_at = (
        sheet.find(f"{name}.time", given["time"]) if "time" in given else times.find_column(sheet.header, sheet.rows[0])
    )
    places = [sheet.find(f"{name}.column", column) for column in wanted] or _all_readings(sheet, time_at)
    allowed: Range = field.metadata["range"]
    if len(places) != 1 and 2 not in allowed.ndim:
        names = ", ".join(map(sheet.name, places))
        raise ValueError(
            f"{name} takes one column, and has {len(places)} from {sheet.file}: set column to one of {names}."
        )

    table = Table(
        np.stack([_cells(sheet, at, name, allowed.unit, given) for at in places], axis=1),
        columns=[sheet.name(at) for at in places],
        source=sheet.file,
        rows_in_source=np.arange(len(sheet.rows)),
        if_missing='Add missing = "previous" to hold the reading before it, or missing = "drop" to leave its row out.',
        if_uneven='Add resample = "{step}" to take its mean in even steps',
    )
    if "resample" in given or needs_times:
        must_be_timed = "resample" in given or "time" in given or field.metadata["clock"] == STEP
        table = _timed(table, sheet, time_at, name, strictly=must_be_timed)
    table = _without_gaps(table, one_of(f"{name}.missing", given.get("missing", "refuse"), _IF_MISSING))
    if "resample" in given:
        return _resampled(table, name, given["resample"])
    return table


def in_step(tables: Mapping[str, Table]) -> dict[str, Table]:
    """The tables of one part. A row that one has dropped also goes from the others of its file, so they stay paired."""
    found = dict(tables)
    for name, table in tables.items():
        for other in tables.values():
            if other.source == table.source and table.rows_in_source is not None and other.rows_in_source is not None:
                found[name] = found[name].only(np.isin(found[name].rows_in_source, other.rows_in_source))  # type: ignore[arg-type]
    return found


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _open(file: str, wanted: list[Any]) -> _Sheet:
    path = _folder.get() / file
    rows = _rows(read_text(path, MAX_BYTES))
    if (files := _files_read.get()) is not None:
        files.append(path)
    names = {_plain(column) for column in wanted if isinstance(column, str)}
    # Titles may stand above the header. It is the row that names a wanted column, or else the last before the numbers.
    top = rows[:_MOST_TITLE_ROWS]
    first = next((i + 1 for i, row in enumerate(top) if names & set(map(_plain, row))), None)
    if first is None:
        first = next((i for i, row in enumerate(top) if _holds_readings(row)), min(len(rows), 1))
    if not rows[first:]:
        raise ValueError(f"{file} has no rows of numbers: check that it is the right file, and that it was saved.")
    return _Sheet(
        os.path.normpath(file),
        header=[name.lstrip("# ") for name in rows[first - 1]] if first else [],
        rows=rows[first:],
    )


def _holds_readings(row: list[str]) -> bool:
    return (
        any(map(delimited.is_number, row))
        or any(map(times.is_stamp, row))
        or all(cell.lower() in MISSING for cell in row)
    )


def _rows(text: str) -> list[list[str]]:
    """One column needs care of its own: a comma in it is a decimal mark, and an empty line is a missing reading."""
    lines = text.strip("\n").split("\n") if text.strip() else []
    while len(lines) > 1 and lines[0].startswith("#") and not _holds_readings(re.split(r"[\s,;|]", lines[1])):
        del lines[0]  # a comment. One that stands right above the numbers is their header.
    has_one_title = bool(lines) and not re.search(r"[\t;|,]|^sep=", lines[0])
    if not has_one_title or any(re.search(r"[\t;|]|\d\s+[-\d]|,.*,", line.strip()) for line in lines[1:]):
        return delimited.split("\n".join(lines))
    lines = [line.strip() for line in lines]
    if not any(lines[1::2]):  # some programs end every line twice
        lines = lines[::2]
    return [[delimited.cleaned(line.strip('"'))] for line in lines]


def _all_readings(sheet: _Sheet, time_at: int | None) -> list[int]:
    """Every column but the times, and the index without a name that pandas writes."""
    dates = [at for at, cell in enumerate(sheet.rows[0]) if times.is_stamp(cell)]
    return [at for at in range(sheet.width) if at not in (time_at, *dates) and sheet.name(at)]


def _cells(sheet: _Sheet, at: int, name: str, si_unit: str, given: Mapping[str, Any]) -> np.ndarray:
    """One column in SI units. A cell that is no number keeps its text, so that an error can show it."""
    texts = delimited.column(sheet.rows, at)
    bare, own_unit = delimited.without_unit(texts)
    unit = given.get("unit", own_unit or units.in_title(sheet.name(at), si_unit))
    numbers = delimited.numbers(bare)
    markers = Range(ndim=(1,), as_list=True).read(f"{name}.missing_values", given.get("missing_values", []))
    try:
        cells = np.array([units.parse(f"{x!r} {unit}", si_unit) for x in numbers.tolist()] if unit else numbers, object)
    except ValueError as error:
        raise ValueError(
            f"{name} cannot take column {sheet.name(at)!r} of {sheet.file}: {error}. Give the right one as `unit`."
        ) from None
    unread = np.isnan(numbers)
    cells[unread] = np.array(texts, object)[unread]
    cells[np.isin(numbers, markers)] = ""
    return cells


def _timed(table: Table, sheet: _Sheet, time_at: int | None, name: str, *, strictly: bool) -> Table:
    """A log must not be played at a row a period just because its times cannot be read."""
    if time_at is None:
        if strictly:
            warn(
                f"{name} finds no column of times in {sheet.file}, so its rows last {name.rpartition('.')[0]}.{STEP}, "
                "or one period if that is none. Give that step, or name the column as `time`."
            )
        return table
    found = times.read(sheet.name(time_at), times.with_dates(delimited.column(sheet.rows, time_at), sheet.rows))
    if found is not None:
        return dataclasses.replace(table, times_s=found.since_first_s, first_time_of_day_s=found.first_time_of_day_s)
    if not strictly:
        return table
    raise ValueError(
        f"{name} cannot take its step from column {sheet.name(time_at)!r} of {sheet.file}, as "
        f"{sheet.rows[0][time_at]!r} is no time of a known form: give {name.rpartition('.')[0]}.{STEP}. "
        "A plain count of seconds can be headed 'time (s)'."
    )


def _without_gaps(table: Table, if_missing: str) -> Table:
    is_missing = np.vectorize(lambda cell: isinstance(cell, str) and cell.lower() in MISSING)(table.cells)
    if if_missing == "drop" and not is_missing.any(1).all():
        return table.only(~is_missing.any(1))
    if if_missing == "previous":
        rows = np.arange(len(table.cells))[:, None]
        first_reading = is_missing.argmin(0)  # it also stands for any rows before it
        latest = np.maximum.accumulate(np.where(is_missing, first_reading, rows), axis=0)
        return dataclasses.replace(table, cells=np.take_along_axis(table.cells, latest, axis=0))
    return table


def _resampled(table: Table, name: str, step: Any) -> Table:
    """The mean of the readings in each step. A step that has none holds the one before it."""
    step_s = Range("s", 1e-6, 1e9).read(f"{name}.resample", step)
    if table.times_s is None:
        raise ValueError(f'{name}.resample needs the times of the rows: name their column, as in time = "Timestamp".')
    table.check_times_rise(name)
    if table.times_s[-1] / step_s > _MOST_ROWS:
        raise ValueError(f"{name}.resample = {step!r} gives more than {_MOST_ROWS:,} rows: lengthen it.")
    readings = Range(ndim=(2,)).read(name, table)
    steps = np.floor(table.times_s / step_s + 1e-6).astype(int)
    counts = np.bincount(steps)
    means = np.stack([np.bincount(steps, column) for column in readings.T], axis=1) / np.maximum(counts, 1)[:, None]
    latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(counts)), 0))
    return dataclasses.replace(table, cells=means[latest], times_s=step_s * np.arange(len(counts)), rows_in_source=None)
