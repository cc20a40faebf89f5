"""The exact allocation, with a derivative that also sees its jumps.

Its value is exact, so the battery and the multipliers keep their true distribution. Its derivative has two
parts: a served user's gain from a better channel, and the change of who is served. The second is the derivative of
a softmax over the users' weighted rates, their *worths*, and over idling, which is worth 0.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import rough_log1p
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.base import KEPT_GRANT, Smoothing
from jaxsched.radio.wcdma import exact

_FOLLOWING = 0.4
"""Fitted to secants of the exact model, on the first three seeds of the survey."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(queued: bool, weights: Array, snr: Array, feedback: Array, width: Array) -> Allocation:
    """The optimum. ``feedback`` is how far a weight falls for each bit/s/Hz served."""
    return exact.solve(weights, snr)


@solve.defjvp
def _slope(queued: bool, primals: tuple, tangents: tuple) -> tuple[Allocation, Allocation]:
    (weights, snr, feedback, width), (d_weights, d_snr, d_feedback, _) = primals, tangents
    grant = Allocation(*(checkpoint_name(x, KEPT_GRANT) for x in exact.solve(weights, snr)))
    alone = once(rough_log1p(snr))
    d_share = Smoothing(width, feedback, relaxed=False, queued=queued).change_of_shares(
        worth=weights * alone,
        lost=BITS_PER_NAT * feedback * alone * alone,
        can_send=alone > 0,  # where there is no power for data, all worths are 0 and nothing is decided
        d_worth=d_weights * alone + d_snr * (weights / (1 + snr)),
        d_feedback=d_feedback,
        following=_FOLLOWING,
    )
    own_gain = grant.power * grant.codes / (grant.codes + snr * grant.power + 1e-30)
    d_rate = once(BITS_PER_NAT * (d_share * alone + own_gain * d_snr))
    unmoved: Any = np.zeros(grant.converged.shape, jax.dtypes.float0)
    return grant, Allocation(d_share, d_share, d_rate, unmoved)
