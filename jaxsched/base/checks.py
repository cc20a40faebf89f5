"""Checks on arguments. Each message names the field, the value and the mend."""

import contextlib
import contextvars
import difflib
import inspect
import os
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsched.base.internals import is_tracer

_stored = contextvars.ContextVar("stored", default=False)
_gathered: contextvars.ContextVar[list[tuple[str, type[Warning]]] | None] = contextvars.ContextVar(
    "gathered", default=None
)
_said: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)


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
    if (gathered := _gathered.get()) is not None:
        gathered.append((message, category))
        return
    # The warnings that have a class of their own are about one run's outcome, and `holding_back` may need each.
    if (said := _said.get()) is not None and category in (UserWarning, RuntimeWarning):
        if message in said:
            return
        said.add(message)
    inside = tuple(f"{Path(file).parent}{os.sep}" for file in (Path(__file__).parent, jax.__file__))
    inside += (contextlib.__file__,)
    frame, level = inspect.currentframe(), 1
    while (
        frame and frame.f_back and (frame.f_code.co_filename.startswith(inside) or frame.f_code.co_name == "__init__")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def gathering() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gives the message and the category of each call of `warn` inside it, in place of the warning."""
    gathered: list[tuple[str, type[Warning]]] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For work that builds or runs many scenarios, all of which may have one fault."""
    outer = _said.get()
    token = _said.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _said.reset(token)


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
            (_said.get() or set()).discard(message)  # it was only recorded, and has yet to be said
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
