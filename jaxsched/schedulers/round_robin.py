"""A baseline that ignores the channel."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import best, index, largest
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class RoundRobin(Scheduler):
    """Gives the whole cell to each user in turn. A turn waits for data power, and ends when a queue is empty."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def init(self, users: int, seeds: int) -> Array:
        return jnp.zeros(seeds, jnp.int32)

    def weights_for(self, state: Array, cell: Cell) -> Array:
        waiting = cell.if_waiting(_order(state, cell))
        return jnp.where(waiting == largest(waiting), 1.0, -1e3)

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        if cell.queue_bits is None:
            grant = cell.allocate(self.weights_for(state, cell), cap=self.cap)
            return grant, (state + (largest(cell.snr) > 0)) % len(cell.snr)
        order = _order(state, cell)
        grant = cell.allocate(order, cap=self.cap, in_turn=True)
        last_served = best(jnp.where(grant.rate > 0, -order, -jnp.inf), index(cell.snr))
        return grant, jnp.where(largest(grant.rate) > 0, (last_served + 1) % len(cell.snr), state)


def _order(next_user: Array, cell: Cell) -> Array:
    """A weight of K for ``next_user``, and 1 less for each user after it."""
    users, ahead = len(cell.snr), index(cell.snr) - next_user
    return jnp.where(ahead < 0, -ahead, users - ahead).astype(cell.snr.dtype)
