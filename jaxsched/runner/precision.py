"""Adding seeds to a run until some of its intervals are as narrow as asked."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import Range, warn
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.metrics import metric_named
from jaxsched.results.result import Result
from jaxsched.runner.plan import metrics_of
from jaxsched.scenario.scenario import Scenario

_RELATIVE = "of mean"
_MARGIN, _MOST_GROWTH, _MULTIPLE = 1.2, 16, 16
"""A round aims this far past the seeds that seem needed, grows them at most this much, and rounds them up."""


class Target(NamedTuple):
    metric: Metric
    text: str
    width: float
    relative: bool

    def excess(self, result: Result) -> float:
        """The half-width of the interval over the one asked for. For a metric by user, the worst user's."""
        mean, ci95 = result.estimate(self.metric.name)
        return float(np.max(ci95 / np.maximum(self.width * (abs(mean) if self.relative else 1), 1e-100)))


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


def refined(result: Result, run: Callable[[range], Result], targets: list[Target], most: int) -> Result:
    """``result`` with more seeds, which ``run`` simulates. It equals one run of them all."""
    while (seeds := result.settings.seeds) < most:
        if (excess := max((x.excess(result) for x in targets), default=0)) <= 1:
            break
        wanted = seeds * min(_MARGIN * excess**2, _MOST_GROWTH)
        result = _joined(result, run(range(seeds, min(math.ceil(wanted / _MULTIPLE) * _MULTIPLE, most))))
    for target in (x for x in targets if x.excess(result) > 1):
        warn(
            f"{target.metric.name} has not reached a precision of {target.text} with max_seeds = {most:,}: "
            f"its interval is {min(target.excess(result), 1e6):.2g} times as wide. Raise max_seeds or periods."
        )
    return result


def _joined(first: Result, more: Result) -> Result:
    def joined(name: str, axis: int) -> Any:
        return jax.tree.map(lambda *both: np.concatenate(both, axis), getattr(first, name), getattr(more, name))

    arrays = {name: joined(name, 0) for name in ("metrics", "trace", "histograms")}
    settings = first.settings._replace(seeds=first.settings.seeds + more.settings.seeds)
    return dataclasses.replace(first, **arrays, final_state=joined("final_state", -1), settings=settings)
