"""The exact allocation, by ascent on the one dual variable: the price of power, β.

At price β a user earns ``φ = w (ln z − 1 + 1/z)`` from each code, with ``z = w a / β``, and wants
``w/β − 1/a`` power for it. The dual is ``β + max φ``. At its minimum either one user takes the whole
cell, or the best user who wants more than the mean power ties with the best who wants less, and the
two share it.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import BITS_PER_NAT, Allocation, eligible
from jaxsched.base import users
from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log, log1p, rough_log1p

MAX_PASSES = 64
_FULL_STEPS = 10
_GAP = 200.0
"""The relative duality gap that ends the search, in units of the floats' resolution."""
Tree = TypeVar("Tree")


class _Crowd(NamedTuple):
    """The users, with prices counted in units of the best single user's ``own_price``."""

    weight: Array
    inverse_snr: Array
    inverse_top_price: Array
    """1 / (w a). Above the price w a, a user wants no power."""
    log_inverse_top_price: Array
    own_price: Array
    """w a / (1 + a): the price at which a user wants just the mean power."""


def _profits(crowd: _Crowd, price: Array) -> Array:
    """φ for every user."""
    t = jnp.maximum(1 - price * crowd.inverse_top_price, 0)  # 1 − 1/z
    # Near z = 1, ln z − t cancels to nothing, so its series takes over.
    series = t * t * (1 / 2 + t * (1 / 3 + t * (1 / 4 + t * (1 / 5 + t * (1 / 6 + t * (1 / 7))))))
    near = t < jnp.finfo(t.dtype).eps ** (1 / 8)
    return once(crowd.weight * jnp.where(near, series, -crowd.log_inverse_top_price - log(price) - t))


def _leaders(crowd: _Crowd, price: Array, profit: Array, values: Tree) -> tuple[Tree, Tree]:
    """``values`` of the best user who wants at least the mean power, and of the best who wants at most."""
    high = users.best(jnp.where(crowd.own_price >= price, profit, -1), values)
    low = users.best(jnp.where(crowd.own_price <= price, profit, -1), values)
    return high, low


def _improve(crowd: _Crowd, price: Array, profit: Array, damping: Array | float, gap: float = _GAP) -> Array:
    """A Newton step towards the leaders' tie, or no step once the duality gap has closed."""
    spend = crowd.weight - price * crowd.inverse_snr
    high, low = _leaders(crowd, price, profit, (profit, spend, crowd.own_price))
    (high_profit, high_spend, ceiling), (low_profit, low_spend, floor) = high, low
    above = jnp.where(ceiling > price, jnp.maximum(high_spend - price, 0), 0)
    below = jnp.where(floor < price, jnp.clip(price - low_spend, 0, price), 0)
    lead, slope, eps = high_profit - low_profit, above + below, jnp.finfo(price.dtype).eps
    closed = jnp.maximum(lead * above, -lead * below) <= gap * eps * (price + low_profit) * slope
    moved = jnp.clip(price + damping * price * lead / (slope + 1e-30), floor, ceiling)
    return jnp.where(closed | (jnp.abs(lead) <= 2 * eps * slope), price, moved)


def _search(crowd: _Crowd) -> tuple[Array, Array, Array]:
    """The optimal price, the profits at it, and whether it settled. A batch shares one loop."""

    def unfinished(state: tuple) -> Array:
        passes, price, _, proposal = state
        return (passes < MAX_PASSES) & jnp.any(proposal != price)

    def ascend(state: tuple) -> tuple:
        passes, _, _, price = state
        profit = _profits(crowd, price)
        damping = jnp.where(passes < _FULL_STEPS, 1.0, 0.5)  # halving breaks any cycle between pairs
        return passes + 1, price, profit, _improve(crowd, price, profit, damping)

    first = ascend((jnp.int32(0), None, None, jnp.ones_like(crowd.weight[0])))
    _, price, profit, proposal = jax.lax.while_loop(unfinished, ascend, first)
    return price, profit, proposal == price


@jax.custom_jvp
def _tie(price: Array, high: tuple[Array, Array], low: tuple[Array, Array]) -> Array:
    """``price``, as the function of two users' (w, 1/a) that ``φ_high = φ_low`` defines."""
    return price


@_tie.defjvp
def _implicit_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    price, power, change = _tie(*primals), [], []
    for (weight, inverse_snr), (d_weight, d_inverse_snr) in zip(primals[1:], tangents[1:], strict=True):
        power.append(jnp.maximum(weight / price - inverse_snr, 0))
        snr = power[-1] / inverse_snr
        change.append(log1p(snr) * d_weight - price * snr * d_inverse_snr)
    return price, (change[0] - change[1]) / jnp.maximum(power[0] - power[1], 1e-12)


def solve(weights: Array, snr: Array) -> Allocation:
    """The optimum without caps. Derivatives follow from the optimality conditions, not from the loop."""
    w = once(jnp.where(eligible(weights, snr), weights, 0))
    a = jnp.maximum(snr, 1e-18)
    inverse_snr = 1 / a
    own = w / (1 + inverse_snr)
    unit = jax.lax.stop_gradient(users.best(once(w * rough_log1p(a)), own))
    scale = 1 / jnp.where(unit > 0, unit, 1)
    w, own = w * scale, once(jnp.where(own == unit, 1, own * scale))
    inverse_top = inverse_snr / jnp.maximum(w, 1e-18)
    crowd = jax.lax.stop_gradient(_Crowd(w, inverse_snr, inverse_top, log(inverse_top), own))
    price, profit, converged = _search(crowd)

    index = users.index(w)
    (i, high_own, high), (j, low_own, low) = _leaders(crowd, price, profit, (index, own, (w, inverse_snr)))
    price = _improve(crowd, price, profit, 1.0, gap=0.0)  # the value is already right; this sharpens the shares
    tie = _tie(price, high, low)
    more = once(jnp.where(high_own > price, jnp.maximum(high[0] / tie - high[1], 1), 1))
    less = once(jnp.where(low_own < price, jnp.clip(low[0] / tie - low[1], 0, 1), 1))
    per_span = 1 / jnp.where(more > 1, more - less, 1)
    share, rest = jnp.where(more > 1, (1 - less) * per_span, 1), (more - 1) * per_span
    i, j = (once(jnp.where(unit > 0, k, -1).astype(w.dtype)) for k in (i, j))

    def spread(first: Array, second: Array) -> Array:
        return jnp.where(index == i, first, 0) + jnp.where((index == j) & (less > 0), second, 0)

    rates = once((share * log1p(more / high[1]), rest * log1p(less / low[1])))
    return Allocation(
        spread(share, rest), spread(share * more, rest * less), once(BITS_PER_NAT * spread(*rates)), converged
    )
