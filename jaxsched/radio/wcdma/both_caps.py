"""The exact allocation under a cap on each rate and a cap on their sum. The second takes one price off every weight."""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import largest, select, total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.wcdma import code_price
from jaxsched.radio.wcdma.bracket import Trial, close_in, weight_of_low, where_tangents_cross
from jaxsched.radio.wcdma.knapsacks import capping_each
from jaxsched.radio.wcdma.shares import deliver, eligible

_TOLERANCE = 5e-5


def _aim(low: Trial, high: Trial, streak: Array) -> Array:
    """The bound is almost piecewise linear in the price."""
    cross = where_tangents_cross(low, high)
    return jnp.where((cross > -0.01) & (cross < 1.01), cross, 1 - weight_of_low(low, high))


def solve(weights: Array, snr: Array, user_cap: Array, sum_cap: Array) -> Allocation:
    """The optimum, with the least power. The caps are in bit/s/Hz."""
    w = jnp.where(eligible(weights, snr), weights, 0)
    top = once(largest(w))
    most = jnp.minimum(sum_cap / BITS_PER_NAT, jnp.full_like(top, 1e3))
    only_top = jnp.where(w == top, w, 0)  # at the top weight's price, the limit from below serves these alone

    def attempt(price: Array) -> Trial:
        grant = code_price.solve(jnp.where(price < top, w - price, only_top), snr, user_cap, capping_each)
        nats = grant.rate * (1 / BITS_PER_NAT)
        excess = total(nats) - most
        bound = total((w - price) * nats) + price * most
        trial = Trial(
            price, bound, slope=-excess, excess=excess, codes=grant.codes, nats=nats, converged=grant.converged
        )
        return once(trial)

    def done(low: Trial, high: Trial) -> Array:
        share = weight_of_low(low, high)
        value = total(w * (share * low.nats + (1 - share) * high.nats))
        return jnp.minimum(low.bound, high.bound) <= value * (1 + _TOLERANCE)

    free, dearest = attempt(0 * top), attempt(top)
    # If the top users alone can fill the cap, the answer is a mix of serving them and serving nobody.
    nobody = dearest._replace(slope=most, excess=-most, codes=0 * w, nats=0 * w)
    low, high = select(dearest.excess > 0, (dearest, nobody), (free, dearest))
    codes, nats, converged = close_in(attempt, low, high, aim=_aim, done=done)
    thrifty = code_price.solve(weights, snr, deliver(codes, nats, snr, converged).rate, capping_each)
    return thrifty._replace(converged=thrifty.converged & converged)
