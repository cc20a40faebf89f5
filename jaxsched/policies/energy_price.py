"""A policy that spends energy when it gives the most weighted rate."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.logarithm import log
from jaxsched.policies.base import AfterCalls, Policy, Supply
from jaxsched.policies.pricing import at_price, track_unit

_STEEPNESS = 0.2
"""The price goes as the battery's odds of empty to full, to this power."""
_EDGE = 0.01
"""Keeps those odds finite."""
_AIM = 0.5
"""The state of charge that the price's level aims at."""
_PULL = 0.5
"""The allowed draw is the mean harvest times ``1 + _PULL × (fill − _AIM)``."""
_OUTAGE = 5.0
"""A period that is down counts as overspending by this many periods' harvest."""
_FIRST_RATE, _HALVING_PERIODS, _LAST_RATE = 0.02, 300.0, 5e-4
_MOST_OVERSPENT = 20.0
_LEVELS = (-12.0, 4.0)
_HORIZON_PERIODS = 500.0


class _PriceState(NamedTuple):
    unit: Array
    level: Array
    """ln(price / unit) in a half-full battery."""


class EnergyPrice(Policy):
    """Serves the calls that fit, then picks the power that maximises ``Σ w r − price × power``.

    The price rises as the battery drains. Its level adapts: it rises while the cell draws more than the
    harvest affords, or goes down, and falls while it draws less. In the off hours and in sleep it stands still.
    """

    differentiable: ClassVar[bool] = True

    def init(self, users: int, seeds: int) -> _PriceState:
        return _PriceState(unit=jnp.zeros(seeds), level=jnp.zeros(seeds))

    def step(self, state: _PriceState, supply: Supply) -> tuple[AfterCalls, _PriceState]:
        state = _PriceState(track_unit(state.unit, supply), _next_level(state.level, supply))
        scarcity = log((1 + _EDGE - jnp.minimum(supply.fill, 1)) / (supply.fill + _EDGE))
        price = state.unit * jnp.exp(state.level + _STEEPNESS * scarcity)
        return at_price(price, supply), state


def _next_level(level: Array, supply: Supply) -> Array:
    periods, harvest_w = supply.moment.periods, supply.affordable_w
    # Charge above the aim is spent over the run's length so far. So a run that starts at night still sends data.
    surplus_w = supply.available_w * jnp.maximum(1 - _AIM / (supply.fill + 1e-9), 0) / (periods + _HORIZON_PERIODS)
    afforded_w = harvest_w * (1 + _PULL * (supply.fill - _AIM)) + surplus_w
    overspent = (supply.last_drawn_w - afforded_w) / (jnp.maximum(afforded_w, supply.idle_w) + 1e-30)
    error = jnp.minimum(overspent, _MOST_OVERSPENT) + _OUTAGE * (1 - supply.can_be_up)
    rate = jnp.maximum(_FIRST_RATE * _HALVING_PERIODS / (_HALVING_PERIODS + periods), _LAST_RATE)
    return jnp.clip(level + supply.on * supply.was_awake * rate * error, *_LEVELS)
