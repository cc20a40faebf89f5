"""Folds over the leading user axis of ``[user, seed]`` arrays.

For a few users these unroll into elementwise operations, which XLA fuses into one kernel that vectorises over
seeds. For many, an accelerator reduces. A CPU's reductions do not vectorise, so it folds them in groups.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base import backend, internals, primitives
from jaxsched.base.fusion import once
from jaxsched.base.settings import model_settings

Tree = TypeVar("Tree")
_GROUPS = 6
_ALL_PAIRS = 12
"""Up to this many users, all pairs of them are compared at once."""


def _unrolled(values: Array) -> bool:
    return 0 < len(values) <= backend.current().unrolled_users


def _reduced(values: Array) -> bool:
    return not (_unrolled(values) or (len(values) > 0 and backend.current().grouped_users))


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    if len(values) < 2 * _GROUPS:
        return functools.reduce(combine, values)
    width = len(values) // _GROUPS
    groups = (values[start : start + width] for start in range(0, _GROUPS * width, width))
    folded = _fold(combine, once(functools.reduce(combine, groups)))
    return once(functools.reduce(combine, values[_GROUPS * width :], folded))


def total(values: Array) -> Array:
    """The sum over users."""
    return values.sum(0) if _reduced(values) else _total(values)


def _add_rows(values: Array) -> Array:
    return _fold(jnp.add, values)


# Reverse mode would turn each unrolled row into a padded copy, which XLA does not vectorise. As a
# primitive, the sum transposes to a broadcast instead.
_total: Callable[[Array], Array] = primitives.linear(
    "total",
    plainly=_add_rows,
    shape=lambda values: internals.ShapedArray(values.shape[1:], values.dtype),
    batch=lambda operands, axes: (_total(jnp.moveaxis(operands[0], axes[0], 1)), 0),
    transpose=lambda sum_, values: [jnp.broadcast_to(internals.instantiate(sum_), values.aval.shape)],
)


def _copy_rows(values: Array) -> Array:
    return jnp.broadcast_to(values, (len(values), *values.shape))


# A copy of ``[user, seed]`` for each user. A plain broadcast would transpose to a reduction, which does not fit in
# `as_one_kernel`.
_for_each: Callable[[Array], Array] = primitives.linear(
    "for_each",
    plainly=_copy_rows,
    shape=lambda values: internals.ShapedArray((values.shape[0], *values.shape), values.dtype),
    batch=lambda operands, axes: (_for_each(jnp.moveaxis(operands[0], axes[0], 1)), 2),
    transpose=lambda copies, _: [total(internals.instantiate(copies))],
)


@jax.custom_jvp
def largest(values: Array) -> Array:
    """The maximum over users."""
    return values.max(0) if _reduced(values) else _fold(jnp.maximum, values)


@largest.defjvp
@model_settings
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


def pick(user: Array, values: Tree) -> Tree:
    """The ``values`` of each seed's ``user``, whose number is a float. A negative one stands for the first."""

    def of(value: Array) -> Array:
        if _unrolled(value):
            return functools.reduce(
                lambda found, k: jnp.where(user == k, value[k], found), range(1, len(value)), value[0]
            )
        return (_masked_total if _reduced(value) else _gather)(jnp.maximum(user, 0), value)

    return jax.tree.map(of, values)


@model_settings
def _masked_total(user: Array, value: Array) -> Array:
    return total(jnp.where(index(value) == user, value, 0)).astype(value.dtype)


@jax.custom_jvp
def _gather(user: Array, value: Array) -> Array:
    place = jnp.expand_dims(user.astype(jnp.int32), range(value.ndim - user.ndim))
    return jnp.take_along_axis(value, place, axis=0, mode="promise_in_bounds")[0]


# Reverse mode would turn the gather into a scatter, which is slow.
_gather.defjvps(None, lambda change, _, user, value: _masked_total(user, change))


def best(score: Array, values: Tree) -> Tree:
    """The ``values`` of the user with the highest score. The first user wins a tie."""
    if _unrolled(score):
        rows = [jax.tree.map(lambda x, k=k: x[k], (score, values)) for k in range(len(score))]
        return functools.reduce(lambda lead, row: select(row[0] > lead[0], row, lead), rows)[1]
    return pick(winner(score), values)


def winner(score: Array) -> Array:
    """The number of the `best` user, as a float."""
    score, number = jax.lax.stop_gradient(score), index(score).astype(score.dtype)
    if _unrolled(score):
        return best(score, number)
    from_last = jnp.where(score == once(largest(score)), len(score) - 1 - number, 0)
    return len(score) - 1 - once(largest(from_last))


def ahead(rank: Array, amount: Array) -> Array:
    """For each user, the total ``amount`` of those ahead of it in a queue, lowest ``rank`` first."""

    def counted(is_earlier: Any, its_rank: Array, its_amount: Array) -> Array:
        return jnp.where(jnp.where(is_earlier, its_rank <= rank, its_rank < rank), its_amount, 0)

    # Comparing all pairs vectorises over seeds, and beats XLA's sort even for hundreds of users.
    users, numbers = len(rank), np.arange(len(rank)).reshape(-1, *[1] * (rank.ndim - 1))
    if users <= _ALL_PAIRS:
        return total(counted(numbers[:, None] < numbers, rank[:, None], _for_each(amount).swapaxes(0, 1)))

    def add(so_far: Array, other: tuple[Array, Array, Array]) -> tuple[Array, None]:
        number, its_rank, its_amount = other
        return so_far + counted(number < numbers, its_rank, its_amount), None

    return jax.lax.scan(add, jnp.zeros_like(amount), (jnp.arange(users), rank, amount), unroll=4)[0]
