"""Folds over the leading user axis of ``[user, seed]`` arrays.

Where the layout says so, these unroll into elementwise operations, which XLA fuses into one kernel that
vectorises over seeds. Otherwise they use reductions and loops, so that compile time stays flat.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend, internals
from jaxsched.base.fusion import once

Tree = TypeVar("Tree")
_ALL_PAIRS = 12
"""Up to this many users, all pairs of them are compared at once."""


def _unrolled(values: Array) -> bool:
    return 0 < len(values) <= backend.current().unrolled_users


def total(values: Array) -> Array:
    """The sum over users."""
    return _total(values) if _unrolled(values) else values.sum(0)


def _add_rows(values: Array) -> Array:
    return functools.reduce(jnp.add, values)


# Reverse mode would turn each unrolled row into a padded copy, which XLA does not vectorise. As a
# primitive, the sum transposes to a broadcast instead.
_total: Callable[[Array], Array] = internals.primitive(
    "total",
    evaluate=_add_rows,
    shapes=lambda values: internals.ShapedArray(values.shape[1:], values.dtype),
    lower={None: _add_rows},
    batch=lambda operands, axes: (_total(jnp.moveaxis(operands[0], axes[0], 1)), 0),
    transpose=lambda sum_, values: [jnp.broadcast_to(internals.instantiate(sum_), values.aval.shape)],
)


@jax.custom_jvp
def largest(values: Array) -> Array:
    """The maximum over users."""
    return functools.reduce(jnp.maximum, values) if _unrolled(values) else values.max(0)


@largest.defjvp
def _slope_of_largest(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values = once(primals[0])
    peak = once(largest(values))
    leads = (values == peak).astype(values.dtype)
    return peak, total(leads * tangents[0]) * (1 / total(leads))


def index(like: Array) -> Array:
    """Each user's number, in the shape of ``like``."""
    return jax.lax.broadcasted_iota(jnp.int32, like.shape, 0)


def select(condition: Any, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def pick(chosen: Array, values: Tree) -> Tree:
    """The ``values`` of the one ``chosen`` user, or else of the first."""
    if not _unrolled(chosen):
        first = (index(chosen) == 0) & ~chosen.any(0)
        return jax.tree.map(lambda value: jnp.where(chosen | first, value, 0).sum(0, dtype=value.dtype), values)
    rows = [jax.tree.map(lambda x, k=k: x[k], (chosen, values)) for k in range(len(chosen))]
    return functools.reduce(lambda found, row: select(row[0], row[1], found), rows[1:], rows[0][1])


def best(score: Array, values: Tree) -> Tree:
    """The ``values`` of the user with the highest score. The first user wins a tie."""
    if not _unrolled(score):
        winner = index(score) == jnp.where(score == score.max(0), index(score), len(score)).min(0)
        return pick(winner, values)
    rows = [jax.tree.map(lambda x, k=k: x[k], (score, values)) for k in range(len(score))]
    return functools.reduce(lambda lead, row: select(row[0] > lead[0], row, lead), rows)[1]


def ahead(rank: Array, amount: Array) -> Array:
    """For each user, the total ``amount`` of those ahead of it in a queue, lowest ``rank`` first."""

    def counted(k: Array, its_rank: Array, its_amount: Array) -> Array:
        return jnp.where((its_rank < rank) | ((its_rank == rank) & (k < index(rank))), its_amount, 0)

    # Comparing all pairs vectorises over seeds, and beats XLA's sort even for hundreds of users.
    others = (index(rank), rank, amount)
    if len(rank) <= _ALL_PAIRS:
        return total(counted(*(x[:, None] for x in others)))
    return jax.lax.scan(lambda sum_, x: (sum_ + counted(*x), None), jnp.zeros_like(amount), others, unroll=4)[0]
