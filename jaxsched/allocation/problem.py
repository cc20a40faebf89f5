"""The answer to one period's problem, and what its solvers share.

With weights w and whole-cell SNRs a, the problem is to choose code shares n and power shares p, each
summing to at most 1, that maximise ``Σ w n log2(1 + a p / n)``. Arrays are ``[user, ...]``.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log1p
from jaxsched.base.users import total

BITS_PER_NAT = 1 / math.log(2)


class Allocation(NamedTuple):
    """Each user's share of the codes and of the data power, and its rate in bit/s/Hz."""

    codes: Array
    power: Array
    rate: Array
    converged: Array
    """Whether the solver met its tolerance. The allocation is feasible either way."""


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


def trim(grant: Allocation, share: Array) -> Allocation:
    """``grant`` for only a ``share`` of the period. Codes, power and rate all shrink by it."""
    return Allocation(share * grant.codes, share * grant.power, once(share * grant.rate), grant.converged)
