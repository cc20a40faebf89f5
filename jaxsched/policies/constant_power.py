"""A baseline that ignores both the channels and the charge."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.policies.base import Policy, Supply

_ABOVE_IDLE = 1.001


class ConstantPower(Policy):
    """Spreads the mean of the harvest so far evenly over the hours when the site is on, while the battery lasts.

    That is optimal for an endless battery and a channel that does not fade. Where the harvest is too weak for it, the
    cell draws just enough to be up.
    """

    differentiable: ClassVar[bool] = True

    def step(self, state: None, supply: Supply) -> tuple[Array, None]:
        return steady_w(supply.affordable_w, supply.idle_w), state


def steady_w(affordable_w: Array, idle_w: Array) -> Array:
    return jnp.maximum(affordable_w, _ABOVE_IDLE * idle_w)
