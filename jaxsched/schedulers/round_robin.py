"""A baseline that ignores the channel."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.users import index
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class RoundRobin(Scheduler):
    """Gives the whole cell to each user in turn. A turn passes even while the cell is down."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds, jnp.int32)

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        turn = index(cell.snr) == state
        return cell.allocate(jnp.where(turn, 1.0, -1e3), cap=self.cap), (state + 1) % len(cell.snr)
