"""`Allocation`: how one period is shared between the data users, on any radio."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once

BITS_PER_NAT = 1 / math.log(2)
NO_CAPPED_GRADIENT = "An allocation under an instantaneous cap has no sound gradient by autodiff."


class Allocation(NamedTuple):
    """Each user's share of the codes and of the data power, and its rate in bit/s/Hz."""

    codes: Array
    power: Array
    rate: Array
    converged: Array
    """Whether the solver met its tolerance. The allocation is feasible either way."""


def trim(grant: Allocation, share: Array) -> Allocation:
    """``grant`` for only a ``share`` of the period. Codes, power and rate all shrink by it."""
    return Allocation(share * grant.codes, share * grant.power, once(share * grant.rate), grant.converged)


def held_to(grant: Allocation, most: Array) -> Allocation:
    """``grant``, with each user stopped at the rate ``most``."""
    return trim(grant, jnp.where(most >= grant.rate, 1, most / (grant.rate + 1e-15)))
