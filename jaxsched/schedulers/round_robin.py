"""A baseline that ignores the channel."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import best, index, largest
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class RoundRobin(Scheduler):
    """Gives the whole cell to each user in turn. A turn waits for data power, and skips empty queues."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds, jnp.int32)

    def weights_for(self, state: Array, cell: Cell) -> Array:
        return jnp.where(index(cell.snr) == _turn(state, cell), 1.0, -1e3)

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        grant = cell.allocate(self.weights_for(state, cell), cap=self.cap)
        return grant, (_turn(state, cell) + (largest(cell.snr) > 0)) % len(cell.snr)


def _turn(next_user: Array, cell: Cell) -> Array:
    """The first user from ``next_user`` on who has data."""
    if cell.queue_bits is None:
        return next_user
    users, ahead = len(cell.snr), index(cell.snr) - next_user
    return best(jnp.where(cell.queue_bits > 0, -jnp.where(ahead < 0, ahead + users, ahead), -users), index(cell.snr))
