"""A baseline that ignores both the channels and the charge."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.policies.base import Policy, Supply

_ABOVE_IDLE = 1.001


class ConstantPower(Policy):
    """Draws the mean of the harvest so far, while the battery lasts. It is optimal for an endless battery and a
    channel that does not fade. Where the harvest is too weak for that, it draws just enough to be up."""

    differentiable: ClassVar[bool] = True

    def step(self, state: None, supply: Supply) -> tuple[Array, None]:
        return steady_w(supply.mean_harvest_w, supply.idle_w), state


def steady_w(mean_harvest_w: Array, idle_w: Array) -> Array:
    return jnp.maximum(mean_harvest_w, _ABOVE_IDLE * idle_w)
