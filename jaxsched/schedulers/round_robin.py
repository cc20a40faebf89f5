"""A baseline that ignores the channel."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.users import index, largest
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class RoundRobin(Scheduler):
    """Gives the whole cell to each user in turn. A turn waits while there is no power for data."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds, jnp.int32)

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        turn = index(cell.snr) == state
        grant = cell.allocate(jnp.where(turn, 1.0, -1e3), cap=self.cap)
        return grant, (state + (largest(cell.snr) > 0)) % len(cell.snr)
