"""Checks on arguments. Each message names the field, the value and the mend."""

import difflib
import math
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched import units
from jaxsched.base.internals import concrete, is_tracer


def is_traced(tree: Any) -> bool:
    """Whether any leaf of ``tree`` is being traced by a JAX transformation."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_abstract(tree: Any) -> bool:
    """Whether any leaf of ``tree`` has no value yet, as under `jax.jit` and `jax.vmap`."""
    return any(concrete(leaf) is None for leaf in jax.tree.leaves(tree))


def suggest(word: str, options: Iterable[str]) -> str:
    """A mend for a misspelt ``word``: the closest option, or else all of them."""
    known = {option.lower(): option for option in options}
    leaf = word.lower().rpartition(".")[2]
    close = (
        difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.85)
        or [option for option in known if leaf and option.rpartition(".")[2].startswith(leaf)]
        or difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.6)
    )
    return f"Did you mean {known[close[0]]!r}?" if close else f"Choose from: {', '.join(known.values())}."


def whole(name: str, value: Any, low: int, high: int) -> int:
    """``value`` as an int, if it is a whole number from ``low`` to ``high``."""
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 else value
    if isinstance(number, Real) and not isinstance(number, bool):
        exact: Any = number
        if low <= exact <= high and exact == int(exact):
            return int(exact)
    raise ValueError(f"{name} = {value!r} is not allowed: give a whole number from {low:,} to {high:,}.")


@dataclass(frozen=True)
class Range:
    """What a numeric field takes: a unit, bounds and a number of dimensions."""

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    ndim: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        if self.high == math.inf:
            return "any finite number" if self.low == -math.inf else f"{self.low:g} or more"
        return f"{self.low:g} to {self.high:g} {self.unit if self.unit != 'ratio' else ''}".strip()

    def read(self, name: str, value: Any) -> Any:
        """``value`` as a float or a read-only float64 array. A tracer stays a tracer."""
        if is_traced(value):
            traced = jnp.asarray(value, float)
            self._check_shape(name, value, traced.ndim)
            known = concrete(traced)
            if known is not None:  # under jax.grad, though not under jit
                self.check_bounds(name, np.asarray(known))
            return traced
        try:
            array = np.array(self._numbers(value), dtype=np.float64)
        except RecursionError:
            raise ValueError(f"{name} is nested too deeply: give a number or a list of them.") from None
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{name} = {reprlib.repr(value)} cannot be read: {error}.") from None
        self._check_shape(name, value, array.ndim)
        self.check_bounds(name, array)
        array.flags.writeable = False
        return array if array.ndim else float(array)

    def holds(self, array: Any) -> Any:
        """Which entries of a NumPy or JAX array are in range, in its own precision."""
        low, high = (np.asarray(bound, array.dtype) for bound in (self.low, self.high))
        return (abs(array) < np.inf) & (array >= low) & (array <= high)

    def _numbers(self, value: Any) -> Any:
        if isinstance(value, str):
            return units.parse(value, self.unit)
        if isinstance(value, list | tuple | range):
            return [self._numbers(item) for item in value]
        if isinstance(value, bool) or not (isinstance(value, Real) or np.asarray(value).dtype.kind in "fiu"):
            raise TypeError(f"give a number ({self})")
        return value

    def _check_shape(self, name: str, value: Any, ndim: int) -> None:
        if ndim not in self.ndim:
            wanted = " or ".join(("one number", "a list of numbers", "a table of numbers")[n] for n in self.ndim)
            raise ValueError(f"{name} = {reprlib.repr(value)} has the wrong shape: give {wanted}.")

    def check_bounds(self, name: str, array: np.ndarray) -> None:
        """Raise ValueError unless all of ``array`` is in range."""
        bad = ~self.holds(array)
        if bad.any():
            at = tuple(int(i) for i in np.argwhere(bad)[0])
            where = str(list(at)) if at else ""
            raise ValueError(f"{name}{where} = {array[at]:g} is out of range: give {self}.")
