"""The adaptive update of `MaxMin` and `AlphaFair`. It has no units, so it needs no tuning at any scale of rates.

Rates here are in bit/s/Hz. The priorities move only while the cell is up, and the backhaul is kept by a
bounded debt, so an outage causes no integrator windup.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import Allocation, trim
from jaxsched.schedulers import debt
from jaxsched.schedulers.base import Cell
from jaxsched.schedulers.claims import with_arrivals
from jaxsched.schedulers.debt import TINY

_FIRST_STEP = 0.01
_HALVING_PERIODS = 300.0
LAST_STEP = 3e-4
_MEAN_PERIODS = 500.0
_LEAST_CREDIT = 200
_CREDIT_PER_USER = 8
_FEW_USERS = 6
_STARTING_PERIODS = 32
"""Derivatives ignore these first periods, in which the mean rates grow from 0 by huge factors."""
_MOST_JUMP = 3.5
"""Serving one of K users moves its level by about K η, which must stay within this."""


class AdaptiveState(NamedTuple):
    level: Array
    """``[user, seed]``: what sets each priority: ln λ for `MaxMin`, and the mean rate for `AlphaFair`."""
    debt: Array
    """What has been sent beyond the backhaul share and not yet repaid, over its limit: by each user, or the pool."""
    reach: Array
    """``[user, seed]``: the running mean of a / (1 + a), which says how weak a channel is."""
    mean_rate: Array
    """The running mean of the users' mean rate."""
    periods_up: Array
    lag: Array
    """``[user, seed]``: the sum of target less rate, in bit/s. It stops growing once the priorities have settled."""
    unclaimed: Array | None = None
    """With queues: the demand that no target has yet claimed."""

    @property
    def step(self) -> Array:
        """η, which falls as 1 / t. Each of many users is served rarely, so it is larger for more users."""
        users = len(self.level)
        crowd = min(max(users / _FEW_USERS, 1) ** 0.75, _MOST_JUMP / (_FIRST_STEP * users))
        return crowd * jnp.maximum(_FIRST_STEP * _HALVING_PERIODS / (_HALVING_PERIODS + self.periods_up), LAST_STEP)


class Priority(NamedTuple):
    weight: Array
    sensitivity: Array
    """How far ln(weight) falls for each bit/s/Hz served."""


def init(users: int, seeds: int, pooled: bool) -> AdaptiveState:
    by_user = jnp.zeros((users, seeds))
    return AdaptiveState(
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


def observe(state: AdaptiveState, cell: Cell) -> tuple[AdaptiveState, Any]:
    """The state once it has seen the period's channels and arrivals, and whether the period counts."""
    active = cell.up
    if state.unclaimed is not None:
        active *= largest(cell.queue_bits) > 0
        state = state._replace(unclaimed=with_arrivals(state.unclaimed * cell.bandwidth_hz, cell) / cell.bandwidth_hz)
    periods_up = jnp.minimum(state.periods_up + active, 1 / LAST_STEP**2)
    reach = state.reach + active / jnp.maximum(periods_up, 1) * (cell.snr / (1 + cell.snr) - state.reach)
    level, mean_rate = (
        jnp.where(periods_up < _STARTING_PERIODS, jax.lax.stop_gradient(x), x) for x in (state.level, state.mean_rate)
    )
    return state._replace(level=level, mean_rate=mean_rate, reach=reach, periods_up=periods_up), active


def step(
    state: AdaptiveState,
    cell: Cell,
    priority: Callable[[AdaptiveState], Priority],
    allocate: Callable[[Array, Cell, Array], Allocation],
    learn: Callable[[AdaptiveState, Array, Any], tuple[Array, Array]],
) -> tuple[Allocation, AdaptiveState]:
    """One period. ``learn(state, rate, up)`` gives the next level and the rate that it aimed at."""
    users, (state, active) = len(cell.snr), observe(state, cell)

    def allocate_evenly(weights: Array, feedback: Array) -> Allocation:
        """Limit one period's grant. A near user could get thousands of mean rates at once, and lose all priority."""
        most = credit_periods(users) * (state.mean_rate + TINY)
        if cell.queue_bits is None:
            return trim(grant := allocate(weights, cell, feedback), jnp.minimum(most / (grant.rate + TINY), 1))
        most_bits = jnp.where(
            state.periods_up < _STARTING_PERIODS, jnp.inf, most * cell.bandwidth_hz * cell.moment.period_s
        )
        return allocate(
            weights, dataclasses.replace(cell, queue_bits=jnp.minimum(cell.queue_bits, most_bits)), feedback
        )

    grant, owed = debt.serve(state.debt, credit_periods(users), cell, *priority(state), allocate_evenly)
    recent = jnp.maximum(active / jnp.maximum(state.periods_up, 1), active / _MEAN_PERIODS)
    state = state._replace(mean_rate=state.mean_rate + recent * (total(grant.rate) / users - state.mean_rate))
    level, target = learn(state, grant.rate, active)
    borrowed_bps = (owed - state.debt) * (credit_periods(users) * cell.mean_share_bps)
    return grant, state._replace(
        level=level,
        debt=owed,
        lag=state.lag + (target - grant.rate) * cell.bandwidth_hz - borrowed_bps,
        unclaimed=None if state.unclaimed is None else jnp.maximum(state.unclaimed - target, 0),
    )
