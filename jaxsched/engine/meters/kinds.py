"""How a metric's values on many seeds make one estimate. `results/pooling.py` does the arithmetic."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsched.base.checks import is_traced
from jaxsched.base.numerics import numpy_for

BINS_PER_DOUBLING, BINS = 16, 512
BIN_WIDTH = 2 ** (1 / BINS_PER_DOUBLING) - 1
"""As a share of the values in it."""


@dataclasses.dataclass(frozen=True)
class Mean:
    """A time average. Its estimate is the mean over seeds."""


@dataclasses.dataclass(frozen=True)
class Ratio:
    """The sum of the seeds' numerators over the sum of their denominators."""

    denominator: Callable[[Mapping[str, Any]], Any]
    """From a run's metrics, up to a factor. It gives None for a stored result that lacks what it needs."""


@dataclasses.dataclass(frozen=True)
class LeastRate:
    """The mean of each seed's lowest rate.

    With finite traffic that is mostly the luck of the arrivals. So where all seeds have the same users, it is then
    the lowest of the users' mean rates.
    """


@dataclasses.dataclass(frozen=True)
class Histogram:
    """`BINS` bins on a log scale. The first and the last also take all that lies beyond them."""

    name: str
    label: str
    unit: str
    suffix: str
    lowest: float
    """The middle of the first bin."""
    offset: str = ""
    """A metric that some runs add to every value, such as a latency. A bin could be wider than the values' spread
    around it, so those runs also keep the histogram `past_offset`, of the values less the offset."""

    @property
    def past_offset(self) -> "Histogram":
        return dataclasses.replace(self, name=f"{self.name}_past_{self.offset.removesuffix(self.suffix)}", offset="")

    def finest(self, histograms: Mapping[str, Any], metrics: Mapping[str, Any]) -> tuple[Any, Any]:
        """A result's counts, and the offset of their values. That is ``[..., seed]``, and the same on every seed."""
        counts = histograms[self.name]
        if self.past_offset.name not in histograms:
            return counts, np.zeros(metrics["jain"].shape, metrics["jain"].dtype)
        finer, offset = histograms[self.past_offset.name], metrics[self.offset]
        if is_traced(offset) or not np.isnan(offset).any():
            return finer, offset
        return np.where(np.isnan(finer), counts, finer), np.nan_to_num(offset)  # only some points of a sweep have one

    def bin_of(self, values: Any, xp: Any) -> Any:
        return xp.clip(
            xp.round(BINS_PER_DOUBLING * xp.log2(values / self.lowest + 0.5**BINS_PER_DOUBLING)), 0, BINS - 1
        )

    def part_above(self, value: Any) -> Any:
        """``[bin]``: the share of each that lies above ``value``."""
        xp = numpy_for(value)
        place = BINS_PER_DOUBLING * xp.log2(xp.maximum(value / self.lowest, 1))
        return xp.clip(np.arange(BINS) + 0.5 - place, 0, 1)

    def percentile(self, counts: Any, percent: Any, xp: Any = np, offset: Any = 0.0) -> Any:
        """Of ``counts``, whose last axis is the bins. The first bin counts as 0. With no counts it is 0."""

        def reach(parts: Any, level: Any) -> tuple[Any, Any]:
            """The part in which the running sum reaches ``level``, and what is left of that at its start."""
            before = xp.cumsum(parts, -1) < level
            part = xp.minimum(before.sum(-1, keepdims=True), parts.shape[-1] - 1)
            return part, level - (before * parts).sum(-1, keepdims=True)

        by_doubling = counts.reshape(*counts.shape[:-1], -1, BINS_PER_DOUBLING)  # two short searches are quicker
        sums = by_doubling.sum(-1)
        doubling, left = reach(sums, percent / 100 * sums.sum(-1, keepdims=True))
        bins = xp.take_along_axis(by_doubling, doubling[..., None], -2)[..., 0, :]
        within, left = reach(bins, xp.minimum(left, (1 - 1e-6) * bins.sum(-1, keepdims=True)))
        own, number = xp.take_along_axis(bins, within, -1), doubling * BINS_PER_DOUBLING + within
        place = number + left / xp.where(own > 0, own, 1) - 0.5
        value = xp.where(number > 0, self.lowest * xp.exp2(place / BINS_PER_DOUBLING), 0)[..., 0]
        return value + xp.where(sums.sum(-1) > 0, offset, 0)


@dataclasses.dataclass(frozen=True)
class Percentile:
    """Of the seeds' histograms, added together."""

    histogram: Histogram
    percent: float


Kind = Mean | Ratio | LeastRate | Percentile
