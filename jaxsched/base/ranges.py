"""`Range`: what a numeric field takes, and how a user's value for it is read."""

import math
import reprlib
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsched import units
from jaxsched.base.checks import is_traced
from jaxsched.base.internals import concrete
from jaxsched.base.tables import MISSING, Table, as_table

_SHAPES = ("one number", "a list of numbers", "a table of numbers")


class _UnreadableCell(Exception):
    def __init__(self, at: tuple[int, ...], cell: Any, reason: Exception) -> None:
        self.at = at
        self.cell = cell
        self.reason = reason


@dataclass(frozen=True)
class Range:
    """What a numeric field takes: a unit, bounds and a number of dimensions."""

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    ndim: tuple[int, ...] = (0,)
    as_list: bool = False
    """Whether one number stands for a list of one."""
    if_below: str = ""
    """Advice for a value that is too low, where one mistake is the usual cause of that."""
    axes: str = ""
    """What the rows and the columns of a table stand for."""

    def __str__(self) -> str:
        if self.high == math.inf:
            return "any finite number" if self.low == -math.inf else f"{self.low:g} or more"
        return f"{self.low:g} to {self.high:g} {self.unit if self.unit != 'ratio' else ''}".strip()

    def read(self, name: str, value: Any) -> Any:
        """``value`` as a float or a read-only float64 array. A tracer stays a tracer."""
        if is_traced(value):
            traced = jnp.array(value, float, ndmin=int(self.as_list))
            self._check_shape(name, value, traced.ndim)
            known = concrete(traced)
            if known is not None:  # under jax.grad, though not under jit
                self.check_bounds(name, np.asarray(known))
            return traced
        table = as_table(value)
        if table is not None:
            table = table.with_dimensions(self.ndim)
        array = self._array(name, value if table is None else table.cells, table)
        self._check_shape(name, value if table is None else table, array.ndim)
        if not array.size and self.ndim == (0, 1):
            raise ValueError(f"{name} = [] is empty: give one number, or a list of them.")
        may_be_a_log = array.ndim > 0 and max(self.ndim) < len(_SHAPES)  # unlike the weights of a user's network
        if may_be_a_log and np.isnan(array).any():
            raise _missing(name, np.isnan(array), table or Table(np.array(value, object, ndmin=1)))
        self.check_bounds(name, array, table)
        array.flags.writeable = False
        return array if array.ndim else float(array)

    def holds(self, array: Any) -> Any:
        """Which entries of a NumPy or JAX array are in range, in its own precision."""
        low, high = (np.asarray(bound, array.dtype) for bound in (self.low, self.high))
        return (abs(array) < np.inf) & (array >= low) & (array <= high)

    def check_bounds(self, name: str, array: np.ndarray, table: Table | None = None) -> None:
        """Raise ValueError unless all of ``array`` is in range. The ``table`` that it came from names the cell."""
        bad = ~self.holds(array)
        if bad.any():
            at = _first(bad)
            cell = f", in {table.place(at)}," if table is not None and table.columns else ""
            advice = self.if_below if array[at] < self.low else ""
            if table is not None and table.source:
                advice += " If it marks a missing reading, list it in missing_values, as the file writes it."
            raise ValueError(
                f"{name}{_index(at)} = {array[at]:g}{cell} is out of range: give {self}. {advice.strip()}".strip()
            )

    def _array(self, name: str, value: Any, table: Table | None) -> np.ndarray:
        try:
            return np.array(self._numbers(value, at=()), dtype=np.float64, ndmin=int(self.as_list))
        except RecursionError:
            raise ValueError(f"{name} is nested too deeply: give a number or a list of them.") from None
        except _UnreadableCell as error:
            at = error.at
            cell = f", in {table.place(at)}," if table is not None and table.columns else ""
            shown = reprlib.repr(error.cell)
            raise ValueError(f"{name}{_index(at)} = {shown}{cell} cannot be read: {error.reason}.") from None
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{name} = {reprlib.repr(value)} cannot be read: {error}.") from None

    def _numbers(self, value: Any, at: tuple[int, ...]) -> Any:
        """Nested lists of numbers, with NaN for a cell that is missing."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and value.ndim:
            value = value.tolist()
        if isinstance(value, list | tuple | range):
            return [self._numbers(item, (*at, i)) for i, item in enumerate(value)]
        if at and (value is None or value is np.ma.masked or (isinstance(value, str) and _is_missing(value))):
            return np.nan
        if isinstance(value, np.ma.MaskedArray):  # a row of a list
            return np.ma.filled(value.astype(float), np.nan)
        try:
            if isinstance(value, str):
                return units.parse(value, self.unit)
            if isinstance(value, bool) or not (isinstance(value, Real) or _is_real(np.asarray(value).dtype)):
                raise TypeError(f"give a number ({self})")
        except (ValueError, TypeError) as error:
            raise _UnreadableCell(at, value, error) from None
        return value

    def _check_shape(self, name: str, value: Any, ndim: int) -> None:
        if ndim not in self.ndim:
            wanted = " or ".join(_SHAPES[n] for n in self.ndim)
            axes = f", as {self.axes}. A list becomes one column by reshape(-1, 1)" if self.axes else ""
            raise ValueError(f"{name} = {reprlib.repr(value)} has the wrong shape: give {wanted}{axes}.")


def _is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" or jnp.issubdtype(dtype, jnp.floating)


def _is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(mask)[0])


def _index(at: tuple[int, ...]) -> str:
    return str(list(at)) if at else ""


def _missing(name: str, missing: np.ndarray, table: Table) -> ValueError:
    at = _first(missing)
    cell = table.cells[at]
    content = repr(str(cell)) if isinstance(cell, str) and cell else "no number"
    others = f", as in {missing.sum() - 1:,} more of its {missing.size:,} cells" if missing.sum() > 1 else ""
    return ValueError(f"{name}{_index(at)} is missing: {table.place(at)} holds {content}{others}. {table.if_missing}")
