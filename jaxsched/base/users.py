"""Folds over the leading user axis of ``[user, seed]`` arrays.

For a few users these unroll into elementwise operations, which XLA fuses into one kernel that
vectorises over seeds. For many they use reductions and loops, so that compile time stays flat.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_UNROLLED = 12
Tree = TypeVar("Tree")


def total(values: Array) -> Array:
    """The sum over users."""
    return functools.reduce(jnp.add, values) if 0 < len(values) <= _UNROLLED else values.sum(0)


def largest(values: Array) -> Array:
    """The maximum over users."""
    return functools.reduce(jnp.maximum, values) if len(values) <= _UNROLLED else values.max(0)


def index(like: Array) -> Array:
    """Each user's number, in the shape of ``like``."""
    return jax.lax.broadcasted_iota(jnp.int32, like.shape, 0)


def select(condition: Any, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def best(score: Array, values: Tree) -> Tree:
    """The ``values`` of the user with the highest score. The first user wins a tie."""
    if len(score) > _UNROLLED:
        winner = index(score) == jnp.where(score == score.max(0), index(score), len(score)).min(0)
        return jax.tree.map(lambda value: jnp.where(winner, value, 0).sum(0, dtype=value.dtype), values)
    rows = [jax.tree.map(lambda x, k=k: x[k], (score, values)) for k in range(len(score))]
    return functools.reduce(lambda lead, row: select(row[0] > lead[0], row, lead), rows)[1]


def ahead(rank: Array, amount: Array) -> Array:
    """For each user, the total ``amount`` of those ahead of it in a queue, lowest ``rank`` first."""

    def count(before: Array, other: tuple[Any, ...]) -> tuple[Array, None]:
        k, its_rank, its_amount = other
        first = (its_rank < rank) | ((its_rank == rank) & (k < index(rank)))
        return before + jnp.where(first, its_amount, 0), None

    # Comparing all pairs vectorises over seeds, and beats XLA's sort even for hundreds of users.
    before = jnp.zeros_like(amount)
    if len(rank) > _UNROLLED:
        return jax.lax.scan(count, before, (jnp.arange(len(rank)), rank, amount), unroll=4)[0]
    for other in zip(range(len(rank)), rank, amount, strict=True):
        before, _ = count(before, other)
    return before
