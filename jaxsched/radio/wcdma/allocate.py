"""`allocate`: one period's problem, with or without caps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsched.base.checks import is_traced
from jaxsched.base.numerics import as_floats, no_gradient
from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings
from jaxsched.radio.allocation import NO_CAPPED_GRADIENT, Allocation
from jaxsched.radio.wcdma import both_caps, code_price, exact, knapsacks


def solve(weights: Array, snr: Array, user_cap: Array | None = None, sum_cap: Array | None = None) -> Allocation:
    """The exact optimum for ``[user, ...]`` arrays."""
    if user_cap is None and sum_cap is None:
        return exact.solve(weights, snr)
    weights, snr, user_cap, sum_cap = no_gradient(
        (weights, snr, user_cap, sum_cap), f"{NO_CAPPED_GRADIENT} Difference it."
    )
    if user_cap is None:
        assert sum_cap is not None
        return code_price.solve(weights, snr, sum_cap, knapsacks.capping_the_sum)
    if sum_cap is None:
        return code_price.solve(weights, snr, user_cap, knapsacks.capping_each)
    return both_caps.solve(weights, snr, user_cap, sum_cap)


@model_settings
def allocate(
    weights: ArrayLike, snr: ArrayLike, user_cap: ArrayLike | None = None, sum_cap: ArrayLike | None = None
) -> Allocation:
    """Share a cell's codes and power so as to maximise ``Σ w n log2(1 + a p / n)``.

    The answer is always feasible, and within 1e-4 of the optimum in float32. Where caps leave slack it
    uses the least power that reaches them. Without caps it is differentiable, by the implicit function
    theorem.

    >>> grant = allocate([1.0, 1.0], [3.0, 1.0])
    >>> grant.codes.tolist(), round(float(grant.rate[0]), 3)
    ([1.0, 0.0], 2.0)

    Args:
        weights: ``[..., user]``. A user whose weight is 0 or less gets nothing.
        snr: ``[..., user]``: each user's SNR with all the codes and all the power, as a plain ratio.
        user_cap: the most for any one user, in bit/s/Hz: a number, or ``[..., user]``.
        sum_cap: the most for all users together, in bit/s/Hz: a number, or ``[...]``.
    """
    ndim = tuple(range(1, 9))
    weights = Range(low=-1e36, high=1e36, ndim=ndim).read("weights", weights)
    snr = Range(low=0, high=1e15, ndim=ndim).read("snr", snr)
    shapes = np.shape(weights), np.shape(snr)
    if shapes[0][-1] != shapes[1][-1] or shapes[0][-1] == 0:
        raise ValueError(f"weights {shapes[0]} and snr {shapes[1]} must both list the same one or more users.")
    shape = np.broadcast_shapes(*shapes)
    caps = _cap("user_cap", user_cap, shape), _cap("sum_cap", sum_cap, shape[:-1])
    return _allocate(*as_floats((weights, snr, *caps)))


def _cap(name: str, cap: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if cap is None:
        return None
    if not is_traced(cap) and np.asarray(cap).dtype.kind == "f":
        cap = np.minimum(cap, 1e3)  # no rate comes near this, and it lets a cap be infinite
    value = Range("bit/s/Hz", 0, ndim=tuple(range(9))).read(name, cap)
    if np.ndim(value) > len(shape) or any(
        n not in (1, m) for n, m in zip(np.shape(value)[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {np.shape(value)}: give one number, or an array of shape {shape}.")
    return value


@jax.jit
def _allocate(weights: Array, snr: Array, user_cap: Array | None, sum_cap: Array | None) -> Allocation:
    shape = jnp.broadcast_shapes(weights.shape, snr.shape)
    weights, snr, user_cap = jax.tree.map(
        lambda x: jnp.moveaxis(jnp.broadcast_to(x, shape), -1, 0), (weights, snr, user_cap)
    )
    # A power of two brings the weights to order 1 without rounding them.
    exponent = jnp.frexp(jax.lax.stop_gradient(jnp.where(snr > 0, weights, 0).max(0)))[1]
    weights = jnp.where(snr > 0, weights, 0) * jnp.ldexp(jnp.ones_like(snr[0]), -exponent)
    *shares, converged = solve(weights, snr, user_cap, sum_cap)
    codes, power, rate = (jnp.moveaxis(x, 0, -1) for x in shares)
    return Allocation(codes, power, rate, converged)
