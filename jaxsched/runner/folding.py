"""Folding the axis of a `jax.vmap` into a batch's own seeds, points or directions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups
from jaxsched.gradients.computation import SLOPES
from jaxsched.scenario.leaves import by_path, with_leaves


@dataclasses.dataclass(frozen=True)
class Mapped:
    """An operand under `vmap`. If it is mapped, that axis is its first."""

    array: Any
    mapped: bool

    @staticmethod
    def of(array: Any, axis: int | None) -> "Mapped":
        return Mapped(array, False) if axis is None else Mapped(jnp.moveaxis(array, axis, 0), True)

    def merged(self, size: int, axis: int) -> Array:
        """The array with the mapped axis, of ``size``, folded into its own ``axis``."""
        full = self.array if self.mapped else jnp.broadcast_to(self.array, (size, *self.array.shape))
        return jax.lax.collapse(jnp.moveaxis(full, 0, axis), axis, axis + 2)


def fold(run: Callable[[Batch, Groups], Groups], transposed: bool, batch: Batch, given: Groups) -> Groups:
    """One ``run`` that gives the mapped results, that axis first. ``batch`` and ``given`` hold `Mapped` leaves."""
    size = next(len(x.array) for x in jax.tree.leaves((batch, given)) if x.mapped)
    plain = jax.tree.map(lambda x: x.array, batch)

    def is_mapped(tree: Any) -> bool:
        return any(x.mapped for x in jax.tree.leaves(tree))

    def through(folded: Batch, point_axis: int | None, seed_axis: int) -> Groups:
        """Run with the mapped axis in ``point_axis`` of the slopes, and in ``seed_axis`` of the other groups."""

        def merge(x: Mapped, axis: int | None) -> Array:
            return x.array if axis is None else x.merged(size, axis)

        def split(x: Array, axis: Any) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:axis], size, x.shape[axis] // size, *x.shape[axis + 1 :]), axis, 0)

        def each(function: Callable[[Any, Any], Array], groups: Groups) -> Groups:
            return {
                group: {name: function(x, point_axis if group == SLOPES else seed_axis) for name, x in arrays.items()}
                for group, arrays in groups.items()
            }

        return each(split, run(folded, each(merge, given)))

    if not is_mapped(batch):  # as under jacfwd and jacrev: one run serves all directions
        return through(plain, point_axis=1, seed_axis=2)
    if not transposed and not is_mapped((batch.scenario, given)):
        return through(dataclasses.replace(plain, keys=batch.keys.merged(size, 2)), point_axis=None, seed_axis=1)
    return through(_more_points(batch, size), point_axis=0, seed_axis=0)


def _more_points(batch: Batch, size: int) -> Batch:
    leaves, varied = by_path(batch.scenario), {}
    for path, leaf in leaves.items():
        if path in batch.varied:
            varied[path] = leaf.merged(size, 0)
        elif leaf.mapped:
            by_point = jnp.broadcast_to(leaf.array[:, None], (size, batch.points, *leaf.array.shape[1:]))
            varied[path] = jax.lax.collapse(by_point, 0, 2)
    scenario = with_leaves(batch.scenario, {path: leaf.array for path, leaf in leaves.items()} | varied)
    keys = batch.keys.array
    if batch.keys.mapped or keys.shape[-2] > 1:
        by_point = jnp.broadcast_to(keys, (*keys.shape[:-2], batch.points, keys.shape[-1]))
        keys = Mapped(by_point, batch.keys.mapped).merged(size, 1)
    return Batch(scenario, keys, size * batch.points, frozenset(varied))
