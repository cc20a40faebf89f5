"""Ready-made objectives and constraints for `tune`."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsched.base.ranges import Range
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.meters.kinds import Percentile
from jaxsched.engine.metrics import metric_named
from jaxsched.results.pooling import Pooled
from jaxsched.results.result import Result
from jaxsched.runner.plan import metrics_of
from jaxsched.scenario.scenario import Scenario

Objective = Callable[[Result, Scenario], Any]


class Caption(NamedTuple):
    """What a figure calls an objective."""

    label: str = "quantity minimised, in its own units"
    unit: str = ""
    sign: int = 1
    """−1 where the objective negates a quantity, so as to maximise it."""


def _mean(result: Result, metric: str) -> Any:
    return result.pooled(metric).samples.mean()


def _mean_draw_w(result: Result, scenario: Scenario) -> Any:
    return result.drawn_j.mean() / ((result.settings.periods - result.settings.warmup) * scenario.period_s)


LEAST_ENERGY = "least_energy"
OBJECTIVES: dict[str, tuple[Objective, Caption]] = {
    "min_rate": (lambda result, scenario: -_mean(result, "min_rate_bps"), Caption("minimum rate", "bit/s", sign=-1)),
    "sum_rate": (lambda result, scenario: -result.sum_rate_bps.mean(), Caption("sum rate", "bit/s", sign=-1)),
    "smallest_battery": (lambda result, scenario: scenario.battery.capacity_j, Caption("battery capacity", "J")),
    LEAST_ENERGY: (_mean_draw_w, Caption("mean draw", "W")),
}


class Constraint(NamedTuple):
    """A limit on the estimate of a metric. For a metric by user, it holds for the worst user."""

    text: str
    metric: Metric
    sign: int
    """1 for an upper limit, −1 for a lower one."""
    limit: float

    @staticmethod
    def parse(text: str, scenario: Scenario) -> "Constraint":
        match = re.fullmatch(r"\s*([\w.]+)\s*(<=?|≤|>=?|≥)\s*(.+)", str(text))
        if match is None:
            raise ValueError(f"constraint {text!r} cannot be read: write it like 'downtime <= 1%'.")
        metric = metric_named(match[1], metrics_of(scenario))
        metric.refuse_levels()
        limit = Range(metric.si_unit, 0, 1 if metric.unit == "%" else float("inf")).read(metric.name, match[3])
        return Constraint(text, metric, 1 if match[2][0] in "<≤" else -1, limit)

    def pooled(self, result: Result) -> Pooled:
        found = result.pooled(self.metric.name)
        if not self.metric.by_user:
            return found
        worst = (self.sign * found.samples.mean(-1)).argmax()
        return Pooled(*(x[worst] if np.ndim(x) else x for x in found))

    def measured(self, result: Result) -> list[Pooled]:
        """`pooled`, and for a percentile also the share of the worst user's values that lie beyond the limit.

        That share says the same, and has a slope where the percentile rests on a value that many have in common,
        such as the time that waking takes.
        """
        if not isinstance(kind := self.metric.kind, Percentile):
            return [self.pooled(result)]
        counts, offset = kind.histogram.finest(result.histograms, result.metrics)
        above = kind.histogram.part_above(self.limit - offset[0])
        beyond, everything = (counts * (above if self.sign > 0 else 1 - above)).sum(-1), counts.sum(-1)
        usual = jnp.where(everything.any(0), everything.mean(0), 1)  # a user may have had no traffic
        share = beyond.mean(0) / usual
        samples = share + (beyond - share * everything) / usual  # by the delta method
        return [self.pooled(result), Pooled(samples[:, share.argmax()])]

    def violation(self, mean: Any, beyond: Any = None) -> Any:
        """Positive where the limit is broken, from the means of `measured`."""
        own = self.sign * _log_ratio(mean, self.limit)
        if beyond is None or not isinstance(kind := self.metric.kind, Percentile):
            return own
        return (own + _log_ratio(beyond, (100 - kind.percent if self.sign > 0 else kind.percent) / 100)) / 2


def _log_ratio(value: Any, limit: float) -> Any:
    """The logarithm keeps the slope useful far from the limit."""
    floor = 0.3 * limit or 1e-6
    return jnp.log((jnp.maximum(value, 0) + floor) / (limit + floor))
