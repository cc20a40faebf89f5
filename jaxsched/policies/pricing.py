"""What the policies that put a price on energy share: a unit for the price, so that it suits any scheduler."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import largest
from jaxsched.policies.base import AfterCalls, Supply
from jaxsched.radio.allocation import BITS_PER_NAT

_MEAN_PERIODS = 200.0
_LEAST_SHARE = 0.05
"""Of the mean harvest, the least that counts as the usual data power."""


def thrifty_data_w(price: Array | float, supply: Supply) -> Array:
    """The data power that is worth ``price``, when the time awake costs energy too.

    Beyond some price the cell would send so slowly that it loses more sleep than it saves power. That price is the
    most weighted nats that a joule can buy, and Dinkelbach's method finds it: take what a joule buys at some power
    as the price, choose the best power at that price, and repeat. The first of two rounds starts from full power.
    The second uses the lower of ``price`` and the price that was found.
    """
    links = supply.links
    weights = supply.weights
    awake_w = supply.sleep_saves_w * supply.radiated_per_w

    def choose(last: tuple[Array, Array], is_final: Array) -> tuple[tuple[Array, Array], None]:
        data_w, highest_price = last
        nats = largest(weights * links.band(data_w).rate_alone()) / BITS_PER_NAT
        bought = nats / (awake_w + links.traffic_per_w * data_w + 1e-30)
        highest_price = once(jnp.maximum(highest_price, bought))
        capped = jnp.where(awake_w > 0, jnp.minimum(price, highest_price), price)
        data_w = links.best_data_w(weights, once(jnp.where(is_final, capped, highest_price)))
        return (data_w, highest_price), None

    # As a loop, the search for the best power is compiled only once.
    (data_w, _), _ = jax.lax.scan(choose, (links.most_w, jnp.zeros_like(links.most_w)), jnp.array([False, True]))
    return data_w


def at_price(price: Array, supply: Supply) -> AfterCalls:
    """Serve the calls, and spend on data what is worth ``price``."""
    if supply.sleep_saves_w is None:
        return supply.after_calls(supply.links.best_data_w(supply.weights, price))
    return supply.after_calls(thrifty_data_w(price, supply))


def track_unit(unit: Array, supply: Supply) -> Array:
    """The running mean of what one more watt is worth to the best user, at the power that the harvest affords."""
    links, harvest_w = supply.links, supply.affordable_w
    usual_w = jnp.maximum(harvest_w - supply.idle_w, _LEAST_SHARE * harvest_w) * supply.radiated_per_w
    worth = jnp.maximum(largest(supply.weights * links.slope(jnp.minimum(usual_w, links.most_w))), 0)
    newest = jnp.where(unit > 0, jnp.maximum(1 / (supply.moment.periods + 1), 1 / _MEAN_PERIODS), 1)
    return once(unit + jnp.where((links.most_w > 0) & (worth > 0), newest, 0) * (worth - unit))
