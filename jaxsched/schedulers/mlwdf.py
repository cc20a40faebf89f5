"""Modified largest weighted delay first."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Number, number
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.base import Cell
from jaxsched.schedulers.queue_aware import QueueAware, QueueAwareState

_FIRST_BPS, _FLOOR_BPS = 1e3, 1.0


class MLWDF(QueueAware):
    """Weighs each user by ``−log10(δ) / τ × W / R``: W is the wait of its oldest bit, and R its mean rate."""

    differentiable: ClassVar[bool] = False  # the wait jumps whenever a file leaves
    deadline_s: Number = number(0.3, "s", 1e-6, 1e6, "Deadline τ, or a list by user", ndim=(0, 1), by_user=True)
    miss_chance: Number = number(
        0.05, "", 1e-12, 0.99, "Allowed chance δ of missing it, or a list by user", ndim=(0, 1), by_user=True
    )
    window: Number = number(
        500.0, "", 1, 1e6, "Periods over which throughput is averaged", label="averaging window in periods"
    )

    def init(self, users: int, seeds: int) -> QueueAwareState:
        return super().init(users, seeds)._replace(own=jnp.full((users, seeds), _FIRST_BPS))

    def _weigh(self, own: Array, cell: Cell) -> tuple[Array, Array]:
        urgency = jnp.reshape(-jnp.log10(self.miss_chance) / self.deadline_s, (-1, 1))
        wait_s = cell.moment.period_s + (0 if cell.wait_s is None else cell.wait_s)  # to the end of this period
        return urgency * wait_s * (_FIRST_BPS / own), cell.bandwidth_hz / (own * self.window + cell.bandwidth_hz)

    def _learn(self, own: Array, grant: Allocation, cell: Cell) -> Array:
        return jnp.maximum(own + (grant.rate * cell.bandwidth_hz - own) * (1 / self.window), _FLOOR_BPS)
