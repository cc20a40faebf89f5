"""How a metric's values on many seeds make one estimate. `results/pooling.py` does the arithmetic."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

BINS_PER_DOUBLING, BINS = 16, 512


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

    def bin_of(self, values: Any, xp: Any) -> Any:
        return xp.clip(
            xp.round(BINS_PER_DOUBLING * xp.log2(values / self.lowest + 0.5**BINS_PER_DOUBLING)), 0, BINS - 1
        )

    def percentile(self, counts: Any, percent: float, xp: Any = np) -> Any:
        """Of ``counts``, whose last axis is the bins. It is 0 where they are empty."""
        shares = counts / xp.maximum(counts.sum(-1, keepdims=True), 1e-30)
        left = percent / 100 - (xp.cumsum(shares, -1) - shares)
        passed = xp.where(left >= shares, 1.0 * (left > 0), xp.maximum(left, 0) / xp.where(shares > 0, shares, 1))
        return xp.where(counts.sum(-1) > 0, self.lowest * xp.exp2((passed.sum(-1) - 0.5) / BINS_PER_DOUBLING), 0)


@dataclasses.dataclass(frozen=True)
class Percentile:
    """Of the seeds' histograms, added together."""

    histogram: Histogram
    percent: float


Kind = Mean | Ratio | LeastRate | Percentile
