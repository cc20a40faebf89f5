"""The paper's policy."""

from typing import ClassVar

from jax import Array

from jaxsched.policies.base import Policy, Supply


class FixedFraction(Policy):
    """Lets each period spend the share ``battery.alpha`` of the usable charge, whatever the channels."""

    differentiable: ClassVar[bool] = True
    pays_as_planned: ClassVar[bool] = True

    def step(self, state: None, supply: Supply) -> tuple[Array, None]:
        return supply.alpha * supply.available_w, state
