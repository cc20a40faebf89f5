"""A baseline that ignores both the channels and the charge."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.policies.base import Policy, Supply
from jaxsched.policies.pricing import thrifty_data_w

_ABOVE_IDLE = 1.001

_ANY_PRICE = 1e20
"""So high that only the sleep which slow sending would lose sets the power."""


class ConstantPower(Policy):
    """Spreads the mean of the harvest so far evenly over the hours when the site is on, while the battery lasts.

    That is optimal for an endless battery and a channel that does not fade. Where the harvest is too weak for it, the
    cell draws just enough to be up. A cell that can sleep never sends so slowly that a bit costs more energy.
    """

    differentiable: ClassVar[bool] = True

    def step(self, state: None, supply: Supply) -> tuple[Array, None]:
        allowed_w = steady_w(supply.affordable_w, supply.idle_w)
        if supply.sleep_saves_w is None:
            return allowed_w, state
        thrifty_w = jnp.where(supply.sleep_saves_w > 0, thrifty_data_w(_ANY_PRICE, supply), 0)
        return jnp.maximum(allowed_w, supply.idle_w + thrifty_w / supply.radiated_per_w), state


def steady_w(affordable_w: Array, idle_w: Array) -> Array:
    return jnp.maximum(affordable_w, _ABOVE_IDLE * idle_w)
