"""A traced program as bytes that say what it computes, and nothing of where or how it was written."""

import dataclasses
import functools
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxsched.base import internals

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 16
"""How far the values that a callback reads are followed."""


class TracedConstantError(Exception):
    """A program has closed over a value that an outer transformation is tracing."""


def describe(closed: Any, *, slope_rules: bool = True) -> Iterator[bytes]:
    """The operations and constants of a jaxpr, with the Python code of its callbacks and its custom derivatives."""
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):
            return np.asarray(atom.val).tobytes().hex()
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.dtype}{atom.aval.shape}"

    yield from map(_array, getattr(closed, "consts", ()))
    yield str([*map(name, [*jaxpr.constvars, *jaxpr.invars])]).encode()
    for equation in jaxpr.eqns:
        yield f"{equation.primitive.name}{[*map(name, [*equation.invars, *equation.outvars])]}".encode()
        for value in jax.tree.leaves(equation.params):
            if hasattr(getattr(value, "jaxpr", value), "eqns"):
                yield from describe(value, slope_rules=slope_rules)
            elif not callable(value) and not hasattr(value, "call_wrapped"):
                yield _text(value)
        if "callback" in equation.params:
            yield from _Python(contents=bool(equation.outvars)).describe(equation.params["callback"])
        if slope_rules and (rule := internals.slope_rule(equation)) is not None:  # a rule may call its own function
            yield from describe(rule, slope_rules=False) if hasattr(rule, "eqns") else _Python().describe(rule)
    yield str([*map(name, jaxpr.outvars)]).encode()


def _array(value: Any) -> bytes:
    if internals.is_tracer(value):
        raise TracedConstantError
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _text(value: Any) -> bytes:
    return re.sub(r" at 0x\w+", "", str(value)).encode()


@dataclasses.dataclass
class _Python:
    """Describes a Python function by its bytecode, and by the functions and values that it can reach."""

    contents: bool = True
    """Whether what lists and dicts hold counts. A callback that returns nothing uses them only as logs."""
    _seen: dict[int, Any] = dataclasses.field(default_factory=dict)

    def describe(self, value: Any, depth: int = 0) -> Iterator[bytes]:
        if isinstance(value, jax.Array | np.generic) or (isinstance(value, np.ndarray) and value.dtype != object):
            yield _array(value)
        elif isinstance(value, str | bytes | int | float | complex | None):
            yield repr(value).encode()
        elif id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value
            for part in self._parts(value):
                yield from self.describe(part, depth + 1)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | dict | set) and not self.contents:
            return []
        if isinstance(value, Mapping):
            return [x for pair in value.items() for x in pair]
        if isinstance(value, list | tuple | np.ndarray):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(_text, value))
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType):
            return _parts_of_function(value)
        if isinstance(value, type):
            own = [kind for kind in value.__mro__ if not _is_library(sys.modules.get(kind.__module__))]
            return [x for kind in own for name, x in vars(kind).items() if name == "__call__" or name[:2] != "__"]
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            return [value.__name__]
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
        held = [*getattr(value, "__dict__", {}).values(), *(getattr(value, name, None) for name in slots)]
        wrapped = value.fget if isinstance(value, property) else getattr(value, "__wrapped__", None)
        return [type(value), wrapped, *(held or [_text(value)])]


def _parts_of_function(function: types.FunctionType) -> list[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    if function.__code__.co_filename.startswith(_LIBRARIES) and function.__module__ != "__main__":
        return [function.__code__.co_code, *(x for x in closure if callable(x))]  # it may wrap one of the user's
    names = _names(function.__code__)
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [x for x in (*read, *closure) if isinstance(x, types.ModuleType) and not _is_library(x)]
    members = [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *closure, *read, *members]


def _names(code: types.CodeType) -> list[str]:
    return [*code.co_names, *(name for x in code.co_consts if isinstance(x, types.CodeType) for name in _names(x))]


def _is_library(module: Any) -> bool:
    is_script = getattr(module, "__name__", "__main__") == "__main__"
    return not is_script and (getattr(module, "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)
