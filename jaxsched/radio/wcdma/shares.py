"""What the solvers have in common."""

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log1p
from jaxsched.base.users import total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation


def eligible(weights: Array, snr: Array) -> Array:
    """Who is worth serving: a positive weight and a channel that is not zero to working precision."""
    return (snr > 1e-18) & (weights * snr > 1e-30)


def deliver(codes: Array, nats: Array, snr: Array, converged: Array) -> Allocation:
    """The feasible allocation that sends ``nats`` on ``codes`` with the least power, or as much as fits."""
    used = (codes > 0) & (nats > 0)
    codes = jnp.where(used, codes, 0)
    codes = once(codes / jnp.maximum(total(codes), 1e-30))
    snr, spread = jnp.where(used, snr, 1), jnp.where(used, codes, 1)
    power = codes * jnp.expm1(jnp.minimum(nats / spread, 60)) / snr
    power = power / jnp.maximum(total(power), 1)
    rate = jnp.minimum(codes * log1p(snr * power / spread), nats)
    return Allocation(codes, power, once(BITS_PER_NAT * rate), converged)
