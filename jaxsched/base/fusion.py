"""`once`: a hint that stops XLA's CPU backend from computing a value again in every consumer.

That backend makes one kernel for each output and copies all cheap producers into it, so a period's
five steps would be repeated for every metric. It drops `lax.optimization_barrier` before it fuses, but
it never copies a division. So on the CPU the hint divides by a 1 that only LLVM, later, sees through.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def once(tree: Tree) -> Tree:
    """``tree`` itself, computed once. The same holds for its tangents and cotangents."""

    def hint(leaf: Any) -> Any:
        return _once.bind(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(hint, tree)


def _divide_by_one(x: Array) -> Array:
    return x / jnp.where(jnp.abs(x) < -1, 2, 1).astype(x.dtype)


_once = Primitive("once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, x: [x])
mlir.register_lowering(_once, mlir.lower_fun(_divide_by_one, multiple_results=False), platform="cpu")
