"""The exact allocation, with a derivative that also sees its jumps.

Its value is exact, so the battery and the multipliers keep their true distribution. Its derivative has two
parts: a served user's gain from a better channel, and the change of who is served. The second is the derivative of
a softmax over the users' weighted rates, their *worths*, and over idling, which is worth 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import rough_log1p
from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.base import KEPT_GRANT, Smoothing
from jaxsched.radio.wcdma import exact

_FEEDBACK = 0.18
"""The least temperature, as a share of the worth lost by being served. Below about 0.15 derivatives blow up."""
_FOLLOWING = 0.4
"""How far the derivative lets the temperature follow the feedback. With 0, slopes against a large step size
come out too flat, and with 1 too steep."""


@jax.custom_jvp
def solve(weights: Array, snr: Array, feedback: Array, width: Array) -> Allocation:
    """The optimum. ``feedback`` is how far a weight falls for each bit/s/Hz served."""
    return exact.solve(weights, snr)


@solve.defjvp
def _slope(primals: tuple, tangents: tuple) -> tuple[Allocation, Allocation]:
    (weights, snr, feedback, width), (d_weights, d_snr, d_feedback, _) = primals, tangents
    grant = Allocation(*(checkpoint_name(x, KEPT_GRANT) for x in exact.solve(weights, snr)))
    alone = once(rough_log1p(snr))
    worth, loss = weights * alone, _FEEDBACK * BITS_PER_NAT * feedback * alone * alone
    peak = jnp.maximum(largest(worth), 0)  # an idle cell is worth 0
    temperature = jnp.maximum(Smoothing(width, feedback, relaxed=False).temperature(peak, loss), 1e-20)
    odds = jnp.exp((worth - peak) / temperature)
    chance = odds * (1 / (total(odds) + jnp.exp(-peak / temperature)))

    following = jnp.where(loss >= temperature, _FOLLOWING / jnp.maximum(feedback, 1e-30), 0)
    d_worth = d_weights * alone + d_snr * (weights / (1 + snr)) - worth * total(following * d_feedback)
    d_worth = once(d_worth)
    # Where there is no power for data, all worths are 0 and nothing is decided.
    d_share = once(jnp.where(alone > 0, chance * (1 / temperature), 0) * (d_worth - total(chance * d_worth)))
    own_gain = grant.power * grant.codes / (grant.codes + snr * grant.power + 1e-30)
    d_rate = once(BITS_PER_NAT * (d_share * alone + own_gain * d_snr))
    unmoved: Any = np.zeros(grant.converged.shape, jax.dtypes.float0)
    return grant, Allocation(d_share, d_share, d_rate, unmoved)
