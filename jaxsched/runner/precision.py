"""Adding seeds to a run until some of its intervals are as narrow as asked."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import warn
from jaxsched.base.ranges import Range
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.meters.kinds import BIN_WIDTH
from jaxsched.engine.meters.service import makes_calls
from jaxsched.engine.metrics import metric_named
from jaxsched.model.measured import Measured
from jaxsched.model.traffic import DailyTraffic, TrafficSeries
from jaxsched.results.result import Result
from jaxsched.runner.plan import metrics_of
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

_RELATIVE = "of mean"
_MARGIN, _MOST_GROWTH, _MULTIPLE = 1.2, 16, 16
"""A round aims this far past the seeds that seem needed, grows them at most this much, and rounds them up."""


class Target(NamedTuple):
    metric: Metric
    text: str
    width: float
    relative: bool

    def progress(self, result: Result) -> "Progress":
        """For a metric by user, that of the worst user who has any traffic."""
        found = result.pooled(self.metric.name)
        mean, ci95 = found.estimate
        allowed = np.maximum(self.width * (abs(mean) if self.relative else 1), 1e-100)
        never_seen = found.is_unknown & ~_can_occur(self.metric, result.scenario)
        if np.all(never_seen):
            return Progress(excess=0.0, dead_end="nothing arrives that it could measure. Raise the load")
        # With few seeds, noise can look like a coarse histogram. So the bins are blamed only once they outweigh it.
        is_coarse = (found.resolution > allowed) & (found.seen.ci95 <= found.resolution)
        excess = float(np.max(np.where(never_seen | is_coarse, 0, ci95 / allowed)))
        if not np.any(is_coarse):
            return Progress(excess)
        finest = show(float(np.max(found.resolution)), self.metric.unit)
        return Progress(
            excess,
            dead_end=f"its histogram's bins are {BIN_WIDTH:.1%} wide, and many values share one of them, so it is "
            f"known only to {finest}. Ask for no more than that",
        )


class Progress(NamedTuple):
    excess: float
    """The half-width of the interval over the one asked for, as far as more seeds can narrow it."""
    dead_end: str = ""
    """Why no number of seeds would meet the target, and what to do about that."""


class Limit(NamedTuple):
    """On the seeds."""

    asked: int
    fitting: int
    """What the memory holds, if that is less."""

    def __str__(self) -> str:
        if self.fitting < self.asked:
            return f"the {self.fitting:,} seeds that fit in memory"
        return f"max_seeds = {self.asked:,}"


def _can_occur(metric: Metric, scenario: Scenario) -> Any:
    """Whether the events that a metric averages over ever come: by user, the arrivals, and else the calls."""
    traffic = scenario.traffic
    if not metric.by_user:
        return np.bool(makes_calls(scenario))
    if isinstance(traffic, DailyTraffic):
        return np.asarray(traffic.mean_offered_bps() * traffic.profile.max() > 0)
    # A series is the same on every seed, so what one lacks, all do.
    return np.bool(not isinstance(traffic, TrafficSeries))


def for_any_count_of_seeds(scenario: Scenario) -> Scenario:
    """The scenario whose seeds sample the whole of a `Measured` table, wherever they stop."""
    placement = scenario.channel.placement
    if isinstance(placement, Measured) and placement.rows > 1:
        return scenario.set({"channel.placement.order": "spread"})
    return scenario


def read_targets(precision: Any, scenario: Scenario) -> list[Target]:
    if not isinstance(precision, Mapping) or not precision:
        raise ValueError(
            f"precision = {precision!r} names no metric: write it like {{'downtime': 0.001, 'delay_s': '5% of mean'}}."
        )
    targets = []
    for name, width in precision.items():
        metric, text = metric_named(name, metrics_of(scenario)), str(width).strip()
        relative = text.endswith(_RELATIVE)
        if text.endswith("%") and metric.si_unit:
            raise ValueError(f"precision of {name} = {text!r} is not in {metric.unit}: write '{text} {_RELATIVE}'.")
        allowed = Range("" if relative else metric.si_unit, low=1e-30)
        width = allowed.read(f"precision of {name}", text.removesuffix(_RELATIVE) if relative else width)
        targets.append(Target(metric, text, width, relative))
    return targets


def refined(result: Result, run: Callable[[range], Result], targets: list[Target], limit: Limit) -> Result:
    """``result`` with more seeds, which ``run`` simulates. It equals one run of them all."""
    while (seeds := result.settings.seeds) < limit.fitting:
        if (excess := max((target.progress(result).excess for target in targets), default=0)) <= 1:
            break
        wanted = seeds * min(_MARGIN * min(excess, _MOST_GROWTH) ** 2, _MOST_GROWTH)
        result = _joined(result, run(range(seeds, min(math.ceil(wanted / _MULTIPLE) * _MULTIPLE, limit.fitting))))
    for target in targets:
        _warn_if_missed(target, result, limit)
    return result


def _warn_if_missed(target: Target, result: Result, limit: Limit) -> None:
    excess, dead_end = target.progress(result)
    missed = f"{target.metric.name} has not reached a precision of {target.text}"
    if dead_end:
        warn(f"{missed}, and more seeds cannot help: {dead_end}.")
    elif excess > 1:
        state = f"its interval is {excess:.2g} times as wide" if excess < 1e6 else "no seed has seen it yet"
        mend = "Raise periods, or record less" if limit.fitting < limit.asked else "Raise max_seeds or periods"
        warn(f"{missed} with {limit}: {state}. {mend}.")


def _joined(first: Result, more: Result) -> Result:
    def joined(name: str, axis: int) -> Any:
        return jax.tree.map(lambda *both: np.concatenate(both, axis), getattr(first, name), getattr(more, name))

    arrays = {name: joined(name, 0) for name in ("metrics", "trace", "histograms")}
    settings = first.settings._replace(seeds=first.settings.seeds + more.settings.seeds)
    return dataclasses.replace(first, **arrays, final_state=joined("final_state", -1), settings=settings)
