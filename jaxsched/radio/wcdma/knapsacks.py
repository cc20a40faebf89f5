"""Spending one budget under a backhaul cap, when each user has a fixed cost for each nat. Both are linear programs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import ahead, best, index, largest, pick, winner

_UNROLLED_USERS = 12


class Offer(NamedTuple):
    """``[user, seed]``."""

    weight: Array
    efficiency: Array
    """The nats that one code carries."""
    cost: Array
    """Of one code."""
    most: Array
    """The cap, in nats."""


class Purchase(NamedTuple):
    codes: Array
    nats: Array
    marginal: Array
    """``[seed]``: the weighted nats that one more unit of the budget would buy."""


Knapsack = Callable[[Offer, Array], Purchase]


def capping_each(offer: Offer, budget: Array) -> Purchase:
    """Fill the users' caps, in the order of their worth for their cost."""
    per_cost, wanted = 1 / offer.cost, offer.most / offer.efficiency
    worth = once(offer.weight * offer.efficiency * per_cost)
    codes = once(jnp.clip((budget - ahead(-worth, wanted * offer.cost)) * per_cost, 0, wanted))
    nats = jnp.minimum(codes * offer.efficiency, offer.most)
    return Purchase(codes, nats, marginal=largest(jnp.where(codes < wanted, worth, 0)))


class _Buyer(NamedTuple):
    weight: Array
    alone: Array
    """The nats that the whole budget would buy it."""


def _room(first: _Buyer, second: _Buyer, cap: Array) -> Array:
    """The nats that ``second`` can take over from ``first``, who alone fills the cap, before the budget runs out."""
    spare = first.alone - cap
    return jnp.where((spare > 0) & (second.alone <= cap), second.alone * spare / (first.alone - second.alone), 0)


def _gain(first: _Buyer, second: _Buyer, cap: Array) -> Array:
    return (second.weight - first.weight) * _room(first, second, cap)


def capping_the_sum(offer: Offer, budget: Array) -> Purchase:
    """Two limits leave at most two buyers: a cheap one who fills the cap, and a dearer one with a higher weight."""
    cap = largest(offer.most)
    everyone = _Buyer(offer.weight, alone=once(jnp.where(offer.most > 0, budget * offer.efficiency / offer.cost, 0)))

    def try_partner(most_gain: Array, partner: _Buyer) -> tuple[Array, None]:
        return jnp.maximum(most_gain, _gain(everyone, partner, cap)), None

    users = len(offer.weight)
    gain = jax.lax.scan(try_partner, 0 * offer.weight, everyone, unroll=users if users <= _UNROLLED_USERS else 1)[0]
    value = once(offer.weight * jnp.minimum(everyone.alone, cap) + gain)
    leader = once(winner(jnp.where(value == once(largest(value)), everyone.alone, -1)))  # a tie goes to the cheapest
    first = once(pick(leader, everyone))

    gain, number = once(_gain(first, everyone, cap)), index(value).astype(value.dtype)
    gained, partner, second = once(best(gain, (gain, number, everyone)))
    passed_on = once(jnp.where(gained > 0, _room(first, second, cap), 0))
    kept = jnp.minimum(first.alone, cap) - passed_on
    nats = once(jnp.where(number == leader, kept, jnp.where(number == partner, passed_on, 0)))
    # A larger budget gives the leader more until it fills the cap, and the partner more from then on.
    whole_budget = jnp.where(first.alone > cap, gained * first.alone / (first.alone - cap), first.weight * first.alone)
    return Purchase(nats / offer.efficiency, nats, marginal=whole_budget / budget)
