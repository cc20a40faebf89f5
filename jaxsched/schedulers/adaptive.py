"""The adaptive update of `MaxMin` and `AlphaFair`. It has no units, so it needs no tuning at any scale of rates.

Rates here are in bit/s/Hz. The priorities move only while the cell is up, and the backhaul is kept by a
bounded debt, so an outage winds nothing up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation, trim
from jaxsched.base.fusion import once
from jaxsched.base.users import largest, total
from jaxsched.schedulers.base import Cell

_FIRST_STEP = 0.01
_HALVING_PERIODS = 300.0
LAST_STEP = 3e-4
_MEAN_PERIODS = 500.0
_LEAST_CREDIT = 200
_CREDIT_PER_USER = 8
_TINY = 1e-12
_FEW_USERS = 6
_MOST_JUMP = 3.5
"""Serving one of K users moves its level by about K η, which must stay within this."""


class Memory(NamedTuple):
    level: Array
    """``[user, seed]``: what sets each user's priority. Its meaning is the scheduler's."""
    debt: Array
    """What has been sent beyond the backhaul share and not yet repaid, over its limit: by each user, or the pool."""
    reach: Array
    """``[user, seed]``: the running mean of a / (1 + a), which says how weak a channel is."""
    mean_rate: Array
    """The running mean of the users' mean rate."""
    periods_up: Array
    lag: Array
    """``[user, seed]``: the sum of target less rate, in bit/s. It stops growing once the priorities have settled."""

    @property
    def step(self) -> Array:
        """η, which falls as 1 / t. Each of many users is served rarely, so a crowd needs larger steps."""
        users = len(self.level)
        crowd = min(max(users / _FEW_USERS, 1) ** 0.75, _MOST_JUMP / (_FIRST_STEP * users))
        return crowd * jnp.maximum(_FIRST_STEP * _HALVING_PERIODS / (_HALVING_PERIODS + self.periods_up), LAST_STEP)


class Priority(NamedTuple):
    weight: Array
    sensitivity: Array
    """How far ln(weight) falls for each bit/s/Hz served."""


def init(users: int, seeds: int, pooled: bool) -> Memory:
    by_user = jnp.zeros((users, seeds))
    return Memory(
        level=by_user,
        debt=by_user[:1] if pooled else by_user,
        reach=by_user,
        mean_rate=by_user[0],
        periods_up=by_user[0],
        lag=by_user,
    )


def credit_periods(users: int) -> int:
    """How many periods of its share a user may run ahead. That is all the buffer that it ever needs."""
    return max(_LEAST_CREDIT, _CREDIT_PER_USER * users)


def prices(memory: Memory, lam: Array) -> Array:
    """μ: it takes a priority down to 0 as the debt nears its limit, and leaves a small debt almost alone."""
    return memory.debt**2 * (largest(lam) if len(memory.debt) < len(lam) else lam)


def step(
    memory: Memory,
    cell: Cell,
    priority: Callable[[Memory], Priority],
    allocate: Callable[[Array, Cell, Array], Allocation],
    learn: Callable[[Memory, Array, Any], tuple[Array, Array]],
) -> tuple[Allocation, Memory]:
    """One period. ``learn(memory, rate, up)`` gives the next level and the rate that it aimed at."""
    users, pooled = len(cell.snr), len(memory.debt) < len(cell.snr)
    share = cell.share_bps / cell.bandwidth_hz
    allowance = share * (users if pooled else 1)
    limit = credit_periods(users) * allowance
    periods_up = jnp.minimum(memory.periods_up + cell.up, 1 / LAST_STEP**2)
    newest = once(cell.up / jnp.maximum(periods_up, 1))
    reach = memory.reach + newest * (cell.snr / (1 + cell.snr) - memory.reach)
    memory = memory._replace(reach=once(reach), periods_up=periods_up)

    lam, sensitivity = once(priority(memory))
    feedback = lam * (sensitivity + 2 * memory.debt / limit) / cell.bandwidth_hz
    grant = allocate(lam - prices(memory, lam), cell, feedback)
    sent = total(grant.rate)[None] if pooled else grant.rate
    credit = (1 - memory.debt) * limit / (sent + _TINY * allowance)
    # A near user could get more in one period than the others in thousands, and its priority would collapse.
    burst = credit_periods(users) * (memory.mean_rate + _TINY) / (grant.rate + _TINY)
    grant = trim(grant, once(jnp.minimum(jnp.minimum(credit, burst), 1)))

    sent = total(grant.rate)[None] if pooled else grant.rate
    debt = jnp.maximum(memory.debt + (sent - allowance) * (1 / limit), 0)
    recent = jnp.maximum(newest, cell.up / _MEAN_PERIODS)
    memory = memory._replace(mean_rate=once(memory.mean_rate + recent * (total(grant.rate) / users - memory.mean_rate)))
    level, target = learn(memory, grant.rate, cell.up)
    lag = (
        memory.lag + (target - grant.rate - (debt - memory.debt) * (credit_periods(users) * share)) * cell.bandwidth_hz
    )
    return grant, memory._replace(level=level, debt=debt, lag=lag)
