"""Sharing the subbands. Arrays are ``[user, subband, seed]``, and a rate is that of the whole band at its SINR."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import fusion
from jaxsched.base.fusion import once
from jaxsched.base.users import largest, select, total
from jaxsched.radio.base import RELAXED_FEEDBACK, Smoothing

Choose = Callable[[Array, Array], Array]
"""From the weights, ``[user, seed]``, and the rates, to each user's share of each subband."""
_TINY = 1e-15
_TOLERANCE, _MOST_PRICES = 5e-5, 24
_FOLLOWING = 0.23
"""Fitted to secants of the exact model, on the first three seeds of the survey."""


class Shares(NamedTuple):
    """``[user, seed]``."""

    time: Array
    """The share of the blocks that the calls have left."""
    rate: Array


def band_mean(values: Array) -> Array:
    """The mean over the subbands."""
    return total(values.swapaxes(0, 1)) * (1 / values.shape[1])


def highest(weights: Array, rates: Array) -> Array:
    """Each subband goes to the highest positive weighted rate. Users who tie share it alike."""
    worth = once(jax.lax.stop_gradient(weights[:, None] * rates))
    peak = once(largest(worth))
    wins = jnp.where((worth == peak) & (peak > 0), 1.0, 0.0)
    return wins * once(1 / jnp.maximum(total(wins), 1))


def next_in_turn(weights: Array, rates: Array) -> Array:
    """Each subband goes to the highest weight that can use it."""
    return highest(weights, jnp.where(rates > 0, 1.0, 0.0))


def smoothed(smoothing: Smoothing) -> Choose:
    """`highest`, with a softmax for its derivative, or for its values too."""

    def choose(weights: Array, rates: Array) -> Array:
        feedback = jnp.broadcast_to(smoothing.feedback, weights.shape)[:, None]
        if not smoothing.relaxed:
            return _guided(smoothing.queued, weights, rates, feedback, smoothing.width)
        worth = weights[:, None] * rates
        peak = jnp.maximum(largest(worth), 0)
        losses = RELAXED_FEEDBACK * smoothing.width * feedback * rates * rates
        coldness = 1 / (smoothing.temperature(peak, losses) + _TINY)
        odds = jnp.where((rates > 0) & (weights[:, None] != 0), jnp.exp((worth - peak) * coldness), 0)
        return odds / (total(odds) + jnp.exp(-peak * coldness))

    return choose


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guided(queued: bool, weights: Array, rates: Array, feedback: Array, width: Array) -> Array:
    return highest(weights, rates)


@_guided.defjvp
def _slope(queued: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (weights, rates, feedback, width), (d_weights, d_rates, d_feedback, _) = primals, tangents
    usable = jnp.where(weights[:, None] != 0, rates, 0)  # a user with nothing to send has a weight of 0
    d_shares = Smoothing(width, feedback, relaxed=False, queued=queued).change_of_shares(
        worth=weights[:, None] * rates,
        lost=feedback * usable * usable,
        can_send=usable > 0,
        d_worth=d_weights[:, None] * rates + weights[:, None] * d_rates,
        d_feedback=d_feedback,
        following=_FOLLOWING,
    )
    return highest(weights, rates), d_shares


def unlimited(choose: Choose, weights: Array, rates: Array) -> Shares:
    shares = once(choose(weights, rates))
    return Shares(band_mean(shares), band_mean(shares * rates))


class _Round(NamedTuple):
    sent: Shares
    weights: Array
    """0 for the users who have all that they may get."""
    free: Array
    """``[subband, seed]``: the share of each that is still unused."""


def limited(
    choose: Choose, weights: Array, rates: Array, most: Array, most_sum: Array | None, *, all_rounds: bool
) -> Shares:
    """With no rate above ``most``. A user who wins more uses the same share of each subband, and passes on the rest.

    Each round stops a user or fills the band, so there are no more rounds than users. Reverse mode needs them all.
    """

    def offer(last: _Round) -> _Round:
        won, wanted = once(choose(last.weights, rates) * last.free), most - last.sent.rate
        offered = once(band_mean(won * rates))
        stopped = offered >= wanted
        used = jnp.where(stopped, jnp.maximum(wanted, 0) / jnp.where(stopped, offered + _TINY, 1), 1)
        if most_sum is not None:
            room = jnp.maximum(most_sum - total(last.sent.rate), 0)
            stopped |= (together := total(used * offered)) >= room
            used *= jnp.minimum(room / (together + _TINY), 1)
        used = once(used)
        sent = Shares(last.sent.time + used * band_mean(won), last.sent.rate + used * offered)
        free = last.free - total(used[:, None] * won)
        return _Round(sent, jnp.where(stopped, 0, last.weights), free=jnp.where(free > 1e-6, free, 0))

    def unfinished(last: _Round) -> Array:
        return jnp.any(largest(last.weights[:, None] * rates) * last.free > 0)

    none = jnp.zeros_like(weights)
    first = _Round(Shares(none, none), jnp.where(most > 0, weights, 0), free=jnp.ones_like(rates[0]))
    if all_rounds:
        return jax.lax.scan(lambda last, _: (offer(last), None), first, length=len(weights))[0].sent
    return fusion.search(unfinished, offer, first).sent


class _Bracket(NamedTuple):
    """The answers at two prices of the sum rate."""

    over: Shares
    under: Shares
    done: Array
    passes: Array


def under_sum_cap(solve: Callable[[Array], Shares], weights: Array, cap: Array) -> tuple[Shares, Array]:
    """The best mix of the answers to ``solve(weights − price)`` whose rates add up to ``cap``, and if it was found.

    The dual is piecewise linear. Each pass tries the price at which the two answers so far are worth the same.
    """

    def part_over(bracket: _Bracket) -> Array:
        over, under = total(bracket.over.rate), total(bracket.under.rate)
        return jnp.where(over > cap, (cap - under) / (over - under + _TINY), 1)

    def improve(last: _Bracket) -> _Bracket:
        extra = last.over.rate - last.under.rate
        price = once(jnp.maximum(total(weights * extra) / (total(extra) + _TINY), 0))
        trial = once(solve(weights - price))
        value = total(weights * (last.under.rate + part_over(last) * extra))
        done = last.done | (total((weights - price) * trial.rate) + price * cap <= value * (1 + _TOLERANCE))
        is_over = total(trial.rate) > cap
        over, under = select(~done & is_over, trial, last.over), select(~done & ~is_over, trial, last.under)
        return _Bracket(over, under, done, last.passes + 1)

    free = once(solve(weights))
    first = _Bracket(free, jax.tree.map(jnp.zeros_like, free), done=~(total(free.rate) > cap), passes=jnp.int32(0))
    last = fusion.search(lambda x: (x.passes < _MOST_PRICES) & ~jnp.all(x.done), improve, first)
    part = once(part_over(last))
    return jax.tree.map(lambda over, under: under + part * (over - under), last.over, last.under), last.done
