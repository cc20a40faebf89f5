"""A baseline that ignores the channel."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.users import best, index, largest
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class RoundRobin(Scheduler):
    """Gives the whole cell to each user in turn. A turn waits for data power, and skips empty queues."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds, jnp.int32)

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        users = len(cell.snr)
        if cell.queue_bits is not None:
            ahead = index(cell.snr) - state
            state = best(
                jnp.where(cell.queue_bits > 0, -jnp.where(ahead < 0, ahead + users, ahead), -users), index(cell.snr)
            )
        turn = index(cell.snr) == state
        grant = cell.allocate(jnp.where(turn, 1.0, -1e3), cap=self.cap)
        return grant, (state + (largest(cell.snr) > 0)) % users
