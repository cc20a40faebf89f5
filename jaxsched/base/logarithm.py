"""Logarithms that are accurate on every backend.

A TPU's own float32 logarithm can be off by 4,000 units in the last place, which is more than the
allocation's duality gap, and a CPU's is slow. On both, these use a polynomial.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend
from jaxsched.base.fusion import once

_MANTISSA_BITS = 23
_ROOT_HALF_BITS = 0x3F3504F3
"""√½ as a float32. Mantissas are brought to lie between it and √2."""
_CURVE = (-0.499999916, 0.333339502, -0.250017552, 0.199620721, -0.165705083, 0.149179739, -0.14307521, 0.087348411)
"""The minimax p in ``ln(1 + x) = x + x² p(x)`` over those mantissas, to a relative 3e-8."""


def log(x: Array) -> Array:
    """``ln x`` for a positive, finite x."""
    return _spelt_out(x, x - 1) if _is_spelt_out(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    """``ln(1 + x)`` for a finite x above −1."""
    return _spelt_out(1 + x, x) if _is_spelt_out(x) else jnp.log1p(x)


def rough_log1p(x: Array) -> Array:
    """``ln(1 + x)`` for x ≥ 0 to a relative 4e-5, at half the cost of `jnp.log1p`."""
    return log1p(x) if _is_spelt_out(x) else jnp.where(x < 0.01, x * (1 - x / 2), jnp.log(1 + x))


def _is_spelt_out(x: Array) -> bool:
    return backend.current().own_logarithm and x.dtype == jnp.float32


@jax.custom_jvp
def _spelt_out(x: Array, less_one: Array) -> Array:
    """``ln x = e ln 2 + ln m`` for ``x = m 2^e``. ``less_one`` is an unrounded x − 1."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)
    square = excess * excess
    pairs = [low + high * excess for low, high in zip(_CURVE[::2], _CURVE[1::2], strict=True)]
    curve = functools.reduce(lambda higher, pair: pair + square * higher, reversed(pairs))
    return once(exponent.astype(x.dtype) * math.log(2) + (excess + square * curve))


_spelt_out.defjvps(lambda change, _, x, less_one: change / x, None)
