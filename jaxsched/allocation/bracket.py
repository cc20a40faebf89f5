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


def weight_of_low(low: Trial, high: Trial) -> Array:
    """The share of ``low`` in the mix that has no excess."""
    return jnp.where(low.excess > 0, jnp.clip(high.excess / (high.excess - low.excess - 1e-30), 0, 1), 1)


def close_in(
    attempt: Callable[[Array], Trial], low: Trial, high: Trial, done: Callable[[Trial, Trial], Array], least: float
) -> tuple[Array, Array, Array]:
    """The codes, nats and convergence of the final mix. No trial is nearer than ``least`` to an end."""

    top_price = high.price

    def finished(low: Trial, high: Trial) -> Array:
        return (low.excess <= 0) | (high.price - low.price <= 2 * _margin(high, least)) | done(low, high)

    def narrow(state: tuple) -> tuple:
        trials, low, high, streak, over = state
        # Finished problems try the top price, where an inner loop has nothing to do.
        trial = attempt(once(jnp.where(over, top_price, _next_price(low, high, streak, least))))
        exceeds = trial.excess > 0
        low, high = select(exceeds & ~over, trial, low), select(~exceeds & ~over, trial, high)
        streak = jnp.where(exceeds, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        return trials + 1, low, high, streak, finished(low, high)

    start = (jnp.int32(0), low, high, jnp.zeros_like(low.price), finished(low, high))
    _, low, high, _, over = jax.lax.while_loop(lambda s: (s[0] < MAX_TRIALS) & ~s[4].all(), narrow, start)
    share = once(weight_of_low(low, high))
    codes, nats = (share * a + (1 - share) * b for a, b in ((low.codes, high.codes), (low.nats, high.nats)))
    return codes, nats, over & low.converged & high.converged


def _next_price(low: Trial, high: Trial, streak: Array, least: float) -> Array:
    """Where the tangents cross if the ends straddle a kink, else the secant's root.

    The tangents of a smooth bound cross near the middle. When one end has moved ``streak`` times in a
    row, the secant leans towards the other (the Illinois rule), and in the end the bracket is halved.
    """
    width = high.price - low.price
    cross = (high.bound - low.bound - high.slope * width) / jnp.minimum((low.slope - high.slope) * width, -1e-30)
    kink = (low.slope < 0) & (high.slope > 0) & (jnp.abs(cross - 0.5) > 0.1) & (cross > -0.01) & (cross < 1.01)
    lean = jnp.exp2(streak - jnp.clip(streak, -1, 1))
    secant = lean * low.excess / jnp.maximum(lean * low.excess - high.excess, 1e-30)
    fraction = jnp.where(jnp.abs(streak) > 4, 0.5, jnp.where(kink, cross, secant))
    margin = _margin(high, least)
    return jnp.clip(low.price + fraction * width, low.price + margin, high.price - margin)


def _margin(high: Trial, least: float) -> Array:
    return jnp.maximum(least, jnp.finfo(high.price.dtype).eps * jnp.abs(high.price))
