"""Reading and calling traced programs, in each of the forms that JAX's versions give them.

JAX is moving `scan`, `checkpoint` and custom derivatives to "high-level" operations. All of those share one
primitive, whose only parameter is an object that holds the real parameters. The functions here hide the difference.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxsched.base import internals

_HIGH_LEVEL = "_prim"
"""The parameter that holds a high-level operation."""


def is_program(value: Any) -> bool:
    return hasattr(without_constants(value), "eqns")


def without_constants(program: Any) -> Any:
    """The jaxpr inside a closed jaxpr or a traced function. A bare jaxpr is returned as it is."""
    return getattr(program, "jaxpr", program)


def name_of(equation: Any) -> str:
    if _HIGH_LEVEL in equation.params:
        return type(equation.params[_HIGH_LEVEL]).__name__
    return str(equation.primitive.name)


def parameters_of(equation: Any) -> dict[str, Any]:
    if _HIGH_LEVEL in equation.params:
        return dict(equation.params[_HIGH_LEVEL].params)
    return dict(equation.params)


def equations(program: Any) -> Iterator[Any]:
    """Those of ``program``, and of every program inside it."""
    for equation in without_constants(program).eqns:
        yield equation
        for inner in filter(is_program, jax.tree.leaves(parameters_of(equation))):
            yield from equations(inner)


def operations(program: Any) -> set[str]:
    """The names of all the operations in ``program``, at any depth."""
    return {name_of(equation) for equation in equations(program)}


def slope_rule(equation: Any) -> list[Any]:
    """What an operation's custom derivative consists of: a jaxpr and its constants, or a Python function."""
    parameters = parameters_of(equation)
    for name in ("bwd", "jvp_rule"):
        if name in parameters:
            return [getattr(parameters[name], "f", parameters[name])]
    if "jvp_jaxpr_fun" not in parameters:
        return []
    try:
        operands = len(equation.invars) - parameters["num_consts"]
        jaxpr, constants, _ = parameters["jvp_jaxpr_fun"].call_wrapped(*[False] * operands)
    except Exception:  # a rule may refuse, and that matters only once a gradient is taken
        return []
    return [jaxpr, *constants]


def can_mark() -> bool:
    """Whether this JAX has what `Call` and `call_with` need."""
    return internals.set_xla_metadata is not None and internals.eval_jaxpr is not None


class Call:
    """A function of no arguments, traced. The operations in it carry the XLA attributes ``inside``."""

    def __init__(self, function: Callable[[], Any], **inside: str) -> None:
        with internals.set_xla_metadata(**inside):
            # JAX caches a trace by the function's identity, and the caller may want it again in another layout.
            self.program, self._shape = jax.make_jaxpr(lambda: function(), return_shape=True)()
        self.inputs: list[Any] = list(self.program.consts)
        """All the arrays that it closes over."""

    def __call__(self, inputs: list[Any]) -> Any:
        outputs = internals.eval_jaxpr(without_constants(self.program), inputs)
        return jax.tree.unflatten(jax.tree.structure(self._shape), outputs)


def call_with(function: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    """``function(*args)`` as one call. XLA sees ``attributes`` on the call alone, not on the operations in it."""
    program, shape = jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)
    jaxpr = without_constants(program)
    (call,) = jaxpr.eqns
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*program.consts, *jax.tree.leaves(args)], strict=True))
    with internals.set_xla_metadata(**attributes):
        outputs = call.primitive.bind(*(values[x] for x in call.invars), **call.params)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
