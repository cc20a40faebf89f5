"""Checks on arguments. Each message names the field, the value and the mend."""

import contextlib
import contextvars
import difflib
import inspect
import math
import os
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched import units
from jaxsched.base.internals import concrete, is_tracer

_stored = contextvars.ContextVar("stored", default=False)


@contextlib.contextmanager
def reading_stored() -> Iterator[None]:
    """A context in which rules that came after the first release let pass what an earlier one has saved."""
    token = _stored.set(True)
    try:
        yield
    finally:
        _stored.reset(token)


def is_stored() -> bool:
    return _stored.get()


def is_traced(tree: Any) -> bool:
    """Whether any leaf of ``tree`` is being traced by a JAX transformation."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in this package or in JAX it arose."""
    inside = tuple(f"{Path(file).parent}{os.sep}" for file in (Path(__file__).parent, jax.__file__))
    inside += (contextlib.__file__,)
    frame, level = inspect.currentframe(), 1
    while (
        frame and frame.f_back and (frame.f_code.co_filename.startswith(inside) or frame.f_code.co_name == "__init__")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def holding_back(kind: type[Warning], *, wanted: bool = True, passed_on: bool = False) -> Iterator[list[str]]:
    """Gives, once it ends, the messages of the warnings of one ``kind`` inside it. All others are passed on.

    Unless they are ``wanted``, those of that kind are ignored, which may save the work of finding them. With
    ``passed_on`` they are both given and passed on, once each.
    """
    held: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always" if wanted else "ignore", kind)
            yield held
    finally:
        for message, category in dict.fromkeys((str(x.message), x.category) for x in seen):
            if category is kind:
                held.append(message)
            if passed_on or category is not kind:
                warn(message, category)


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


def differences(first: Any, second: Any, there: str, here: str, where: str = "") -> Iterator[str]:
    """What differs between two pieces of JSON data, in words. ``there`` and ``here`` say where each comes from."""
    if first == second:
        return
    if isinstance(first, dict) and isinstance(second, dict):
        for key in second | first:
            yield from differences(first.get(key), second.get(key), there, here, f"{where}.{key}".lstrip("."))
    elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second) > 6:
        at = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
        yield from differences(first[at], second[at], there, here, f"{where}[{at}]")
    else:
        yield f"{where} is {_brief(first)} {there} and {_brief(second)} {here}"


def _brief(value: Any) -> str:
    return reprlib.repr(jax.tree.map(lambda x: _as_typed(x) if isinstance(x, float) else x, value))


def _as_typed(number: float) -> float:
    """A float32 without the digits that float64 adds to it."""
    with np.errstate(over="ignore"):
        return float(str(np.float32(number))) if float(np.float32(number)) == number else number


def one_of(name: str, value: Any, options: Iterable[str], what: str = "an option") -> Any:
    """``value``, if it is one of ``options``."""
    if value not in (known := list(options)):
        raise ValueError(f"{name} = {value!r} is not {what}. {suggest(str(value), known)}")
    return value


def whole(name: str, value: Any, low: int, high: int) -> int:
    """``value`` as an int, if it is a whole number from ``low`` to ``high``."""
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 else value
    if isinstance(number, Real) and not isinstance(number, bool):
        exact: Any = number
        if low <= exact <= high and exact == int(exact):
            return int(exact)
    raise ValueError(f"{name} = {value!r} is not allowed: give a whole number from {low:,} to {high:,}.")


def _is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" or jnp.issubdtype(dtype, jnp.floating)


@dataclass(frozen=True)
class Range:
    """What a numeric field takes: a unit, bounds and a number of dimensions."""

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    ndim: tuple[int, ...] = (0,)
    as_list: bool = False
    """Whether one number stands for a list of one."""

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
        try:
            array = np.array(self._numbers(value), dtype=np.float64, ndmin=int(self.as_list))
        except RecursionError:
            raise ValueError(f"{name} is nested too deeply: give a number or a list of them.") from None
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{name} = {reprlib.repr(value)} cannot be read: {error}.") from None
        self._check_shape(name, value, array.ndim)
        if not array.size and self.ndim == (0, 1):
            raise ValueError(f"{name} = [] is empty: give one number, or a list of them.")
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
        if isinstance(value, bool) or not (isinstance(value, Real) or _is_real(np.asarray(value).dtype)):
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
