"""A baseline that ignores fairness."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice


class MaxRate(Scheduler):
    """Maximises the sum of the rates in every period. Users with equal channels share alike."""

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)

    def weights_for(self, state: None, cell: Cell) -> Array:
        return jnp.ones_like(cell.snr)

    def step(self, state: None, cell: Cell) -> tuple[Allocation, None]:
        grant = cell.allocate(self.weights_for(state, cell), cap=self.cap)
        if cell.imposed_weights is not None:  # an agent's weights decide the ties
            return grant, state
        # Only users with the same SNR as the weakest served one can be treated unequally: the stronger are at the cap.
        tied = cell.snr == -largest(jnp.where(grant.rate > 0, -cell.snr, -jnp.inf))
        if cell.queue_bits is not None:
            tied &= cell.queued_rate >= largest(grant.rate)  # those who could take the winner's place
        per_tied = 1 / jnp.maximum(total(jnp.where(tied, 1.0, 0.0)), 1)

        def evenly(shares: Array) -> Array:
            return jnp.where(tied, total(jnp.where(tied, shares, 0)) * per_tied, shares)

        return grant._replace(codes=evenly(grant.codes), power=evenly(grant.power), rate=evenly(grant.rate)), state
