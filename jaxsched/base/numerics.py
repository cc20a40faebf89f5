"""The working precision, sums that stay accurate in float32, and a guard against derivatives that would be wrong."""

from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.internals import is_tracer

Tree = TypeVar("Tree")
USE_DIFFERENCES = "Pass gradient='differences' to simulate, rollout or tune."
"""The mend wherever autodiff is refused."""


def float_type() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(float)


def numpy_for(arrays: Any) -> Any:
    """NumPy, unless any of ``arrays`` is traced."""
    return jnp if any(map(is_tracer, jax.tree.leaves(arrays))) else np


def as_floats(tree: Tree) -> Tree:
    """``tree`` with every leaf in the working precision, so that 1, 1.0 and an array compile alike."""

    def convert(leaf: Any) -> Any:
        return (jnp if is_tracer(leaf) else np).asarray(leaf, float_type())

    return jax.tree.map(convert, tree)


def as_arrays(tree: Tree) -> Tree:
    """Like `as_floats`, for a scenario: the integers and booleans of a plug-in stay what they are."""

    def convert(leaf: Any) -> Any:
        array = leaf if is_tracer(leaf) else np.asarray(leaf)
        return as_floats(array) if is_float(array) else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(convert, tree)


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.floating)


def cos_and_sin(turns: Array) -> tuple[Array, Array]:
    """Of an angle from −1/2 to 1/2 turn, to about 1e-6. A CPU's own sine does not vectorise.

    It takes the series of a quarter of the angle, and doubles that twice.
    """
    angle = np.pi / 2 * turns
    square = angle * angle
    sin = angle * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320))))
    for _ in range(2):
        cos, sin = cos * cos - sin * sin, 2 * sin * cos
    return cos, sin


class Sum(NamedTuple):
    """A running sum that keeps what rounding drops (Kahan): its true value is ``value + residue``."""

    value: Array
    residue: Array

    @staticmethod
    def of(value: Array) -> "Sum":
        return Sum(value, jnp.zeros_like(value))

    def add(self, amount: Array) -> "Sum":
        amount = amount + self.residue
        value = self.value + amount
        return Sum(value, jax.lax.stop_gradient(amount - (value - self.value)))


def no_gradient(tree: Tree, message: str) -> Tree:
    """``tree`` itself, but differentiating through it raises ValueError with ``message``."""

    @jax.custom_jvp
    def guard(values: Tree) -> Tree:
        return values

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise ValueError(message)

    return guard(tree)
