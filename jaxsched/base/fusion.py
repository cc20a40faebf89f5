"""Two hints to XLA's CPU backend. Neither changes what is computed, and other backends see neither."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def once(tree: Tree) -> Tree:
    """``tree`` itself, computed once. The same holds for its tangents and cotangents.

    The backend makes one kernel for each output and copies all cheap producers into it, so a period's
    five steps would be repeated for every metric. It drops `lax.optimization_barrier` before it fuses,
    but it never copies a division. So this divides by a 1 that only LLVM, later, sees through.
    """

    def hint(leaf: Any) -> Any:
        return _once.bind(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(hint, tree)


def as_one_kernel(function: Callable[..., Tree], *args: Any) -> Tree:
    """``function(*args)``, compiled to one native function, loops and all, with no dispatch in between.

    It takes only elementwise work, reductions, slices and loops, and is for CPU programs alone.
    """
    closed, shape = jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)
    (call,) = closed.eqns
    known = dict(
        zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *jax.tree.leaves(args)], strict=True)
    )
    # Binding the traced call marks it alone; calling the function here would mark every operation in it.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        outputs = call.primitive.bind(*(known[x] for x in call.invars), **call.params)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def _divide_by_one(x: Array) -> Array:
    return x / jnp.where(jnp.abs(x) < -1, 2, 1).astype(x.dtype)


_once = Primitive("once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, x: [x])
mlir.register_lowering(_once, mlir.lower_fun(_divide_by_one, multiple_results=False), platform="cpu")
