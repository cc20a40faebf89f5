"""What the policies that put a price on energy share: a unit for the price, so that it suits any scheduler."""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import largest
from jaxsched.policies.base import Supply

_MEAN_PERIODS = 200.0
_LEAST_SHARE = 0.05
"""Of the mean harvest, the least that counts as the usual data power."""


def track_unit(unit: Array, supply: Supply) -> Array:
    """The running mean of what one more watt is worth to the best user, at the power that the harvest affords."""
    links, harvest_w = supply.links, supply.affordable_w
    usual_w = jnp.maximum(harvest_w - supply.idle_w, _LEAST_SHARE * harvest_w) * supply.radiated_per_w
    worth = jnp.maximum(largest(supply.weights * links.slope(jnp.minimum(usual_w, links.most_w))), 0)
    newest = jnp.where(unit > 0, jnp.maximum(1 / (supply.moment.periods + 1), 1 / _MEAN_PERIODS), 1)
    return once(unit + jnp.where((links.most_w > 0) & (worth > 0), newest, 0) * (worth - unit))
