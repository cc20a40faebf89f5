"""The paper's baseline."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Number, number
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.base import Cell, Scheduler, cap_choice

_FLOOR_BPS = 1.0
_FIRST_BPS = 1e3


class ProportionalFair(Scheduler):
    """Serves with weights ``1 / T``, where ``T ← (1 − 1/window) T + r / window``.

    T starts at 1 kbit/s and never falls below 1 bit/s, so that no outage can overflow a weight.
    """

    differentiable: ClassVar[bool] = True
    cap: str | None = cap_choice(None)
    window: Number = number(
        500.0, "", 1, 1e6, "Periods over which throughput is averaged", label="averaging window in periods"
    )

    def init(self, users: int, seeds: int) -> Array:
        return jnp.full((users, seeds), _FIRST_BPS)

    def weights_for(self, state: Array, cell: Cell) -> Array:
        return _FIRST_BPS / state

    def step(self, state: Array, cell: Cell) -> tuple[Allocation, Array]:
        weights = self.weights_for(state, cell)
        grant = cell.allocate(weights, cap=self.cap, feedback=weights / (state * self.window + cell.bandwidth_hz))
        average = state + (grant.rate * cell.bandwidth_hz - state) * (1 / self.window)
        return grant, jnp.maximum(average, _FLOOR_BPS)

    def signals(self, state: Array, share_bps: Array) -> dict[str, Array]:
        return {"average_bps": state}
