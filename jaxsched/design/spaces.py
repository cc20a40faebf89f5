"""The spaces of `Env`'s actions and observations. gymnax need not be installed."""

import importlib
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import float_type


class Box(NamedTuple):
    """Stands in for gymnax's space where that is not installed."""

    low: float
    high: float
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.low) & (x <= self.high))


def box(low: float, high: float, size: int) -> Any:
    kind = importlib.import_module("gymnax.environments.spaces").Box if importlib.util.find_spec("gymnax") else Box
    return kind(low, high, (size,), float_type())
