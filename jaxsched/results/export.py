"""Metrics with named axes, as tidy CSV, pandas and xarray."""

import contextlib
import csv
import importlib
import io
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np

from jaxsched.base.files import PathLike, atomic
from jaxsched.engine.metrics import described
from jaxsched.scenario.files import label

Axes = Mapping[str, Sequence[Any]]
INTERVAL = "_ci95"
"""Ends the name of the interval that goes with a pooled metric."""


def coordinates(values: Sequence[Any]) -> list[Any]:
    """An axis as numbers if it is numeric, and else as labels."""
    return list(values) if all(type(x) in (float, int) for x in values) else [label(x) for x in values]


def _columns(axes: Axes, arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Flat, by name. An array by user takes one column for each user."""
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        values = np.asarray(array)
        if values.ndim > len(axes):
            columns |= {f"{name}_{k}": values[..., k] for k in range(values.shape[-1])}
        else:
            columns[name] = values
    return {name: values.ravel() for name, values in columns.items()}


def write_csv(target: PathLike | IO[Any], axes: Axes, arrays: Mapping[str, Any]) -> None:
    """One row for each combination of the values of ``axes``."""
    columns, cells = _columns(axes, arrays), [[_inert(x) for x in coordinates(values)] for values in axes.values()]
    with _text(target) as text:
        writer = csv.writer(text, lineterminator="\n" if text is target else "\r\n")  # an open file ends lines its way
        writer.writerow(map(_inert, [*axes, *columns]))
        rows = zip(itertools.product(*cells), *(map(str, column) for column in columns.values()), strict=True)
        writer.writerows([*where, *row] for where, *row in rows)


@contextlib.contextmanager
def _text(target: Any) -> Iterator[Any]:
    """A text stream into a path or an open file, which it leaves open."""
    is_open = hasattr(target, "write")
    if is_open and not isinstance(target, io.RawIOBase | io.BufferedIOBase) and "b" not in getattr(target, "mode", ""):
        yield target
        return
    with contextlib.nullcontext(target) if is_open else atomic(target) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        yield text
        text.detach()


def _inert(cell: float | str) -> float | str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"to_{name} needs {name}: run `pip install {name}`.") from None


def frame(axes: Axes, arrays: Mapping[str, Any]) -> Any:
    """A `pandas.DataFrame` with the rows and columns of the CSV."""
    pandas = _library("pandas")
    rows = pandas.MultiIndex.from_product([*map(coordinates, axes.values())], names=list(axes)) if axes else None
    return pandas.DataFrame(_columns(axes, arrays), rows).reset_index(drop=not axes)


def dataset(
    axes: Axes, metrics: Mapping[str, Any], trace: Mapping[str, Any], stride: int, attributes: Mapping[str, Any]
) -> Any:
    """An `xarray.Dataset` with a dimension for each axis, then ``period`` for traces, and ``user`` or ``level``."""
    lead, users = tuple(axes), np.shape(metrics["rate_bps"])[-1]
    places = {path: coordinates(values) for path, values in axes.items() if path != "seed"}

    def dimensions(name: str, sizes: tuple[int, ...]) -> list[str]:
        return ["user" if (i, size) == (0, users) else f"{name}_axis_{i}" for i, size in enumerate(sizes)]

    variables: dict[str, tuple] = {}
    known = described(
        {name: x for name, x in metrics.items() if name.removesuffix(INTERVAL) not in metrics.keys() - {name}}
    )
    for name in metrics:
        metric = known.get(name) or known[name.removesuffix(INTERVAL)]
        values, about = np.asarray(metrics[name]), {"long_name": metric.label, "units": metric.si_unit}
        own = ["level"] if metric.by_level else dimensions(name, values.shape[len(lead) :])
        variables[name] = ([*lead, *own], values, about)
        if metric.by_level:
            places["level"] = list(range(1, values.shape[-1] + 1))
    for name, values in trace.items():  # a signal may share its name with a metric
        variables[f"trace_{name}"] = (
            [*lead, "period", *dimensions(name, values.shape[len(lead) + 1 :])],
            np.asarray(values),
        )
        places["period"] = list(range(0, stride * values.shape[len(lead)], stride))
    return _library("xarray").Dataset(variables, places, attributes)
