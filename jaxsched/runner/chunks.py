"""How a batch is cut into chunks: few enough lanes for a CPU's cache, or enough to fill an accelerator."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.backend import Layout
from jaxsched.base.numerics import numpy_for
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import HISTOGRAMS
from jaxsched.engine.scan import Groups
from jaxsched.engine.tiles import TILE_UNIT
from jaxsched.gradients.computation import SLOPES
from jaxsched.results.pooling import GROUPED, GROUPS, grouped

_VECTOR = 16
"""A CPU's widest vector. Chunks are a multiple of it, so that every seed takes the same instructions."""
_UNTILED = 128
"""A wider chunk is padded, so that it can be cut into tiles."""
_FEW_POINTS, _FULL_ENOUGH = 8, 16
"""So few points, whose seeds each fill a sixteenth of a chunk, take turns in the program that `simulate` has compiled.
The differences of up to four numbers then need no program of their own."""
_BYTES_PER_CELL = 2048
"""Memory for one user of one lane: fading tones, a block of draws and temporaries."""
_CPU_BYTES = 300 * 10**6
USUAL_DEVICE_BYTES = 8 * 10**9


def capacity(layout: Layout, users: int, bytes_per_lane: int = 0, device_bytes: int = USUAL_DEVICE_BYTES) -> int:
    """The most lanes for one chunk.

    A user counts once for each subband. ``bytes_per_lane`` is what traces or checkpoints add.
    """
    most, room = layout.most_lanes, device_bytes // 4
    if layout.cached_cells:
        most, room = min(most, layout.cached_cells // users), _CPU_BYTES
    return max(min(most, room // (users * _BYTES_PER_CELL + bytes_per_lane)) // _VECTOR, 1) * _VECTOR


def _even(count: int, most: int, parallel: int, multiple: int) -> int:
    """A size near ``most`` or below it, whose chunks give each of ``parallel`` workers the same work."""
    chunks = -(-count // (most * parallel)) * parallel
    return -(-count // (chunks * multiple)) * multiple


def stacked(chunks: Sequence[Groups]) -> Groups:
    """The chunks' arrays on a new first axis. One from an earlier release may lack some, which are then left out."""
    return {
        group: {
            name: np.stack([chunk[group][name] for chunk in chunks])
            for name in arrays
            if all(name in chunk.get(group, ()) for chunk in chunks)
        }
        for group, arrays in chunks[0].items()
    }


class Chunking(NamedTuple):
    """The points and the seeds in each chunk. The last chunks are padded with copies of their last ones."""

    stack: int
    width: int

    @staticmethod
    def of(points: int, seeds: int, most: int, parallel: int = 1) -> "Chunking":
        """Chunks of at most ``most`` lanes for ``parallel`` workers. Where seeds are few, points are stacked."""
        if 1 < points <= _FEW_POINTS and seeds >= max(most // _FULL_ENOUGH, TILE_UNIT):
            return Chunking.of(1, seeds, most, parallel)
        parallel = min(parallel, max(points * seeds // TILE_UNIT, 1))  # two halves of a tile take as long as the whole
        if seeds == 1:
            return Chunking(_even(points, most, parallel, _VECTOR) if points > 1 else 1, 1)
        few = points * seeds > _VECTOR * parallel and points > 1 and seeds < _VECTOR
        width = seeds if few else _even(seeds, most, -(-parallel // points), _VECTOR)
        whole_tiles = math.ceil(width / TILE_UNIT) * TILE_UNIT
        if width > _UNTILED and whole_tiles <= most:
            width = whole_tiles
        pieces = -(-seeds // width)
        return Chunking(_even(points, max(most // width, 1), -(-parallel // pieces), 1), width)

    @staticmethod
    def halving(batch: Batch) -> "Chunking":
        """Two chunks, for a batch of more than one lane."""
        return Chunking(-(-batch.points // 2), batch.seeds) if batch.points > 1 else Chunking(1, -(-batch.seeds // 2))

    def counts(self, batch: Batch) -> tuple[int, int]:
        """How many chunks the points make, and how many the seeds."""
        return -(-batch.points // self.stack), -(-batch.seeds // self.width)

    def count(self, batch: Batch) -> int:
        return math.prod(self.counts(batch))

    def chunk(self, batch: Batch, given: Groups, number: Any) -> tuple[Batch, Groups]:
        """One chunk of a batch, and of the arrays that come with it. Those by seed are 0 in the padding."""
        xp, (row, column) = numpy_for(number), divmod(number, self.counts(batch)[1])
        points = xp.minimum(row * self.stack + xp.arange(self.stack), batch.points - 1)
        wanted = column * self.width + xp.arange(self.width)
        seeds = xp.minimum(wanted, batch.seeds - 1)

        def by_seed(x: Any) -> Any:
            return xp.where((wanted == seeds).reshape(-1, *[1] * (x.ndim - 2)), x[points[:, None], seeds], 0)

        parts = {
            group: jax.tree.map((lambda x: x[points]) if group == SLOPES else by_seed, arrays)
            for group, arrays in given.items()
        }
        return batch.take(points, seeds), parts

    def with_grouped(self, batch: Batch, number: int, found: Groups) -> Groups:
        """One chunk's results, with `GROUPED` in place of its histograms by seed."""
        first = number % self.counts(batch)[1] * self.width
        sums = {
            name: grouped(np.asarray(x)[:, : batch.seeds - first], 1, first, min(batch.seeds, GROUPS))
            for name, x in found.get(HISTOGRAMS, {}).items()
        }
        return found | {HISTOGRAMS: {}, GROUPED: sums}

    def join(self, batch: Batch, chunks: Groups) -> Groups:
        """The whole batch's results, from its chunks' results stacked on a new first axis."""
        rows, columns = self.counts(batch)

        def summed(x: Any) -> Any:
            return x.reshape(rows, columns, *x.shape[1:]).sum(1).reshape(-1, *x.shape[2:])[: batch.points]

        def placed(x: Any) -> Any:
            grid = x.reshape(rows, columns, *x.shape[1:]).swapaxes(1, 2)
            return grid.reshape(rows * self.stack, columns * self.width, *x.shape[3:])[: batch.points, : batch.seeds]

        return {group: jax.tree.map(summed if group == SLOPES else placed, arrays) for group, arrays in chunks.items()}
