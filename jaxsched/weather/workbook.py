"""An ``.xlsx`` workbook's sheets as rows of text."""

import datetime as dt
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxsched.base.files import PathLike
from jaxsched.units import show

_MOST_UNPACKED = 5
"""Times the size that a text file may have."""


def is_workbook(path: PathLike) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return "xl/workbook.xml" in file.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def sheets(path: PathLike, most_bytes: int) -> Iterator[str]:
    """Each sheet as text with tabs, the longest first. Those that begin alike are joined. No formula is run."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError("A workbook needs openpyxl: run `pip install openpyxl`, or save it as CSV.") from None
    with zipfile.ZipFile(path) as file:
        if sum(part.file_size for part in file.infolist()) > _MOST_UNPACKED * most_bytes:
            raise ValueError(f"{path} unpacks to over {show(_MOST_UNPACKED * most_bytes, 'B')}: cut it down.")
    try:
        with open(path, "rb") as stream, warnings.catch_warnings(action="ignore"):  # of styles that it cannot keep
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            tables = [[row for row in sheet.values if any(x is not None for x in row)] for sheet in book.worksheets]
    except Exception as error:  # a damaged zip can fail in a dozen ways
        raise ValueError(f"{path} is a damaged workbook ({type(error).__name__}): save it again.") from None
    joined: dict[tuple, list[Any]] = {}
    for rows in filter(None, tables):
        joined.setdefault(rows[0], [rows[0]]).extend(rows[1:])
    for rows in sorted(joined.values(), key=len, reverse=True):
        timed = {at for row in rows for at, x in enumerate(row) if isinstance(x, dt.datetime) and x.time() != dt.time()}
        yield "\n".join("\t".join(_text(x, at in timed) for at, x in enumerate(row)) for row in rows)


def _text(cell: Any, with_time: bool) -> str:
    """A spreadsheet keeps times as fractions of a day, so they are rounded to seconds."""
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(cell, dt.datetime):
        return f"{cell + dt.timedelta(seconds=0.5):%Y-%m-%d{' %H:%M:%S' * with_time}}"
    if isinstance(cell, float):
        return f"{cell:.10g}" if cell.is_integer() or abs(cell) < 1e-3 else f"{cell:.6f}"
    return "" if cell is None else " ".join(str(cell).replace('"', " ").split())
