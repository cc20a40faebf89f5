"""The model's yes-or-no decisions. A gradient replaces them with ramps."""

import jax.numpy as jnp
from jax import Array


class Gates:
    """Gates that give 0 or 1."""

    def covers(self, supply: Array, need: Array) -> Array:
        """1 where ``supply`` covers ``need``."""
        return jnp.where(supply >= need, 1.0, 0.0)

    def chance(self, uniform: Array, probability: Array) -> Array:
        """1 with ``probability``, given a uniform draw."""
        return jnp.where(uniform < probability, 1.0, 0.0)

    def steadied(self, feedback: Array | float) -> "Gates":
        """The gates for a decision that, when it is yes, lowers the next period's supply by the share ``feedback``."""
        return self
