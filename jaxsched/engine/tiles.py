"""Running the seeds of a chunk in narrow tiles, one after another.

A CPU is fastest on a few vectors of seeds: their values stay in its innermost cache, and the allocation's loop waits
for fewer of them. Tiles are cut inside the program, because each chunk costs the host some milliseconds.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend
from jaxsched.engine.batch import Batch
from jaxsched.engine.carry import lane_axis
from jaxsched.scenario.leaves import by_path

Tree = TypeVar("Tree")
TILE_UNIT = 32
"""Tiles are a multiple of this. LLVM would turn the shortest loops over one vector of 16 into scalar code."""
_DISPATCHED = 2
"""Tiles are this much wider where each block starts many kernels."""


def _tile_count(batch: Batch, one_kernel: bool) -> int:
    layout = backend.current()
    if not (layout.tile_cells and layout.one_kernel) or batch.points > 1:
        return 1
    wanted = min(layout.tile_cells // batch.scenario.gains_a_period, 4 * TILE_UNIT)
    if wanted < TILE_UNIT and not one_kernel:
        return 1  # not even the narrowest tile would fit the cache, and cutting each array is a kernel to compile
    wanted *= 1 if one_kernel else _DISPATCHED
    widths = [x for x in range(TILE_UNIT, batch.seeds, TILE_UNIT) if batch.seeds % x == 0]
    return batch.seeds // min([*widths, batch.seeds], key=lambda width: abs(width - wanted))


def in_tiles(function: Callable[[Batch, Tree], Tree], batch: Batch, state: Tree, *, one_kernel: bool) -> Tree:
    """``function(batch, state)``, which gives the next state. An array of it that has no lanes is the same in all.

    ``one_kernel`` tells whether all its blocks are likely to run as one.
    """
    if (count := _tile_count(batch, one_kernel)) == 1:
        return function(batch, state)

    width = batch.seeds // count
    leaves, structure = jax.tree.flatten(state)
    axes = [_seed_axis(path, leaf, batch.seeds) for path, leaf in by_path(state).items()]

    def run_tile(whole: list[Array], first_seed: Array) -> tuple[list[Array], None]:
        """Each tile is written back in place. Arrays without lanes are read as they were before the first tile."""

        def cut(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, first_seed, width, axis, allow_negative_indices=False)

        def paste(array: Array, part: Array, axis: int) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(array, part, first_seed, axis, allow_negative_indices=False)

        parts = [
            before if axis is None else cut(array, axis)
            for before, array, axis in zip(leaves, whole, axes, strict=True)
        ]
        tile = dataclasses.replace(batch, keys=cut(batch.keys, axis=2))
        parts = jax.tree.leaves(function(tile, jax.tree.unflatten(structure, parts)))
        return [
            part if axis is None else paste(array, part, axis)
            for array, part, axis in zip(whole, parts, axes, strict=True)
        ], None

    return jax.tree.unflatten(structure, jax.lax.scan(run_tile, leaves, width * jnp.arange(count))[0])


def _seed_axis(path: str, array: Array, seeds: int) -> int | None:
    axis = lane_axis(path, array)
    return axis if array.ndim and array.shape[axis] == seeds else None
