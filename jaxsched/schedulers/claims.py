"""Rate targets under finite traffic. A user's targets never add up to more than its arrivals.

So a user whose demand is met does not hold the others back. Amounts are in bit/s for one period.
"""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import total
from jaxsched.schedulers.base import Cell

_REMEMBERED_PERIODS = 20_000
"""Demand that was dropped is remembered for up to this many periods of the backhaul share."""


def with_arrivals(unclaimed: Array, cell: Cell) -> Array:
    per_bit = 1 / cell.moment.period_s
    most = cell.queue_bits * per_bit + _REMEMBERED_PERIODS * cell.mean_share_bps
    return jnp.minimum(unclaimed + cell.offered_bits * per_bit, most)


def share_out(amount: Array, unclaimed: Array) -> Array:
    """``amount`` split evenly over the users, with what some cannot claim passed on to the rest."""
    even = once(jnp.minimum(unclaimed, amount / len(unclaimed)))
    room = once(jnp.minimum(unclaimed - even, amount))
    return even + room * jnp.minimum((amount - total(even)) / (total(room) + 1e-15), 1)
