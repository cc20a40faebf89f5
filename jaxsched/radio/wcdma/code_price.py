"""The exact allocation under one backhaul cap, which is on each user's rate or on their sum.

Price the codes at ρ units of power, and merge the two limits into one budget, ``ρ Σn + Σp ≤ ρ + 1``.
Each user then has one cheapest spectral efficiency, and so a fixed cost for each nat, and the problem
is a `Knapsack`. The ρ at which that uses exactly all codes solves the real problem. Where
every cap can be reached, the same ρ reaches them with the least power.
"""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log, log1p, rough_log1p
from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.wcdma.bracket import Trial, close_in, weight_of_low, where_tangents_cross
from jaxsched.radio.wcdma.knapsacks import Knapsack, Offer
from jaxsched.radio.wcdma.shares import deliver, eligible

_TOLERANCE = 3e-5
_NARROW, _OFF_CENTRE = 0.3, 0.03
"""In a bracket this narrow in ln ρ, tangents that cross this far from its middle show a kink."""


def cheapest_efficiency(root: Array) -> Array:
    """The y, in nats for each code, that solves ``(y − 1) e^y + 1 = ρ a``, from the ``root`` of 2 ρ a.

    This rational fit is within 2e-4 for y up to 45. As y minimises a cost, the error in the cost is
    the square of that.
    """
    x = once(rough_log1p(root))
    return x * (1 + x * (0.73925121 + 0.16869317 * x)) / (1 + x * (0.57281912 + 0.08527154 * x))


def _aim(low: Trial, high: Trial, streak: Array) -> Array:
    """The root of a secant through ln(codes used), which is almost straight in ln ρ. Or else a kink.

    When one end has moved ``streak`` times in a row, the secant leans towards the other (the Illinois rule).
    """
    above = jnp.exp2(streak - jnp.clip(streak, -1, 1)) * log1p(jnp.maximum(low.excess, 0))
    secant = above / jnp.maximum(above - log1p(jnp.maximum(high.excess, -0.999)), 1e-30)
    cross = where_tangents_cross(low, high)
    off_centre = jnp.abs(cross - 0.5)
    kink = (high.price - low.price < _NARROW) & (low.slope < 0) & (high.slope > 0)
    return jnp.where(kink & (off_centre > _OFF_CENTRE) & (off_centre < 0.51), cross, secant)


def solve(weights: Array, snr: Array, cap: Array, knapsack: Knapsack) -> Allocation:
    """The optimum under a ``cap`` in bit/s/Hz. The ``knapsack`` says which kind it is."""
    active = eligible(weights, snr) & (cap > 1e-12)
    w, a = jnp.where(active, weights, 0), jnp.where(active, snr, 1)
    alone, inverse_snr, root_snr = log1p(a), 1 / a, jnp.sqrt(2 * a)
    most = once(jnp.where(active, jnp.minimum(cap / BITS_PER_NAT, 2 * alone), 0))

    def attempt(log_price: Array) -> Trial:
        root_price = jnp.exp(log_price / 2)
        price, y = root_price * root_price, cheapest_efficiency(root_price * root_snr)
        snr_needed = jnp.where(y < 0.03, y * (1 + y * (1 / 2 + y / 6)), jnp.exp(y) - 1)  # expm1, but cheaper
        offer = Offer(w, efficiency=y, cost=once(price + snr_needed * inverse_snr), most=most)
        codes, nats, marginal = knapsack(offer, price + 1)
        used = once(total(codes))
        trial = Trial(
            log_price,
            bound=total(w * nats),
            slope=marginal * price * (1 - used),
            excess=used - 1,
            codes=codes,
            nats=nats,
            converged=jnp.ones_like(used, bool),
        )
        return once(trial)

    def done(low: Trial, high: Trial) -> Array:
        # The mix overdraws the power by its surplus of codes times the spread of ρ. Where ρ > 1, the
        # rate is ρ times less sensitive to that.
        spread = jnp.expm1(high.price - low.price) * jnp.exp(jnp.minimum(low.price, 0))
        return weight_of_low(low, high) * low.excess * spread <= _TOLERANCE

    # (y − 1) e^y + 1 lies between y²/2 and min(y, y²/2) e^y, which brackets every user's own price.
    slowest = jnp.minimum(most, alone)
    cheap = -largest(jnp.where(active, -0.45 * slowest**2 / a, -1.0))
    dear = largest(jnp.where(active, 1.1 * jnp.minimum(alone, alone**2 / 2) * (1 + 1 / a), cheap))
    low, high = attempt(log(jnp.maximum(cheap, 1e-30))), attempt(log(dear))
    codes, nats, converged = close_in(attempt, low, high, aim=_aim, done=done, least=_TOLERANCE)
    return deliver(codes, nats, a, converged)
