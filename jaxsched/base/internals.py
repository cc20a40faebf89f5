"""Every name of JAX's that is private, experimental or on the move. No other file imports one."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax._src import distributed
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in JAX 0.8
Zero = ad.Zero
"""A tangent or cotangent that is known to be 0."""
is_unknown = ad.is_undefined_primal
"""Whether a transposition wants this operand's cotangent."""
instantiate = ad.instantiate_zeros
ShapedArray = jax.core.ShapedArray


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> Any:
    """What ``value`` holds, which is known under `jax.grad`, or None under `jax.jit` and `jax.vmap`."""
    return value.to_concrete_value() if is_tracer(value) else value


def setting(name: str) -> Any:
    """A setting of `jax.config`, as this thread sees it."""
    return jax.config.values[name]


def key_value_store() -> Any:
    """The client of the service that `jax.distributed.initialize` joined."""
    return distributed.global_state.client


def primitive(
    name: str,
    *,
    evaluate: Callable[..., Any],
    shapes: Callable[..., Any],
    lower: Mapping[str | None, Callable[..., Any]],
    batch: Callable[..., tuple[Any, Any]],
    transpose: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    many: bool = False,
) -> Callable[..., Any]:
    """A new JAX operation, with ``many`` results or one. Without ``jvp`` it is linear.

    ``lower`` gives its JAX code for each platform, and under None for the rest. ``batch`` takes the
    operands and their mapped axes, of which at least one is not None.
    """
    operation = Primitive(name)
    operation.multiple_results = many
    operation.def_impl(evaluate)
    operation.def_abstract_eval(shapes)
    for platform, code in lower.items():
        mlir.register_lowering(operation, _untyped(mlir.lower_fun(code, multiple_results=many)), platform=platform)
    if jvp is None:
        ad.deflinear2(operation, transpose)
    else:
        ad.primitive_jvps[operation], ad.primitive_transposes[operation] = jvp, transpose

    def batch_if_mapped(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        results = operation.bind(*operands, **params)
        return results, [None] * len(results) if many else None

    batching.fancy_primitive_batchers[operation] = batch_if_mapped
    return operation.bind


def _untyped(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A lowering ``rule`` that sees no sharding in its operands' types, so that XLA is left to propagate it."""

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        plain = [ShapedArray(x.shape, x.dtype) for x in context.avals_in]
        return rule(context.replace(avals_in=plain), *operands, **params)

    return lower


def describe(closed: Any) -> Iterator[bytes]:
    """All that a jaxpr computes, constants included, and nothing of where or how it was written."""
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):
            return np.asarray(atom.val).tobytes().hex()
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

    for constant in getattr(closed, "consts", ()):
        if not is_tracer(constant):
            is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", np.float32), jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
    yield str([*map(name, [*jaxpr.constvars, *jaxpr.invars])]).encode()
    for equation in jaxpr.eqns:
        yield f"{equation.primitive.name}{[*map(name, [*equation.invars, *equation.outvars])]}".encode()
        for value in jax.tree.leaves(equation.params):
            if hasattr(getattr(value, "jaxpr", value), "eqns"):
                yield from describe(value)
            elif not callable(value) and not hasattr(value, "call_wrapped"):
                yield re.sub(r" at 0x\w+", "", str(value)).encode()
    yield str([*map(name, jaxpr.outvars)]).encode()


class Call:
    """A function of no arguments, traced. The operations in it carry the XLA attributes ``inside``."""

    def __init__(self, function: Callable[[], Any], **inside: str) -> None:
        with set_xla_metadata(**inside):
            self._closed, self._shape = jax.make_jaxpr(lambda: function(), return_shape=True)()
        self.inputs: list[Any] = list(self._closed.consts)
        """All the arrays that it closes over."""

    def __call__(self, inputs: list[Any]) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(self._closed.jaxpr, inputs))()
        return jax.tree.unflatten(jax.tree.structure(self._shape), outputs)

    @functools.cached_property
    def operations(self) -> set[str]:
        """The names of all the primitives in it."""
        names, waiting = set(), [self._closed.jaxpr]
        while waiting:
            for equation in waiting.pop().eqns:
                names.add(equation.primitive.name)
                inner = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(equation.params))
                waiting.extend(x for x in inner if hasattr(x, "eqns"))
        return names


def call_with(function: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    """``function(*args)`` as one call. XLA sees ``attributes`` on the call alone, not on the operations in it."""
    closed, shape = jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)
    (call,) = closed.eqns
    variables, values = [*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *jax.tree.leaves(args)]
    known = dict(zip(variables, values, strict=True))
    with set_xla_metadata(**attributes):
        outputs = call.primitive.bind(*(known[x] for x in call.invars), **call.params)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
