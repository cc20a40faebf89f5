"""Running the seeds of a chunk in narrow tiles, one after another.

A CPU is fastest on a few vectors of seeds: their values stay in its innermost cache, and the allocation's loop waits
for fewer of them. Tiles are cut inside the program, because each chunk costs the host some milliseconds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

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
    wanted *= 1 if one_kernel else _DISPATCHED
    widths = [x for x in range(TILE_UNIT, batch.seeds, TILE_UNIT) if batch.seeds % x == 0]
    return batch.seeds // min([*widths, batch.seeds], key=lambda width: abs(width - wanted))


def in_tiles(function: Callable[[Batch, Tree], Tree], batch: Batch, state: Tree, *, one_kernel: bool) -> Tree:
    """``function(batch, state)``, which gives the next state. An array of it that has no lanes is the same in all.

    ``one_kernel`` tells whether all its blocks are likely to run as one.
    """
    if (count := _tile_count(batch, one_kernel)) == 1:
        return function(batch, state)

    def split(x: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(x, (count, *x.shape))
        return jnp.moveaxis(x.reshape(*x.shape[:axis], count, batch.seeds // count, *x.shape[axis + 1 :]), axis, 0)

    def joined(x: Array, axis: int | None) -> Array:
        return x[0] if axis is None else jax.lax.collapse(jnp.moveaxis(x, 0, axis), axis, axis + 2)

    def run(tile: tuple[Array, list[Array]]) -> list[Any]:
        keys, its_leaves = tile
        return jax.tree.leaves(
            function(dataclasses.replace(batch, keys=keys), jax.tree.unflatten(structure, its_leaves))
        )

    def axis_of(path: str, x: Array) -> int | None:
        axis = lane_axis(path, x)
        return axis if x.ndim and x.shape[axis] == batch.seeds else None

    leaves, structure = jax.tree.flatten(state)
    axes = [axis_of(path, x) for path, x in by_path(state).items()]
    found = jax.lax.map(run, (split(batch.keys, 2), list(map(split, leaves, axes))))
    return jax.tree.unflatten(structure, map(joined, found, axes))
