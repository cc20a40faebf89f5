"""A traced program as bytes that say what it computes, and nothing of where or how it was written."""

import dataclasses
import dis
import functools
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxsched.base import internals, jaxprs

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 16
"""How far the values that a callback reads are followed."""


class TracedConstantError(Exception):
    """A program has closed over a value that an outer transformation is tracing."""


def describe(closed: Any, *, slope_rules: bool = True) -> Iterator[bytes]:
    """The operations and constants of a jaxpr, with the Python code of its callbacks and its custom derivatives."""
    jaxpr = jaxprs.without_constants(closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):
            return np.asarray(atom.val).tobytes().hex()
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.dtype}{atom.aval.shape}"

    yield from map(_array, getattr(closed, "consts", ()))
    yield str([*map(name, [*jaxpr.constvars, *jaxpr.invars])]).encode()
    for equation in jaxpr.eqns:
        yield f"{jaxprs.name_of(equation)}{[*map(name, [*equation.invars, *equation.outvars])]}".encode()
        for value in jax.tree.leaves(jaxprs.parameters_of(equation)):
            if jaxprs.is_program(value):
                yield from describe(value, slope_rules=slope_rules)
            elif not callable(value) and not hasattr(value, "call_wrapped"):
                yield _text(value)
        if "callback" in equation.params:
            yield from _Python(contents=bool(equation.outvars)).describe(equation.params["callback"])
        if slope_rules:
            yield from _describe_slope_rule(equation)
    yield str([*map(name, jaxpr.outvars)]).encode()


def _describe_slope_rule(equation: Any) -> Iterator[bytes]:
    for part in jaxprs.slope_rule(equation):
        if jaxprs.is_program(part):
            yield from describe(part, slope_rules=False)  # a rule may call its own function
        elif callable(part):
            yield from _Python().describe(part)
        else:
            yield _array(part)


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
        if isinstance(value, types.ModuleType) and not _is_library(value):
            return [x for name, x in vars(value).items() if name[:2] != "__"]
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            return [value.__name__]
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
        names = [*getattr(value, "__dict__", ()), *slots]
        if _is_library(sys.modules.get(type(value).__module__)):  # its private dicts are caches, as in `np.vectorize`
            names = [name for name in names if name[0] != "_" or not isinstance(getattr(value, name, None), dict)]
        held = [getattr(value, name, None) for name in names]
        wrapped = value.fget if isinstance(value, property) else getattr(value, "__wrapped__", None)
        return [type(value), wrapped, *(held or [_text(value)])]


def _parts_of_function(function: types.FunctionType) -> list[Any]:
    code, cells = function.__code__, function.__closure__ or ()
    closure = {name: x.cell_contents for name, x in zip(code.co_freevars, cells, strict=True) if x != types.CellType()}
    if code.co_filename.startswith(_LIBRARIES) and function.__module__ != "__main__":  # it may wrap one of the user's
        held = [*closure.values(), *getattr(function, "registry", {}).values()]
        return [code.co_code, *filter(callable, held)]
    steps = list(_instructions(code))
    scope = {x.argval: function.__globals__.get(x.argval) for x in steps if x.opname == "LOAD_GLOBAL"} | closure
    logs = _written(steps)
    return [code, function.__defaults__, function.__kwdefaults__, *(x for name, x in scope.items() if name not in logs)]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in (x for x in code.co_consts if isinstance(x, types.CodeType)):
        yield from _instructions(inner)


def _written(steps: list[dis.Instruction]) -> set[str]:
    """The outer variables that a function changes itself. They are its counters, logs and caches, not its inputs."""
    names = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for load, second, third, fourth in zip(steps, steps[1:], steps[2:], steps[3:], strict=False):
        grows = second.opname in ("LOAD_METHOD", "LOAD_ATTR") and second.argval in ("append", "extend", "setdefault")
        sets_item = third.opname == "STORE_SUBSCR" or third.opname == fourth.opname == "COPY"  # x[k] = or x[k] +=
        if load.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and (grows or (sets_item and second.opname != "LOAD_ATTR")):
            names.add(load.argval)
    return names


def _is_library(module: Any) -> bool:
    is_script = getattr(module, "__name__", "__main__") == "__main__"
    return not is_script and (getattr(module, "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)
