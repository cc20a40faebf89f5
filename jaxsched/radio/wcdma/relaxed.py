"""The allocation with its jumps smoothed out: the exact problem plus an entropy term.

Codes go to users by a softmax of their profits at the price of power, and at that price their demand for power
equals the supply. A last softmax against idling, which is worth 0, smooths the point where a weight turns negative.
A small extra concavity ties each user's power to its codes; without it the power would still jump at low SNR.
All three scale with one temperature, so the answer tends to the exact one, sharing included.

Inside, values and prices are in units of that temperature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxsched.base import fusion
from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log, log1p
from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.base import KEPT_PRICE, RELAXED_FEEDBACK, Smoothing

_MAX_PASSES = 40
_CONCAVITY = 2.0


class _Contenders(NamedTuple):
    """Each user's utility of power per code, x, near x = 1: ``value + scale × ln(1 + bend (x − 1))``."""

    value: Array
    own_price: Array
    inverse_bend: Array
    log_own_price: Array
    log_least: Array
    """ln(1 − bend): below this ratio of own price to price, the user wants no power."""


class _Market(NamedTuple):
    """What users want at one price."""

    codes: Array
    extra: Array
    """Power per code, less 1."""
    response: Array
    """How fast ``extra`` falls with the price."""
    excess: Array
    slope: Array
    busy: Array


def _market(contenders: _Contenders, price: Array) -> _Market:
    inverse = 1 / price
    wanted = (contenders.own_price * inverse - 1) * contenders.inverse_bend
    extra = jnp.where(wanted > -1, wanted, -1)
    log_ratio = jnp.where(wanted > -1, contenders.log_own_price - log(price), contenders.log_least)
    profit = contenders.value + contenders.own_price * contenders.inverse_bend * log_ratio - price * extra
    peak = once(jax.lax.stop_gradient(largest(profit)))
    odds = jnp.exp(profit - peak)
    mass = total(odds)
    codes = odds * (1 / mass)
    excess = once(total(codes * extra))
    response = jnp.where(wanted > -1, contenders.own_price * contenders.inverse_bend * inverse * inverse, 0)
    slope = total(codes * ((extra - excess) ** 2 + response))
    return _Market(codes, extra, response, excess, slope, mass / (mass + jnp.exp(jnp.minimum(-peak, 40))))


class _Search(NamedTuple):
    passes: Array
    price: Array
    proposal: Array
    low: Array
    high: Array


def _clearing_price(contenders: _Contenders) -> tuple[Array, Array]:
    """Newton's method on the convex dual, kept inside a shrinking bracket."""
    eps = jnp.finfo(contenders.value.dtype).eps

    def unfinished(search: _Search) -> Array:
        return (search.passes < _MAX_PASSES) & jnp.any(search.proposal != search.price)

    def improve(search: _Search) -> _Search:
        price = search.proposal
        market = _market(contenders, price)
        low, high = jnp.where(market.excess > 0, price, search.low), jnp.where(market.excess > 0, search.high, price)
        step = market.excess / (market.slope + 1e-30)
        settled = (step * market.excess <= 1e4 * eps) | (high - low <= 8 * eps * price)
        inside = (price + step > low) & (price + step < high) & (jnp.abs(step) < 0.75 * (high - low))
        proposal = jnp.where(settled, price, jnp.where(inside, price + step, (low + high) / 2))
        return _Search(search.passes + 1, price, proposal, low, high)

    odds = jnp.exp(contenders.value - largest(contenders.value))
    guess = total(odds * contenders.own_price) / total(odds)
    start = _Search(
        passes=jnp.int32(0),
        price=0 * guess,
        proposal=guess,
        low=jnp.full_like(guess, _CONCAVITY / 2),
        high=2 * largest(contenders.own_price),
    )
    search = fusion.search(unfinished, improve, start)
    return search.proposal, search.proposal == search.price


def solve(weights: Array, snr: Array, smoothing: Smoothing) -> Allocation:
    """The smoothed optimum."""
    a = jnp.maximum(snr, 1e-9)
    alone = log1p(a)
    losses = RELAXED_FEEDBACK * BITS_PER_NAT * smoothing.width * smoothing.feedback * alone * alone
    w = weights * (1 / (smoothing.temperature(largest(weights * alone), losses) + 1e-15))
    bend = a / (1 + a)
    slope = once(jnp.maximum(w, 0) * bend)
    own = slope + _CONCAVITY
    contenders = _Contenders(
        value=w * alone,
        own_price=own,
        inverse_bend=own / (slope * bend + _CONCAVITY),
        log_own_price=log(own),
        log_least=log((slope * (1 - bend) + 1e-6) / own),
    )
    price, converged = _clearing_price(jax.lax.stop_gradient(contenders))
    price = checkpoint_name(price, KEPT_PRICE)

    # One more Newton step, applied to first order. It hardly moves the value, and its derivative is
    # that of the price by the implicit function theorem.
    market = _market(contenders, price)
    step = market.excess / jax.lax.stop_gradient(market.slope + 1e-30)
    lean, response = jax.lax.stop_gradient((market.extra - market.excess, market.response))
    codes = market.busy * market.codes * jnp.maximum(1 - lean * step, 0)
    power_per_code = jnp.maximum(1 + market.extra - response * step, 0)
    rate = once(BITS_PER_NAT * codes * log1p(snr * power_per_code))
    return Allocation(codes, codes * power_per_code, rate, converged)
