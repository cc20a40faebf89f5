"""The metrics of a run: as attributes by name, with what is known of each."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxsched import units
from jaxsched.base.checks import is_traced, suggest
from jaxsched.base.numerics import USE_DIFFERENCES, no_gradient, numpy_for
from jaxsched.engine.meters import LATER_METERS, METERS, meters_for
from jaxsched.engine.meters.base import Metric, Named, RunTotals
from jaxsched.engine.meters.kinds import Percentile
from jaxsched.engine.meters.methods import PlugIns
from jaxsched.engine.meters.waits import DELAYS, THROUGHPUTS
from jaxsched.engine.state import MeanChannels, State

METRICS = {metric.name: metric for meter in METERS for metric in meter.metrics}
BY_LEVEL = {name for name, metric in METRICS.items() if metric.by_level}
"""The metrics whose last axis is the level of sleep."""
SIGNAL_LABELS = {name: label for meter in METERS for name, label in meter.signal_labels.items()}
HISTOGRAMS = "histograms"
"""The group of a run's outputs from which percentiles are pooled: ``[user, bin]``."""
CHECKS = "checks"
"""The group that holds the plug-ins' faults, and the numbers below, from which warnings are made."""
SWING = "swing"
"""`Scheduler.swing`."""
GROWTH = "growth"
"""How far each queue ended above both its start and its mean, as a share of the bits offered."""
BACKLOG, SENT, EMPTIED = "backlog_bits", "sent_bits", "emptied"
"""Each queue's means over periods: its length, what left it, and whether it was then empty."""
CAPACITY = "capacity_j"
UNCOVERED = "uncovered"
"""1 for each data user whose mean channel carries nothing at full power."""
_NEEDS_A_PART = "Its scenario has no part that gives it, such as finite traffic, calls or sleep."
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
    histograms: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True, repr=False)
    """With finite traffic, what percentiles are made from."""

    def __getattr__(self, name: str) -> Any:
        """A plug-in's own metric, or any percentile, such as ``delay_p99_s``."""
        return self._read(name)

    def _read(self, name: str) -> Any:
        metrics = self.__dict__.get("metrics", {})
        if name not in metrics and (metric := _percentile_named(name)) and isinstance(metric.kind, Percentile):
            histograms, histogram = self.__dict__.get("histograms", {}), metric.kind.histogram
            if histogram.name in histograms and histograms[histogram.name].shape[:-1] == metrics["rate_bps"].shape:
                counts, offset = histogram.finest(histograms, metrics)
                found = histogram.percentile(counts, metric.kind.percent, numpy_for(counts), offset[..., None])
                return self.guarded(metric, found + 0 * metrics["rate_bps"])
            raise AttributeError(f"This {type(self).__name__} has no {name!r} for each seed: use estimate({name!r}).")
        if name not in metrics:
            mend = _NEEDS_A_PART if name in METRICS else suggest(name, metrics)
            raise AttributeError(f"This {type(self).__name__} has no {name!r}. {mend}")
        return self.guarded(METRICS[name], metrics[name]) if name in METRICS else metrics[name]

    def guarded(self, metric: Metric, values: Any) -> Any:
        """``values`` of ``metric``, whose derivative is refused where it would be wrong."""
        if metric.smooth or self.by_differences or not is_traced(values):
            return values
        return no_gradient(
            values,
            f"{metric.name} is not an average and has no sound gradient by autodiff. {USE_DIFFERENCES} "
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


def _percentile_named(name: str, known: Mapping[str, Metric] = METRICS) -> Metric | None:
    for histogram in (DELAYS, THROUGHPUTS):
        match = re.fullmatch(rf"{histogram.name}_p(\d\d?(\.\d+)?){histogram.suffix}", str(name))
        if match and float(match[1]) > 0 and histogram.name + histogram.suffix in known:
            return dataclasses.replace(Metric.percentile(histogram, float(match[1])), name=name)
    return None


def metric_named(name: str, known: Mapping[str, Metric] = METRICS) -> Metric:
    """The metric called ``name``. Where ``known`` has the mean of a histogram, it has every percentile of it."""
    if not (metric := known.get(name) or _percentile_named(name, known)):
        if name in METRICS or _percentile_named(name):
            raise ValueError(f"{name!r} is not a metric here. {_NEEDS_A_PART}")
        raise ValueError(f"{name!r} is not a metric. {suggest(str(name), known)}")
    return metric


def measure(run: RunTotals) -> Named:
    """The metrics, seeds last, of a finished run."""
    taken = {*_AXES, *dir(Metrics)} - {metric.name for meter in LATER_METERS for metric in meter.metrics}
    for name in PlugIns().measure(run):
        if not name.isidentifier() or name in taken:
            raise ValueError(f"A plug-in's metric cannot be called {name!r}: use a Python name that no result has yet.")
    return {name: value for meter in meters_for(run.scenario) for name, value in meter.measure(run).items()}


def checks_of(run: RunTotals, last: State, metrics: Named, means: MeanChannels) -> Named:
    """The numbers from which `results/` tells whether a run has settled."""
    scenario, checks = run.scenario, {CAPACITY: run.scenario.battery.capacity_j + 0 * last.charge.value}
    if (swing := scenario.scheduler.swing(last.scheduler, metrics["rate_bps"], run.share_bps)) is not None:
        checks[SWING] = swing
    if (lowest_snr := scenario.radio.lowest_snr) is not None:
        snr = scenario.power.max_traffic_w * means.snr_per_w[: scenario.channel.data_users]
        checks[UNCOVERED] = jnp.broadcast_to(jnp.where(snr < lowest_snr, 1.0, 0.0), metrics["rate_bps"].shape)
    if last.queues:
        admitted_bits = run.mean("offered_bits") * (1 - metrics["dropped"])
        in_flight = scenario.backhaul.latency_periods(scenario.period_s) * admitted_bits
        checks[BACKLOG] = jnp.maximum(metrics["mean_queue_bits"] - in_flight, 0)
        risen_bits = jnp.minimum(last.queues.bits.value - checks[BACKLOG], metrics["queued_bits"])
        checks[GROWTH] = risen_bits / jnp.maximum(run.sums["offered_bits"], 1)
        checks |= {name: run.mean(name) for name in (SENT, EMPTIED)}
    return checks
