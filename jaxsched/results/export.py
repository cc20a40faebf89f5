"""Metrics with named axes, as tidy CSV and as xarray."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsched.base.files import PathLike, atomic
from jaxsched.engine.metrics import METRICS
from jaxsched.scenario.files import label

Axes = Mapping[str, Sequence[Any]]


def coordinates(values: Sequence[Any]) -> list[float] | list[str]:
    """An axis as numbers if it is numeric, and else as labels."""
    return list(values) if all(isinstance(x, float) for x in values) else [label(x) for x in values]


def write_csv(path: PathLike, axes: Axes, metrics: Mapping[str, Any]) -> None:
    """One row for each point and seed. A metric by user takes one column for each user."""
    shape = np.shape(metrics["min_rate_bps"])
    columns: dict[str, np.ndarray] = {}
    for name in METRICS:
        values = np.asarray(metrics[name])
        by_user = {f"{name}_{k}": values[..., k] for k in range(values.shape[-1])} if values.shape != shape else {}
        columns |= by_user or {name: values}
    cells = [[_inert(x) for x in coordinates(values)] for values in axes.values()]
    with atomic(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow([*axes, "seed", *columns])
        for point in np.ndindex(shape[:-1]):
            where = [axis[i] for axis, i in zip(cells, point, strict=True)]
            rows = zip(*(column[point].astype(str) for column in columns.values()), strict=True)
            writer.writerows([*where, seed, *row] for seed, row in enumerate(rows))
        text.detach()


def _inert(cell: float | str) -> float | str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def dataset(axes: Axes, metrics: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    """An `xarray.Dataset` with a dimension for each axis, then ``seed`` and ``user``."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray: run `pip install xarray`.") from None
    dims = (*axes, "seed", "user")
    variables = {
        name: (dims[: np.ndim(metrics[name])], np.asarray(metrics[name]), {"long_name": m.label, "units": m.si_unit})
        for name, m in METRICS.items()
    }
    return xarray.Dataset(variables, {path: coordinates(values) for path, values in axes.items()}, attributes)
