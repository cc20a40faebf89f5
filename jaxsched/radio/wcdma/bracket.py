"""The search for the price of one constraint, shared by both backhaul caps.

Each trial price gives the optimum of a relaxed problem, which either exceeds the constraint or leaves
slack. Trials close in from both sides, and a mix of the two ends meets the constraint exactly. Mixing
is what makes the answer right at a kink, where no single trial does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import select

MAX_TRIALS = 60
_LONGEST_STREAK = 4


class Trial(NamedTuple):
    """The relaxed optimum at one price."""

    price: Array
    bound: Array
    """The dual value: no feasible allocation is worth more."""
    slope: Array
    """Of the bound, against the price."""
    excess: Array
    """How far the constraint is exceeded. It falls as the price rises."""
    codes: Array
    nats: Array
    converged: Array


class _Search(NamedTuple):
    trials: Array
    low: Trial
    high: Trial
    streak: Array
    """How often in a row the low end has moved, or, if negative, the high end."""
    done: Array


def weight_of_low(low: Trial, high: Trial) -> Array:
    """The share of ``low`` in the mix that has no excess."""
    return jnp.where(low.excess > 0, jnp.clip(high.excess / (high.excess - low.excess - 1e-30), 0, 1), 1)


def close_in(
    attempt: Callable[[Array], Trial],
    low: Trial,
    high: Trial,
    *,
    aim: Callable[[Trial, Trial, Array], Array],
    done: Callable[[Trial, Trial], Array],
    least: float = 0.0,
) -> tuple[Array, Array, Array]:
    """The codes, nats and convergence of the final mix. No trial is nearer than ``least`` to an end.

    ``aim(low, high, streak)`` gives the place of the next trial, as a share of the way from the low end.
    """
    top_price = high.price

    def finished(low: Trial, high: Trial) -> Array:
        return (low.excess <= 0) | (high.price - low.price <= 2 * _margin(high, least)) | done(low, high)

    def narrow(search: _Search) -> _Search:
        # Problems that are done try the highest price, at which an inner search ends at once.
        price = _next_price(search, aim(search.low, search.high, search.streak), least)
        trial = attempt(once(jnp.where(search.done, top_price, price)))
        exceeds = trial.excess > 0
        low = select(exceeds & ~search.done, trial, search.low)
        high = select(~exceeds & ~search.done, trial, search.high)
        streak = jnp.where(exceeds, jnp.maximum(search.streak, 0) + 1, jnp.minimum(search.streak, 0) - 1)
        return _Search(search.trials + 1, low, high, streak, done=finished(low, high))

    start = _Search(jnp.int32(0), low, high, streak=jnp.zeros_like(low.price), done=finished(low, high))
    search = jax.lax.while_loop(lambda search: (search.trials < MAX_TRIALS) & ~search.done.all(), narrow, start)
    low, high = search.low, search.high
    share = once(weight_of_low(low, high))
    codes, nats = (share * a + (1 - share) * b for a, b in ((low.codes, high.codes), (low.nats, high.nats)))
    return codes, nats, search.done & low.converged & high.converged


def where_tangents_cross(low: Trial, high: Trial) -> Array:
    """As a share of the way from the low end. It is the place of a lone kink, and about 1/2 on a smooth bound."""
    width = high.price - low.price
    return (high.bound - low.bound - high.slope * width) / jnp.minimum((low.slope - high.slope) * width, -1e-30)


def _next_price(search: _Search, fraction: Array, least: float) -> Array:
    """The bracket is halved if one end has moved too often in a row."""
    low, high = search.low, search.high
    fraction, width = jnp.where(jnp.abs(search.streak) > _LONGEST_STREAK, 0.5, fraction), high.price - low.price
    margin = _margin(high, least)
    return jnp.clip(low.price + fraction * width, low.price + margin, high.price - margin)


def _margin(high: Trial, least: float) -> Array:
    return jnp.maximum(least, jnp.finfo(high.price.dtype).eps * jnp.abs(high.price))
