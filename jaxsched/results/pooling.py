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
from jaxsched.engine.meters.kinds import BIN_WIDTH, BINS, Histogram, LeastRate, Percentile, Ratio
from jaxsched.results.estimate import Estimate, estimate, student_factor
from jaxsched.scenario.scenario import Scenario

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
    """What the samples cannot show: events that no seed saw, or a histogram's resolution. It is infinite where
    there was nothing to measure, such as the wait of calls in a run that had none."""
    resolution: Any = 0.0
    """The part of ``least_ci95`` that no number of seeds would narrow."""
    widening: Any = 1.0
    """Student's factor for the few seeds that had anything to measure, over that for all of them."""

    @property
    def is_unknown(self) -> Any:
        return np.broadcast_to(np.isinf(self.least_ci95), self.samples.shape[:-1])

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
        return Estimate(mean, numpy_for(ci95).maximum(ci95 * self.widening, self.least_ci95))

    def less(self, other: Any) -> Estimate:
        """The paired difference from ``other`` samples of the same seeds."""
        return Pooled(self.samples - other, self.skewed).seen


class Seeds(NamedTuple):
    """A result's arrays, which have the seeds on ``axis``."""

    metrics: Mapping[str, Any]
    histograms: Mapping[str, Any]
    axis: int
    at_each_point: Callable[[Callable[[Scenario], float]], Any]
    """Gives a function's value for the scenario of each point, or 1 where those are not known."""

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
            return self._percentile(kind, over_users)
        elif isinstance(kind, Ratio):
            return self._ratio(metric, kind.denominator(self.metrics), over_users)
        elif isinstance(kind, LeastRate) and "offered_bps" in self.metrics:
            return self._least_rate(metric)
        return self._ratio(metric, 1.0, over_users)

    def _percentile(self, kind: Percentile, over_users: bool) -> Pooled:
        counts, offset = kind.histogram.finest(self.histograms, self.metrics)
        offset = offset[..., :1]
        if over_users:  # first, as all that follows takes copies
            counts = _of_all_users(counts, axis=-2)
        else:
            offset = offset[..., None]
        return _percentile(kind, self._last(grouped(counts, self.axis)), offset)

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
        has_weight = weights > 0
        has_weight = has_weight.any(-2) if over_users else has_weight
        # With no weight on any seed, all count alike. A user who was sent nothing still has a delay.
        weights = weights + (xp.nansum(weights, (-1, -2) if over_users else -1, keepdims=True) == 0)
        sums = xp.stack([values * weights, weights])
        sums = _of_all_users(sums, axis=-2) if over_users else sums

        def ratio(totals: Any) -> Any:
            return totals[0] / xp.where(totals[1] > 0, totals[1], 1)

        samples = ratio(sums) if is_mean else _jackknife(ratio, sums)
        is_share = metric.unit == "%"
        if is_mean and not is_share:
            return Pooled(samples)
        skewed = (not is_mean) | (sums[0] == 0).any(-1)
        trials = has_weight.sum(-1)
        least_ci95 = self._unseen(metric, samples.mean(-1), (sums[0] == 0).all(-1), has_weight)
        widening = 1.0 if is_traced(samples) else student_factor(trials) / student_factor(samples.shape[-1])
        return Pooled(samples, skewed, least_ci95, widening=widening)

    def _unseen(self, metric: Metric, value: Any, is_zero: Any, has_weight: Any) -> Any:
        """How far events of a kind that no seed saw could move an estimate. ``has_weight`` is ``[..., seed]``."""
        xp = numpy_for((value, has_weight))
        # Events may come in bursts as long as a run, so only whole seeds count as trials.
        trials = has_weight.sum(-1)
        unseen_share = 1 - 0.05 ** (1 / xp.maximum(trials, 1))
        at_most: Any = 1.0 if metric.unit == "%" else 0.0
        if metric.at_most is not None and xp is np and is_zero.any():
            by_point = self.at_each_point(metric.at_most)
            at_most = np.reshape(by_point, np.shape(by_point) + (1,) * (value.ndim - np.ndim(by_point)))
        if metric.unit == "%":
            return xp.where(is_zero, at_most * unseen_share, 0)
        # Where events are so rare that some seeds have none, those that were seen may all happen to be alike.
        scale = xp.where(is_zero, at_most, xp.where(has_weight.all(-1), 0, abs(xp.nan_to_num(value))))
        return xp.where(is_zero & (trials == 0), np.inf, scale * unseen_share)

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
    if first == 0 and groups == seeds:
        return by_seed
    widths[axis] = first % groups, -(first + seeds) % groups
    return xp.pad(by_seed, widths).reshape(*by_seed.shape[:axis], -1, groups, *by_seed.shape[axis + 1 :]).sum(axis)


def _percentile(kind: Percentile, counts: Any, offset: Any) -> Pooled:
    """``counts`` is ``[..., bin, group]``, and ``offset`` broadcasts to ``[..., group]``."""
    xp, histogram = numpy_for(counts), kind.histogram

    def percentile(sums: Any) -> Any:
        return histogram.percentile(sums.swapaxes(-1, -2), kind.percent, xp)

    samples = _jackknife(percentile, counts)
    if is_traced(counts):  # a slope divides by the density, which a single bin overstates: full ones are hit more often
        blurred = percentile(sum(xp.roll(counts.sum(-1, keepdims=True), k, -2) for k in range(-_BLUR, _BLUR + 1)))
        samples = jax.lax.stop_gradient(samples - blurred) + blurred
    value = xp.nan_to_num(samples.mean(-1))
    roughness = _roughness(histogram, counts.sum(-1), value)
    resolution = roughness * value * BIN_WIDTH
    # The jackknife cannot see that a little noise would carry the percentile over a gap, to the next full bin.
    reach = 0.0 if is_traced(counts) else roughness * _woodruff_reach(kind, counts, value)
    by_group = counts.sum(-2)
    is_empty = (by_group == 0).all(-1)
    absent = 0 * counts[..., 0, :1]  # NaN at a point of a sweep that has no such histogram
    widening = 1.0
    if not is_traced(counts):
        groups_with_events = (by_group != 0).sum(-1)
        widening = student_factor(groups_with_events) / student_factor(samples.shape[-1])
    return Pooled(
        samples + absent + xp.where(is_empty[..., None], 0, offset),
        skewed=True,
        least_ci95=xp.where(is_empty, np.inf, resolution + reach),
        resolution=resolution,
        widening=widening,
    )


def _woodruff_reach(kind: Percentile, counts: np.ndarray, value: np.ndarray) -> np.ndarray:
    """How far beyond its own bin the percentile moves, over the interval of the share below it (Woodruff, 1952)."""
    histogram = kind.histogram
    counts = np.nan_to_num(counts)
    below = np.einsum("...b,...bg->...g", 1 - histogram.part_above(value[..., None]), counts)
    by_group = counts.sum(-2)
    mean_count = np.maximum(by_group.mean(-1, keepdims=True), 1e-30)
    share = below.mean(-1, keepdims=True) / mean_count
    noise = np.minimum(estimate((below - share * by_group) / mean_count, axis=-1).ci95, 1)
    percents = [np.clip(kind.percent + sign * 100 * noise, 1e-6, 100)[..., None] for sign in (-1, 1)]
    low, high = (histogram.percentile(counts.sum(-1), percent) for percent in percents)
    return np.maximum(np.maximum(value - low, high - value) - value * BIN_WIDTH, 0)


def _roughness(histogram: Histogram, counts: Any, value: Any) -> Any:
    """From 0 to 1: to what share of a bin a percentile is known.

    It is read as if its bin were evenly filled. That fails at a value that many share, and at the end of the values.
    """
    xp = numpy_for(counts)
    near = xp.clip(histogram.bin_of(value, xp).astype(int)[..., None] + np.array([-1, 0, 1]), 0, BINS - 1)
    three = xp.nan_to_num(xp.take_along_axis(counts, near, -1))
    fullest = xp.where(three.any(-1), three.max(-1), 1)
    bend = abs(three[..., 1] - (three[..., 0] + three[..., 2]) / 2) / fullest
    unevenness = 1 - three.min(-1) / fullest
    # A mild slope makes a far smaller error than a cliff, hence the power.
    return xp.maximum(bend, unevenness**3)


def _of_all_users(sums: Any, axis: int) -> Any:
    """A sweep has NaN for the users that a point lacks, and for all of them where it lacks the metric."""
    return numpy_for(sums).nansum(sums, axis) + 0 * sums.take(0, axis)


def _jackknife(function: Callable[[Any], Any], sums: Any) -> Any:
    """Samples of ``function`` of the total of ``sums``, from how it moves when each is left out."""
    total = sums.sum(-1, keepdims=True)
    without = function(numpy_for(sums).maximum(total - sums, 0))
    return function(total) - (sums.shape[-1] - 1) * (without - without.mean(-1, keepdims=True))
