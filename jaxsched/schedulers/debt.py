"""An average backhaul limit, kept by a bounded debt: a user may run some periods ahead of its share, and no more.

The debt is held as a share of its limit, for each user, or in one row for a pooled backhaul.
Finite traffic has already crossed the backhaul, and so runs up no debt.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import Allocation, trim
from jaxsched.schedulers.base import Cell

TINY = 1e-12
"""In bit/s/Hz, a rate that is nothing."""


def prices(debt: Array, weights: Array) -> Array:
    """μ: it takes a weight down to 0 as the debt nears its limit, and leaves a small debt almost alone."""
    return debt**2 * (largest(weights) if len(debt) < len(weights) else weights)


def _allowance(debt: Array, cell: Cell, share_bps: Array) -> Array:
    """In bit/s/Hz, what the backhaul brings for each row of the debt, if each user has this share of it."""
    return share_bps / cell.bandwidth_hz * (len(cell.snr) // len(debt))


def feedback(debt: Array, credit_periods: Any, cell: Cell, weights: Array, sensitivity: Array) -> Array:
    """How far a weight, less its price, falls for each bit/s served."""
    if cell.queue_bits is None:
        sensitivity = sensitivity + 2 * debt / (credit_periods * _allowance(debt, cell, cell.mean_share_bps))
    return weights * sensitivity / cell.bandwidth_hz


def serve(
    debt: Array,
    credit_periods: Any,
    cell: Cell,
    weights: Array,
    sensitivity: Array,
    allocate: Callable[[Array, Array], Allocation],
) -> tuple[Allocation, Array]:
    """The grant of ``allocate(weights, feedback)`` within the credit, and the next debt.

    ``sensitivity`` is how far ln(weight) falls for each bit/s/Hz served.
    """
    falling = feedback(debt, credit_periods, cell, weights, sensitivity)
    if cell.queue_bits is not None:
        return allocate(weights, falling), 0 * debt
    pooled = len(debt) < len(weights)
    # Under a trace the debt is repaid at the present capacity, and its limit stays that of the mean one.
    usual = _allowance(debt, cell, cell.mean_share_bps)
    allowance = _allowance(debt, cell, cell.share_bps)
    limit = credit_periods * usual

    def sent(grant: Allocation) -> Array:
        return total(grant.rate)[None] if pooled else grant.rate

    grant = allocate(weights - prices(debt, weights), falling)
    grant = trim(grant, jnp.minimum((1 - debt) * limit / (sent(grant) + TINY * usual), 1))
    return grant, jnp.maximum(debt + (sent(grant) - allowance) * (1 / limit), 0)
