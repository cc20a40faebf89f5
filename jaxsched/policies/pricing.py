"""What the policies that put a price on energy share: a unit for the price, so that it suits any scheduler."""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import largest
from jaxsched.policies.base import AfterCalls, Supply
from jaxsched.radio.allocation import BITS_PER_NAT

_MEAN_PERIODS = 200.0
_LEAST_SHARE = 0.05
"""Of the mean harvest, the least that counts as the usual data power."""


def highest_price(supply: Supply) -> Array:
    """The most weighted nats that a joule can buy, when the time awake costs energy too.

    At a higher price the cell would send so slowly that it loses more sleep than it saves power. This is one step
    of Dinkelbach's method. It is infinite where sleep saves nothing.
    """
    links, awake_w = supply.links, supply.sleep_saves_w * supply.radiated_per_w

    def bought(data_w: Array) -> Array:
        nats = largest(supply.weights * links.band(data_w).rate_alone()) / BITS_PER_NAT
        return nats / (awake_w + links.traffic_per_w * data_w + 1e-30)

    first = once(bought(links.most_w))
    return once(jnp.where(awake_w > 0, jnp.maximum(first, bought(links.best_data_w(supply.weights, first))), jnp.inf))


def at_price(price: Array, supply: Supply) -> AfterCalls:
    """Serve the calls, and spend on data what is worth ``price``."""
    price = price if supply.sleep_saves_w is None else jnp.minimum(price, highest_price(supply))
    return supply.after_calls(supply.links.best_data_w(supply.weights, price))


def track_unit(unit: Array, supply: Supply) -> Array:
    """The running mean of what one more watt is worth to the best user, at the power that the harvest affords."""
    links, harvest_w = supply.links, supply.affordable_w
    usual_w = jnp.maximum(harvest_w - supply.idle_w, _LEAST_SHARE * harvest_w) * supply.radiated_per_w
    worth = jnp.maximum(largest(supply.weights * links.slope(jnp.minimum(usual_w, links.most_w))), 0)
    newest = jnp.where(unit > 0, jnp.maximum(1 / (supply.moment.periods + 1), 1 / _MEAN_PERIODS), 1)
    return once(unit + jnp.where((links.most_w > 0) & (worth > 0), newest, 0) * (worth - unit))
