"""How many files come in a period, and how large they are."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsched.base import backend
from jaxsched.model.draws import Draws

_MANY_FILES = 40.0
"""From this many files a period, their number is drawn from a normal law."""


class _Counting(NamedTuple):
    k: Array
    chance: Array
    """Of exactly k."""
    tail: Array
    """The chance of more than k."""
    files: Array


def poisson(uniform: Array, mean: Array) -> Array:
    """A Poisson count, by inverting the tail probability. Unlike the CDF, that stays accurate for a tiny mean."""

    few = jnp.where(mean < _MANY_FILES, mean, 0)

    def count_one_more(loop: _Counting) -> _Counting:
        chance = loop.chance * few / (loop.k + 1)
        return _Counting(loop.k + 1, chance, loop.tail - chance, loop.files + (uniform < loop.tail))

    def any_more(loop: _Counting) -> Array:
        left = (loop.k < few) | (loop.chance > 1e-9)  # rounding may leave a tail that no later count would use up
        return jnp.any((uniform < loop.tail) & left)

    first = count_one_more(_Counting(jnp.zeros(()), jnp.exp(-few), -jnp.expm1(-few), jnp.zeros_like(uniform)))
    count = jax.lax.while_loop(any_more, count_one_more, first).files

    def with_many() -> Array:
        return jnp.where(mean < _MANY_FILES, count, jnp.maximum(jnp.round(mean - jnp.sqrt(mean) * ndtri(uniform)), 0))

    if not backend.current().branches:
        return with_many()
    return jax.lax.cond(jnp.any(mean >= _MANY_FILES), with_many, lambda: count)


class _Adding(NamedTuple):
    k: Array
    bits: Array
    size_bits: Array
    behind_bits: Array


def sized(files: Array, size_for: Callable[[Array], Array], draws: Draws) -> tuple[Array, Array, Array]:
    """The bits in so many ``files``; the size of one that is chosen at random; and the bits behind that one.

    ``size_for`` makes a size from a uniform number.
    """
    chosen = jnp.floor(draws.uniform(draws.data_users, stream=1, fine_below=0) * files)

    def add_one_more(loop: _Adding) -> _Adding:
        its_own = dataclasses.replace(draws, keys=draws.keys.at[1].add(loop.k))
        size = jnp.where(loop.k < files, size_for(its_own.uniform(draws.data_users, stream=2, fine_below=0)), 0)
        return _Adding(
            loop.k + 1,
            loop.bits + size,
            jnp.where(loop.k == chosen, size, loop.size_bits),
            loop.behind_bits + jnp.where(loop.k > chosen, size, 0),
        )

    most, none = files.max(), jnp.zeros_like(files)
    return jax.lax.while_loop(lambda loop: loop.k < most, add_one_more, _Adding(jnp.uint32(0), none, none, none))[1:]
