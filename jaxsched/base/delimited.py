"""Delimited text as rows of clean cells, however it was saved."""

import bisect
import collections
import csv
import io
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_NEGATIVE = re.compile(r"^\((\d[\d., '’]*)\)$|^(\d[\d., '’]*)-$")
"""As a spreadsheet may write it."""
_CELL = re.compile(r"(?:\d+[-/.]\d\d?[-/.]\d+\s+(?=\d\d?:))?\S+(?:(?<=:\d\d) ?[apAP]\.?[mM]?\.?(?!\S))?")
"""Between blanks. A date keeps its time, and a time its a.m. or p.m."""
_HEADER_ROWS = 3
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?([°a-df-zA-DF-Z][^ ]*)")


def split(text: str) -> list[list[str]]:
    """The rows that are not empty, each without its empty cells at the end."""
    text = unicodedata.normalize("NFKC", text).replace("<br>", "")
    lines = [line for line in text.split("\n") if line.strip(' \t,;|"')]
    if lines and lines[0].strip('"').lower().startswith("sep="):
        lines = lines[1:]
    sample = lines[len(lines) // 2 :][:200]
    # A comma comes last, as it may be the decimal mark of a file with another separator.
    delimiter = next((d for d in "\t;|," if sum(d in line for line in sample) > len(sample) / 2), None)
    if delimiter is None:
        return _by_blanks([line.rstrip() for line in lines if line.strip("-= ")], sample)
    rows = []
    try:
        for row in csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True):
            cells = [cleaned(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            rows += [cells] if cells else []
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): look for an unclosed quote.") from None
    return rows


def cleaned(cell: str) -> str:
    """Without a spreadsheet's mark for text, and with a plain minus sign."""
    return _NEGATIVE.sub(r"-\1\2", cell.strip().lstrip("'").replace("−", "-"))


def _by_blanks(lines: list[str], sample: list[str]) -> list[list[str]]:
    """Cells between blanks. Where they stand in fixed columns, a header's words join the column below them."""

    def ends(line: str) -> tuple[int, ...]:
        return tuple(cell.end() for cell in _CELL.finditer(line))

    layouts = collections.Counter(map(ends, sample)).most_common(1)
    edges = layouts[0][0] if layouts and layouts[0][1] > len(sample) / 2 else ()
    rows = [_CELL.findall(line) for line in lines]
    first = next((i for i, line in enumerate(lines) if edges and ends(line) == edges), 0)
    for i in range(max(first - _HEADER_ROWS, 0), first):
        if len(rows[i]) != len(edges) and len(rows[i]) > len(edges) / 2:
            rows[i] = [""] * len(edges)
            for word in re.finditer(r"\S+", lines[i]):
                at = min(bisect.bisect_left(edges, (word.start() + word.end()) / 2), len(edges) - 1)
                rows[i][at] = f"{rows[i][at]} {word[0]}".strip()
    return rows


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def plain_csv(rows: Sequence[Sequence[str]]) -> io.StringIO:
    """``rows`` with commas between cells and points in numbers, as pvlib's readers expect."""
    lines = (",".join(c.replace(",", "." if is_number(c) else " ") for c in row) for row in rows)
    return io.StringIO("\n".join(lines) + "\n")


def column(rows: Sequence[Sequence[str]], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in rows]


def without_unit(cells: list[str]) -> tuple[list[str], str]:
    """The cells without a unit that most of them end in, and that unit."""
    endings = collections.Counter(match[1] for cell in cells[:500] if (match := _WITH_UNIT.fullmatch(cell)))
    unit = next((unit for unit, count in endings.most_common(1) if count > len(cells[:500]) / 2), "")
    return [cell.removesuffix(unit) for cell in cells], unit


def numbers(cells: Sequence[str]) -> np.ndarray:
    """A column of readings, with NaN for anything that is not a number."""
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
