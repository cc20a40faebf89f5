"""Delimited text as rows of clean cells, however it was saved."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_NEGATIVE = re.compile(r"^\((\d[\d., '’]*)\)$|^(\d[\d., '’]*)-$")
"""As a spreadsheet may write it."""


def split(text: str) -> list[list[str]]:
    """The rows that are not empty, each without its empty cells at the end."""
    text = unicodedata.normalize("NFKC", text)
    lines = [line for line in text.split("\n") if line.strip(' \t,;|"')]
    if lines and lines[0].strip('"').lower().startswith("sep="):
        lines = lines[1:]
    sample = lines[len(lines) // 2 :][:200]
    # A comma comes last, as it may be the decimal mark of a file with another separator.
    delimiter = next((d for d in "\t;|," if sum(d in line for line in sample) > len(sample) / 2), None)
    if delimiter is None:
        return [re.split(r"(?<!\d\d[-/.]\d\d)(?<![-/.]\d{4})\s+|\s+(?!\d\d?:)", line.strip()) for line in lines]
    rows = []
    try:
        for row in csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True):
            cells = [_NEGATIVE.sub(r"-\1\2", cell.strip().lstrip("'").replace("−", "-")) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            rows += [cells] if cells else []
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): look for an unclosed quote.") from None
    return rows


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def plain_csv(rows: Sequence[Sequence[str]]) -> io.StringIO:
    """``rows`` with commas between cells and points in numbers, as pvlib's readers expect."""
    lines = (",".join(c.replace(",", "." if is_number(c) else " ") for c in row) for row in rows)
    return io.StringIO("\n".join(lines) + "\n")


def column(rows: Sequence[Sequence[str]], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in rows]


def numbers(cells: Sequence[str]) -> np.ndarray:
    """A column of irradiance readings, with NaN for anything that is not a number."""
    cells = [re.sub(r"[\s'’]", "", cell) for cell in cells]
    usable = [cell for cell in cells if is_number(cell)]
    # A mark groups thousands only if it always could, and the other readings are of that size too.
    grouping = ""
    for mark in ",.":
        marked = [cell for cell in usable if mark in cell]
        others = (re.split(r"[.,eE]", cell)[0] for cell in usable if mark not in cell)
        if all(re.fullmatch(rf"-?[1-9]\d*\{mark}\d{{3}}([.,]\d+)*", cell) for cell in marked) and (
            any(len(whole.lstrip("+-")) >= 3 and "99" not in whole for whole in others)
            or all(len(set(cell) & {".", ","}) == 2 for cell in marked)
        ):
            grouping += mark

    def read(cell: str) -> float:
        try:
            return float(cell.translate({ord(mark): None for mark in grouping}).replace(",", "."))
        except ValueError:
            return np.nan

    return np.array([read(cell) if is_number(cell) else np.nan for cell in cells])
