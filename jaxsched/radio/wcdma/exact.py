"""The exact allocation, by ascent on the one dual variable: the price of power, β.

At price β a user earns ``φ = w (ln z − 1 + 1/z)`` from each code, with ``z = w a / β``, and wants
``w/β − 1/a`` power for it. The dual is ``β + max φ``. At its minimum either one user takes the whole
cell, or the best user who wants more than the mean power ties with the best who wants less, and the
two share it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import fusion, users
from jaxsched.base.fusion import once, rewritten
from jaxsched.base.logarithm import log, log1p, rough_log1p
from jaxsched.base.settings import model_settings
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.wcdma.shares import eligible

MAX_PASSES = 64
_FULL_STEPS = 10
_GAP = 200.0
"""The relative duality gap that ends the search, in units of the floats' resolution."""


class _Contenders(NamedTuple):
    """The users, with prices counted in units of the best single user's ``own_price``."""

    weight: Array
    inverse_snr: Array
    inverse_top_price: Array
    """1 / (w a). Above the price w a, a user wants no power."""
    log_inverse_top_price: Array
    own_price: Array
    """w a / (1 + a): the price at which a user wants just the mean power."""


def _profits(contenders: _Contenders, price: Array) -> Array:
    """φ for every user."""
    t = jnp.maximum(1 - price * contenders.inverse_top_price, 0)  # 1 − 1/z
    # Near z = 1, ln z − t cancels to nothing, so its series takes over.
    series = t * t * (1 / 2 + t * (1 / 3 + t * (1 / 4 + t * (1 / 5 + t * (1 / 6 + t * (1 / 7))))))
    near = t < jnp.finfo(t.dtype).eps ** (1 / 8)
    return contenders.weight * jnp.where(near, series, -contenders.log_inverse_top_price - once(log(price)) - t)


def _sides(contenders: _Contenders, price: Array, profit: Array) -> tuple[Array, Array]:
    """The profits of the users who want at least the mean power, and of those who want at most. Others have −1."""
    profit = rewritten(profit)
    return jnp.where(contenders.own_price >= price, profit, -1), jnp.where(contenders.own_price <= price, profit, -1)


class _Leader(NamedTuple):
    profit: Array
    weight: Array
    inverse_snr: Array
    own_price: Array


def _improve(contenders: _Contenders, price: Array, profit: Array, damping: Array | float) -> Array:
    """A step towards the price at which the best user of each side earns the same. Negated once it has converged."""
    everyone = _Leader(profit, contenders.weight, contenders.inverse_snr, contenders.own_price)
    high, low = (users.best(side, everyone) for side in _sides(contenders, price, profit))
    # What the power that each leader wants costs, above and below the mean power.
    above = jnp.where(high.own_price > price, jnp.maximum(high.weight - price * high.inverse_snr - price, 0), 0)
    below = jnp.where(low.own_price < price, jnp.clip(price - low.weight + price * low.inverse_snr, 0, price), 0)
    lead, slope, eps = high.profit - low.profit, above + below, jnp.finfo(price.dtype).eps
    closed = jnp.maximum(lead * above, -lead * below) <= _GAP * eps * (price + low.profit) * slope
    rise = _rise_to_tie(lead, slope, bend=high.weight - jnp.where(below < price, low.weight, 0))
    moved = jnp.clip(price + damping * price * rise, low.own_price, high.own_price)
    return jnp.where(closed | (jnp.abs(lead) <= 2 * eps * slope) | (moved == price), -moved, moved)


def _rise_to_tie(lead: Array, slope: Array, bend: Array) -> Array:
    """The root of ``lead − slope x + bend (x − ln(1 + x))``: the lead once the price has risen by the share x.

    With Padé's ``x − ln(1 + x) ≈ 3x² / (6 + 4x)``, which is right to the third order, that is a quadratic.
    """
    linear = 3 * slope - 2 * lead
    root = jnp.sqrt(jnp.maximum(linear * linear + 6 * lead * (4 * slope - 3 * bend), 0))
    return 6 * lead / (jnp.maximum(linear + root, 0) + 1e-30)


class _Search(NamedTuple):
    passes: Array
    price: Array
    profit: Array
    proposal: Array
    """The next price, negated where the search has converged. A separate flag would cost another kernel."""


def _search(contenders: _Contenders) -> _Search:
    """The search for the optimal price. A batch shares one loop."""

    def ascend(passes: Array, price: Array) -> _Search:
        profit = _profits(contenders, price)
        damping = jnp.where(passes < _FULL_STEPS, 1.0, 0.5)  # halving breaks any cycle between pairs
        return _Search(passes + 1, price, profit, _improve(contenders, price, profit, damping))

    return fusion.search(
        lambda search: (search.passes < MAX_PASSES) & jnp.any(search.proposal > 0),
        lambda search: ascend(search.passes, jnp.where(search.proposal > 0, search.proposal, rewritten(search.price))),
        ascend(jnp.int32(0), jnp.ones_like(contenders.weight[0])),
    )


class _Sharer(NamedTuple):
    weight: Array
    inverse_snr: Array

    def power_per_code(self, price: Array) -> Array:
        """Over the mean power."""
        return jnp.maximum(self.weight / price - self.inverse_snr, 0)


@jax.custom_jvp
def _tie(price: Array, high: _Sharer, low: _Sharer) -> Array:
    """``price``, as the function of two users that ``φ_high = φ_low`` defines."""
    return price


@_tie.defjvp
@model_settings
def _implicit_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    price, (_, high, low), (_, d_high, d_low) = _tie(*primals), primals, tangents

    def profit_change(user: _Sharer, change: _Sharer) -> Array:
        snr = user.power_per_code(price) / user.inverse_snr
        return log1p(snr) * change.weight - price * snr * change.inverse_snr

    span = jnp.maximum(high.power_per_code(price) - low.power_per_code(price), 1e-12)
    return price, (profit_change(high, d_high) - profit_change(low, d_low)) / span


def solve(weights: Array, snr: Array) -> Allocation:
    """The optimum without caps. Derivatives follow from the optimality conditions, not from the loop."""
    contenders, anyone = _eligible_users(weights, snr)
    search = _search(jax.lax.stop_gradient(contenders))
    sides = _sides(contenders, search.price, search.profit)
    first, second = (once(jnp.where(anyone, users.winner(side), -1)) for side in sides)
    price = jnp.abs(search.proposal)  # the objective has converged, but one more step makes the shares accurate
    return _share(contenders, first, second, price, converged=~(search.proposal > 0))


def _eligible_users(weights: Array, snr: Array) -> tuple[_Contenders, Array]:
    """The users, and whether any is worth serving."""
    weight, snr = jnp.where(eligible(weights, snr), weights, 0), jnp.maximum(snr, 1e-18)
    inverse_snr = 1 / snr
    own_price = weight / (1 + inverse_snr)
    unit = once(jax.lax.stop_gradient(users.best(weight * rough_log1p(snr), own_price)))
    scale = 1 / jnp.where(unit > 0, unit, 1)
    inverse_top_price = inverse_snr / jnp.maximum(weight * scale, 1e-18)
    contenders = _Contenders(
        weight=weight * scale,
        inverse_snr=inverse_snr,
        inverse_top_price=inverse_top_price,
        log_inverse_top_price=once(log(inverse_top_price)),
        own_price=jnp.where(own_price == unit, 1, own_price * scale),
    )
    return contenders, unit > 0


def _share(contenders: _Contenders, first: Array, second: Array, price: Array, converged: Array) -> Allocation:
    """The cell, shared between the users numbered ``first``, who wants more than the mean power, and ``second``."""
    high, low = (users.pick(user, _Sharer(contenders.weight, contenders.inverse_snr)) for user in (first, second))
    tie = _tie(price, high, low)
    more = once(jnp.where(users.pick(first, contenders.own_price) > price, jnp.maximum(high.power_per_code(tie), 1), 1))
    less = once(jnp.where(users.pick(second, contenders.own_price) < price, jnp.minimum(low.power_per_code(tie), 1), 1))
    per_span = 1 / jnp.where(more > 1, more - less, 1)
    share, rest = jnp.where(more > 1, (1 - less) * per_span, 1), (more - 1) * per_span
    number = users.index(contenders.weight).astype(price.dtype)

    def spread(to_first: Array, to_second: Array) -> Array:
        return jnp.where(number == first, to_first, 0) + jnp.where((number == second) & (less > 0), to_second, 0)

    nats = once((share * log1p(more / high.inverse_snr), rest * log1p(less / low.inverse_snr)))
    return Allocation(
        codes=spread(share, rest),
        power=spread(share * more, rest * less),
        rate=once(BITS_PER_NAT * spread(*nats)),
        converged=converged,
    )
