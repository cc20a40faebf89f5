"""A sweep's histograms, added up by groups of seeds as its chunks finish. Kept by chunk, they would fill the memory."""

import collections
import threading
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsched.engine.batch import Batch
from jaxsched.runner import cluster
from jaxsched.runner.chunks import Chunking

Named = dict[str, np.ndarray]
_COUNT = "chunks"


class GroupSums:
    """``[point, group, ...]`` by name, for one batch. Any thread may add to them."""

    def __init__(self, batch: Batch, cut: Chunking) -> None:
        self._points = batch.points
        self._stack = cut.stack
        self._chunks = cut.count(batch)
        self._chunks_in_a_row = cut.counts(batch)[1]
        self._totals: Named = {}
        self._added: collections.Counter[str] = collections.Counter()
        # Chunks finish in any order. In float64, that order leaves no trace in the sums.
        self._open_rows: dict[int, Named] = {}
        self._added_to_row: collections.Counter[int] = collections.Counter()
        self._lock = threading.Lock()

    def add(self, number: int, sums: Mapping[str, np.ndarray]) -> None:
        """Add the chunk with this ``number``. A row of chunks shares its points."""
        row = number // self._chunks_in_a_row
        with self._lock:
            so_far = self._open_rows.setdefault(row, {})
            for name, values in sums.items():
                if name not in self._totals:
                    self._totals[name] = np.zeros((self._points, *values.shape[1:]), values.dtype)
                so_far.setdefault(name, np.zeros(values.shape))[...] += values
                self._added[name] += 1
            self._added_to_row[row] += 1
            if self._added_to_row[row] == self._chunks_in_a_row:
                self._close(row)

    def _close(self, row: int) -> None:
        for name, values in self._open_rows.pop(row).items():
            points = self._totals[name][row * self._stack :][: self._stack]
            points += values[: len(points)]  # the last row is padded

    def whole(self, *, of_cluster: bool) -> Named:
        """The sums of all chunks. A name that some lack, as those of an earlier release may, is left out."""
        for row in list(self._open_rows):  # other hosts have the rest of these
            self._close(row)
        parts = [self._totals | {f"{_COUNT}/{name}": np.array(count) for name, count in self._added.items()}]
        found = _summed(cluster.exchange(parts[0]) if of_cluster else parts)
        return {name: values for name, values in found.items() if found.get(f"{_COUNT}/{name}") == self._chunks}


def _summed(parts: Sequence[Named]) -> Named:
    totals: Named = {}
    for part in parts:
        for name, values in part.items():
            totals[name] = totals[name] + values if name in totals else values
    return totals
