"""A baseline that ignores fairness."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsched.allocation.problem import Allocation
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class MaxRate(Scheduler):
    """Maximises the sum of the rates in every period."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def step(self, state: None, cell: Cell) -> tuple[Allocation, None]:
        return cell.allocate(jnp.ones(()), cap=self.cap), state
