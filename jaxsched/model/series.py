"""Numbers that change with time: the fields that declare them, and what a run sees of them.

A part declares a list with ``number(clock=...)``, and reads it with `Draws.held` or `Draws.daily`. Because of that
declaration, a time index sets the list's clock, and a run that sees only part of the list is announced. A part
whose list ends also gives its ``duration``, so that a longer run is refused.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.parts import DAY, Part, choice, number, walk
from jaxsched.units import DAY_S


def step_field(default: float | None = None, doc: str = "How long each row lasts; none is one period") -> Any:
    return number(default, "s", 1e-6, 1e9, doc, smooth=False)


def day_field(doc: str = "Length of the day that a list covers") -> Any:
    return number(DAY_S, "s", 1e-6, 1e9, doc, smooth=False)


def repeat_field() -> Any:
    return choice(False, (False, True), "Start again at the end")


def profile_field() -> Any:
    return number((1.0,), "ratio", 0, 1e6, "Factors on the load, which divide the day evenly", ndim=(1,), clock=DAY)


def periods_in(rows: int, step_s: float | None, period_s: float, *, repeats: bool) -> float:
    """How many periods a series can supply."""
    if repeats and rows:
        return math.inf
    return rows if step_s is None else round(rows * float(step_s) / period_s)


class Series(NamedTuple):
    """One of a scenario's lists over time. Its numbers must not be traced."""

    path: str
    values: np.ndarray
    """``[row, ...]``."""
    step_s: float | None
    """None where each row is one period."""
    repeats: bool
    is_daily: bool

    def mean_between(self, start_s: float, stop_s: float, step_s: float) -> float:
        """Over that time and over all columns, if each row lasts ``step_s``."""
        by_row = self.values.reshape(len(self.values), -1).mean(1)
        integral = np.r_[0, np.cumsum(by_row)]
        rounds, rows = np.divmod(np.array([start_s, stop_s]) / step_s, len(by_row))
        totals = rounds * integral[-1] + np.interp(rows, np.arange(len(integral)), integral)
        return float(np.diff(totals)[0] * step_s / (stop_s - start_s))


def series_in(scenario: Part) -> Iterator[Series]:
    """Every list in ``scenario`` that follows time."""
    owners = {"": scenario}
    for path, field, value in walk(scenario):
        if isinstance(value, Part):
            owners[path] = value
        elif field.metadata.get("clock") and np.ndim(value):
            owner = owners[path.rpartition(".")[0]]
            clock_s = getattr(owner, field.metadata["clock"])
            is_daily = field.metadata["clock"] == DAY
            step_s = clock_s / len(value) if is_daily else clock_s
            yield Series(path, value, step_s, repeats=getattr(owner, "repeat", True), is_daily=is_daily)
