"""Sharing a period between users who have only so much to send. The band is not idle while a permitted bit waits.

Users are ranked by their weighted rate with the whole band. In that order, each whose queue fits in what is left of
the period empties it. The radio shares the rest between those who could use all of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import ahead, total
from jaxsched.radio.allocation import Allocation

_TINY = 1e-15
_ALMOST_ALL = 1 - 1e-6
"""A queue that could use this share of the rest counts as using all of it, so that rounding leaves no one out."""


def fill(
    solve: Callable[..., Allocation],
    weights: Array,
    queued: Array,
    alone: Array,
    sum_cap: Array | None = None,
    in_turn: bool = False,
) -> Allocation:
    """``queued`` is the rate that would empty each queue, and ``alone`` each user's rate with the whole band.

    ``in_turn`` ranks the users by their weights alone, and gives all of the rest to the next of them.
    """
    waits = (weights > 0) & (queued > 0) & (alone > 0)
    time = once(jnp.where(waits, jnp.minimum(queued / (alone + _TINY), 2), 0))
    rank = once(jax.lax.stop_gradient(-weights if in_turn else -weights * alone))
    fits = waits & (ahead(rank, time) + time <= 1)
    if sum_cap is not None:
        fits &= ahead(rank, jnp.where(waits, queued, 0)) + queued <= sum_cap
    first_time = once(jnp.where(fits, time, 0))
    first_rate, rest = jnp.where(first_time > 0, queued, 0), once(jnp.maximum(1 - total(first_time), 0))

    others, most, caps = waits & ~(first_time > 0), rest * alone, {}
    if sum_cap is not None:
        room = jnp.maximum(sum_cap - total(first_rate), 0)
        most, caps = jnp.minimum(most, room), {"sum_cap": room / (rest + _TINY)}
    if in_turn:
        others &= ahead(rank, jnp.where(others, 1.0, 0.0)) == 0
    later = solve(once(jnp.where(others & (queued >= _ALMOST_ALL * most), weights, 0)), **caps)
    return Allocation(
        codes=first_time + rest * later.codes,
        power=first_time + rest * later.power,
        rate=once(first_rate + rest * later.rate),
        converged=later.converged,
    )
