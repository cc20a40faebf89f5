"""One estimate from many seeds, for each `Kind` of metric. It works on NumPy arrays, and on traced ones.

The seeds are independent, so they give the interval. Their mean gives the estimate only for a time average. For the
other kinds the jackknife makes samples whose mean is the pooled value, and whose spread is its error.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.numerics import numpy_for
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.meters.kinds import BINS, BINS_PER_DOUBLING, LeastRate, Percentile, Ratio
from jaxsched.results.estimate import Estimate, estimate

GROUPS = 32
"""Histograms are added up in this many groups. Seed i is in group i modulo that."""
GROUPED = "grouped"
"""Among a sweep's outputs, its histograms as ``[point, group, ...]``. By seed they would take too much memory."""
_BLUR = 4
_Z = 1.96
_SKEW_TERM = (_Z**4 + 2 * _Z**2 - 3) / 18
"""A symmetric t interval of skewed samples must be wider by this times skewness² / n (its Edgeworth expansion)."""


class Pooled(NamedTuple):
    samples: Any
    """``[..., sample]``: independent, with the estimate as their mean."""
    skewed: Any = False
    """Where a few samples may carry the mean, as with rare events."""
    least_ci95: Any = 0.0
    """What the samples cannot show: the upper limit of a share that no seed saw, or a histogram's resolution."""

    @property
    def seen(self) -> Estimate:
        """The estimate, with an interval from the spread of the samples alone."""
        xp, (mean, ci95) = numpy_for(self.samples), estimate(self.samples, axis=-1)
        scaled = (self.samples - mean[..., None]) / xp.where(ci95 > 0, ci95, 1)[..., None]
        skewness_term = (scaled**3).sum(-1) ** 2 / xp.maximum((scaled**2).sum(-1) ** 3, 1e-30)
        return Estimate(mean, ci95 * (1 + self.skewed * _SKEW_TERM * skewness_term))

    @property
    def estimate(self) -> Estimate:
        mean, ci95 = self.seen
        return Estimate(mean, numpy_for(ci95).maximum(ci95, self.least_ci95))

    def less(self, other: Any) -> Estimate:
        """The paired difference from ``other`` samples of the same seeds."""
        return Pooled(self.samples - other, self.skewed).seen


class Seeds(NamedTuple):
    """A result's arrays, which have the seeds on ``axis``."""

    metrics: Mapping[str, Any]
    histograms: Mapping[str, Any]
    axis: int

    def can_pool(self, metric: Metric) -> bool:
        if isinstance(metric.kind, Percentile):
            return metric.kind.histogram.name in self.histograms
        return not isinstance(metric.kind, Ratio) or metric.kind.denominator(self.metrics) is not None

    def pool(self, metric: Metric, over_users: bool = False, *, plainly: bool = False) -> Pooled:
        """``plainly`` takes the mean over seeds, as for a stored result that cannot be pooled."""
        if over_users:
            metric.refuse_levels()
        kind, over_users = metric.kind, over_users and metric.by_user
        if plainly or not self.can_pool(metric):
            warn(
                f"{metric.name} cannot be pooled, as the result was saved by an earlier release without the sums for "
                "it. This is the mean of each seed's own value, which is biased in short runs: run it again."
            )
        elif isinstance(kind, Percentile):
            counts = self._last(grouped(self.histograms[kind.histogram.name], self.axis))
            return _percentile(kind, _of_all_users(counts, axis=-3) if over_users else counts)
        elif isinstance(kind, Ratio):
            return self._ratio(metric, kind.denominator(self.metrics), over_users)
        elif isinstance(kind, LeastRate) and "offered_bps" in self.metrics:
            return self._least_rate(metric)
        return self._ratio(metric, 1.0, over_users)

    def _last(self, values: Any) -> Any:
        values = values if is_traced(values) else np.asarray(values, float)
        return numpy_for(values).moveaxis(values, self.axis, -1)

    def _ratio(self, metric: Metric, denominator: Any, over_users: bool) -> Pooled:
        """With equal denominators it is a mean over seeds."""
        values, is_mean = self._last(self.metrics[metric.name]), np.ndim(denominator) == 0
        if is_mean and not over_users and metric.unit != "%":
            return Pooled(values)  # under `jax.grad`, each further operation would have to be compiled
        xp, weights = numpy_for((values, denominator)), 1.0 + 0 * values
        if not is_mean:
            weights = weights * xp.nan_to_num(self._last(denominator), nan=1.0)
            weights = weights + (xp.nansum(weights, (-1, -2) if over_users else -1, keepdims=True) == 0)
        sums = xp.stack([values * weights, weights])
        sums = _of_all_users(sums, axis=-2) if over_users else sums

        def ratio(totals: Any) -> Any:
            return totals[0] / xp.where(totals[1] > 0, totals[1], 1)

        samples, is_share = ratio(sums) if is_mean else _jackknife(ratio, sums), metric.unit == "%"
        if not is_share:
            return Pooled(samples, skewed=not is_mean)
        # Events may come in bursts as long as a run, so only whole seeds count as trials.
        unseen = xp.where((sums[0] == 0).all(-1), 1 - 0.05 ** (1 / xp.maximum((sums[1] > 0).sum(-1), 1)), 0)
        return Pooled(samples, skewed=(not is_mean) | (sums[0] == 0).any(-1), least_ci95=unseen)

    def _least_rate(self, metric: Metric) -> Pooled:
        """The more users could be the lowest, the wider the interval (Bonferroni)."""
        from scipy.special import ndtri

        rates, minima = self._last(self.metrics["rate_bps"]), self._last(self.metrics[metric.name])
        xp, (means, ci95) = numpy_for(rates), estimate(rates, axis=-1)
        lowest = xp.nan_to_num(means, nan=np.inf).argmin(-1)[..., None]
        least = xp.take_along_axis(means, lowest, -1)
        widths = xp.asarray(ndtri(1 - 0.025 / np.arange(1, means.shape[-1] + 1)) / ndtri(0.975))
        wider = widths[xp.maximum((means - 2 * ci95 <= least).sum(-1, keepdims=True), 1) - 1]
        samples = least + wider * (xp.take_along_axis(rates, lowest[..., None], -2)[..., 0, :] - least)

        def has(name: str) -> Any:
            return xp.isfinite(self._last(self.metrics[name])[..., 0, :]) if name in self.metrics else np.False_

        return Pooled(xp.where(has("offered_bps") & ~has("path_loss_db"), samples, minima))


def grouped(by_seed: Any, axis: int, first: int = 0, groups: int | None = None) -> Any:
    """The sums of each group of seeds, of which the first has the number ``first``."""
    xp, seeds = numpy_for(by_seed), by_seed.shape[axis]
    groups, widths = groups or min(seeds, GROUPS), [(0, 0)] * by_seed.ndim
    widths[axis] = first % groups, -(first + seeds) % groups
    return xp.pad(by_seed, widths).reshape(*by_seed.shape[:axis], -1, groups, *by_seed.shape[axis + 1 :]).sum(axis)


def _percentile(kind: Percentile, counts: Any) -> Pooled:
    """``counts`` is ``[..., bin, group]``. A value that many share, such as a full rate, is known only to a bin."""
    xp, histogram = numpy_for(counts), kind.histogram

    def percentile(sums: Any) -> Any:
        return histogram.percentile(sums.swapaxes(-1, -2), kind.percent, xp)

    samples = _jackknife(percentile, counts)
    if is_traced(counts):  # a slope divides by the density, which a single bin overstates: full ones are hit more often
        blurred = percentile(sum(xp.roll(counts.sum(-1, keepdims=True), k, -2) for k in range(-_BLUR, _BLUR + 1)))
        samples = jax.lax.stop_gradient(samples - blurred) + blurred
    value = xp.nan_to_num(samples.mean(-1))
    near = xp.clip(histogram.bin_of(value, xp).astype(int)[..., None] + np.array([0, -1, 1]), 0, BINS - 1)
    own, *beside = xp.moveaxis(xp.take_along_axis(counts.sum(-1), near, -1), -1, 0)
    peaked = xp.maximum(1 - xp.maximum(*beside) / xp.where(own > 0, own, 1), 0)
    absent = 0 * counts[..., 0, :1]  # NaN at a point of a sweep that has no such histogram
    return Pooled(samples + absent, skewed=True, least_ci95=peaked * value * (2 ** (1 / BINS_PER_DOUBLING) - 1))


def _of_all_users(sums: Any, axis: int) -> Any:
    """A sweep has NaN for the users that a point lacks, and for all of them where it lacks the metric."""
    return numpy_for(sums).nansum(sums, axis) + 0 * sums.take(0, axis)


def _jackknife(function: Callable[[Any], Any], sums: Any) -> Any:
    """Samples of ``function`` of the total of ``sums``, from how it moves when each is left out."""
    total = sums.sum(-1, keepdims=True)
    without = function(numpy_for(sums).maximum(total - sums, 0))
    return function(total) - (sums.shape[-1] - 1) * (without - without.mean(-1, keepdims=True))
