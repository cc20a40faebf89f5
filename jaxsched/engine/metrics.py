"""The metrics of a run: as attributes by name, with what is known of each."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax

from jaxsched import units
from jaxsched.base.checks import is_traced, suggest
from jaxsched.base.numerics import USE_DIFFERENCES, no_gradient
from jaxsched.engine.meters import METERS, meters_for
from jaxsched.engine.meters.base import Metric, Named, RunTotals
from jaxsched.engine.meters.methods import PlugIns

METRICS = {metric.name: metric for meter in METERS for metric in meter.metrics}
SIGNAL_LABELS = {name: label for meter in METERS for name, label in meter.signal_labels.items()}
CHECKS = "checks"
"""The group of a run's outputs that holds the plug-ins' faults, the `SWING` and the `GROWTH`."""
SWING = "swing"
"""`Scheduler.swing`."""
GROWTH = "growth"
"""How far each queue ended above its mean, as a share of the bits offered."""
_AXES = ("seed", "user", "period")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Metrics:
    """What a run measured after its warm-up. `docs/reference.md` defines each metric."""

    metrics: dict[str, Any]
    """Every metric by name."""
    trace: dict[str, Any]
    """Recorded signals by name: ``[period]`` or ``[period, user]``, after any batch axes."""
    by_differences: bool = dataclasses.field(default=False, kw_only=True, repr=False, metadata={"static": True})
    """Whether derivatives come from differences, which serve every metric."""

    def __getattr__(self, name: str) -> Any:
        """A plug-in's own metric."""
        return self._read(name)

    def _read(self, name: str) -> Any:
        metrics = self.__dict__.get("metrics", {})
        if name not in metrics:
            mend = "Its scenario has no part that gives it." if name in METRICS else suggest(name, metrics)
            raise AttributeError(f"This {type(self).__name__} has no {name!r}. {mend}")
        if name not in METRICS or METRICS[name].smooth or self.by_differences or not is_traced(metrics[name]):
            return metrics[name]
        return no_gradient(
            metrics[name],
            f"{name} is not an average and has no sound gradient by autodiff. {USE_DIFFERENCES} "
            "For its value alone, read it from jax.lax.stop_gradient(result).",
        )


for _metric in METRICS.values():  # so that `help` and completion list them
    setattr(Metrics, _metric.name, property(functools.partial(Metrics._read, name=_metric.name), doc=_metric.label))


def described(metrics: Mapping[str, Any]) -> dict[str, Metric]:
    """What is known of each of a result's ``metrics``, in the order of the manual."""
    own = {
        name: Metric(name, label=name, unit=units.named_by(name), by_user=len(x.shape) > len(metrics["jain"].shape))
        for name, x in sorted(metrics.items())
        if name not in METRICS
    }
    return {name: metric for name, metric in METRICS.items() if name in metrics} | own


def metric_named(name: str, known: Mapping[str, Metric] = METRICS) -> Metric:
    """The metric called ``name``."""
    if name not in known:
        raise ValueError(f"{name!r} is not a metric. {suggest(str(name), known)}")
    return known[name]


def measure(run: RunTotals) -> Named:
    """The metrics, seeds last, of a finished run."""
    for name in PlugIns().measure(run):
        if not name.isidentifier() or name in (*_AXES, *dir(Metrics)):
            raise ValueError(f"A plug-in's metric cannot be called {name!r}: use a Python name that no result has yet.")
    return {name: value for meter in meters_for(run.scenario) for name, value in meter.measure(run).items()}
