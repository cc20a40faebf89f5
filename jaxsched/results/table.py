"""Tables that print as text in a terminal and as HTML in a notebook."""

import abc
import html
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    rows: list[list[str]]
    """The first row is the header."""


class Tabular(abc.ABC):
    """Gives `print` and notebooks a readable view."""

    @abc.abstractmethod
    def tables(self) -> list[Table]: ...

    def __repr__(self) -> str:
        return "\n\n".join(_text(table) for table in self.tables())

    def _repr_html_(self) -> str:
        return "".join(_html(table) for table in self.tables())


def _text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table.rows]
    return "\n".join([table.title, *lines] if table.title else lines)


def _html(table: Table) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{html.escape(x)}</{tag}>' for x in row) + "</tr>"

    body = "".join(line(row, "td" if i else "th") for i, row in enumerate(table.rows))
    return f"<p>{html.escape(table.title)}</p><table>{body}</table>"
