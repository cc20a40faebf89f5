"""The scheduler that keeps the queues stable whenever any can."""

import jax.numpy as jnp
from jax import Array

from jaxsched.schedulers.base import Cell
from jaxsched.schedulers.queue_aware import QueueAware


class MaxWeight(QueueAware):
    """Weighs each user by the length of its queue. With full buffers, all weigh the same."""

    def _weigh(self, own: None, cell: Cell) -> tuple[Array, Array]:
        if cell.queue_bits is None:
            return jnp.ones_like(cell.snr), jnp.zeros_like(cell.snr)
        queue = cell.queue_bits / (cell.bandwidth_hz * cell.moment.period_s)
        return queue, 1 / (queue + 1e-9)
