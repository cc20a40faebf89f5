"""The exact allocation when the sum of the rates may not pass a cap: one price off every weight."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log1p
from jaxsched.base.users import index, largest, select, total, winner
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.wcdma import exact
from jaxsched.radio.wcdma.bracket import Trial, close_in, weight_of_low, where_tangents_cross
from jaxsched.radio.wcdma.shares import deliver, eligible

_TOLERANCE = 5e-5


def _aim(low: Trial, high: Trial, streak: Array) -> Array:
    """The bound is almost piecewise linear, as one user nearly always takes the whole cell."""
    cross = where_tangents_cross(low, high)
    return jnp.where((cross > -0.01) & (cross < 1.01), cross, 1 - weight_of_low(low, high))


def _strongest(weights: Array, snr: Array) -> Allocation:
    """`exact.solve` where all positive weights are equal: the best of those channels takes the whole cell."""
    usable = jnp.where(weights > 0, snr, 0)
    share = jnp.where((index(snr) == once(winner(usable))) & (weights > 0), 1.0, 0.0)
    return Allocation(share, share, share * (BITS_PER_NAT * log1p(largest(usable))), jnp.ones(snr.shape[1:], bool))


def solve(weights: Array, snr: Array, cap: Array, inner: Callable[[Array, Array], Allocation]) -> Allocation:
    """The optimum with a sum rate of at most ``cap`` bit/s/Hz. ``inner`` solves the rest of the problem."""
    w = jnp.where(eligible(weights, snr), weights, 0)
    top = once(largest(w))
    most = jnp.minimum(cap / BITS_PER_NAT, jnp.full_like(top, 1e3))
    only_top = jnp.where(w == top, w, 0)  # at the top weight's price, the limit from below serves these alone

    def attempt(price: Array) -> Trial:
        return trial_of(price, inner(jnp.where(price < top, w - price, only_top), snr))

    def trial_of(price: Array, grant: Allocation) -> Trial:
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

    free = attempt(0 * top)
    dearest = trial_of(top, _strongest(only_top, snr)) if inner is exact.solve else attempt(top)
    # If the top users alone can fill the cap, the answer is a mix of serving them and serving nobody.
    nobody = dearest._replace(slope=most, excess=-most, codes=0 * w, nats=0 * w)
    low, high = select(dearest.excess > 0, (dearest, nobody), (free, dearest))
    codes, nats, converged = close_in(attempt, low, high, aim=_aim, done=done)
    return deliver(codes, nats, snr, converged)
