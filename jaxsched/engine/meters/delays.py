"""The metrics of the queues. The mean delay follows from Little's law, and the rest from `waits.py`."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import numpy_for
from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import Percentile, Ratio
from jaxsched.engine.meters.waits import DELAYS, THROUGHPUTS, Waits
from jaxsched.model.queues import Flow
from jaxsched.scenario.scenario import Scenario


def _delayed_bits(metrics: Mapping[str, Any]) -> Any:
    """What Little's law divides by: the rate, or for a user who got nothing, its queue over the length of the run."""
    xp, rate_bps, delay_s = numpy_for(metrics), metrics["rate_bps"], metrics["delay_s"]
    return xp.where(rate_bps > 0, rate_bps, metrics["mean_queue_bits"] / xp.where(delay_s > 0, delay_s, 1))


_PER_BIT_OFFERED = Ratio(lambda metrics: metrics["offered_bps"])
_PER_FILE = Ratio(lambda metrics: metrics.get("file_count", metrics["rate_bps"]))


def _over(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator > 0, denominator, 1)


def _latency_s(run: RunTotals) -> Array:
    """``[seed]``, in whole periods."""
    period_s = run.scenario.period_s
    return run.scenario.backhaul.latency_periods(period_s) * period_s + 0 * run.sums["down"]


def _can_drop(scenario: Scenario) -> float:
    return float(scenario.traffic.queue_terms().limit_bits is not None)


def _from_tags(run: RunTotals, metrics: tuple[Metric, ...]) -> Named:
    """The sums over the tags, and the percentiles among ``metrics``."""
    waits = cast(Waits, run.waits)
    found = {name: x.value + x.residue for name, x in waits.sums.items()}
    for histogram in (DELAYS, THROUGHPUTS):
        percents = {
            x.name: x.kind.percent for x in metrics if isinstance(x.kind, Percentile) and x.kind.histogram == histogram
        }
        if percents:  # all at once, so that the search is compiled once
            counts, offset = waits.histograms[histogram.name], jnp.zeros(())
            if histogram.past_offset.name in waits.histograms:
                counts, offset = waits.histograms[histogram.past_offset.name], _latency_s(run)[:, None]
            search = functools.partial(histogram.percentile, counts, xp=jnp, offset=offset)
            values = jax.vmap(search)(jnp.array(list(percents.values()), float))
            found |= {name: by_lane.T for name, by_lane in zip(percents, values, strict=True)}
    traced = 0 * run.sums["sent_bits"]  # it ties them to the parameters, so that autodiff is refused and not 0
    return {name: jax.lax.stop_gradient(x) + traced for name, x in found.items()}


class Delays(Meter):
    metrics = (
        Metric("offered_bps", "offered rate", "bit/s", by_user=True),
        Metric("delay_s", "mean delay", "s", by_user=True, kind=Ratio(_delayed_bits)),
        Metric.percentile(DELAYS, 95),
        Metric("file_time_s", "mean file time", "s", smooth=False, by_user=True, kind=_PER_FILE),
        Metric("dropped", "bits dropped", "%", smooth=False, by_user=True, kind=_PER_BIT_OFFERED, at_most=_can_drop),
        Metric("mean_queue_bits", "mean queue", "bit", by_user=True),
        Metric("queued_bits", "growth of the queue", "bit", by_user=True),
    )
    signal_labels: ClassVar = {
        "offered_bits": "arrivals",
        "queue_bits": "queue",
        "ready_bits": "bits past the backhaul",
        "wait_s": "wait of the oldest bit",
    }

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_queues

    def count(self, view: PeriodView) -> Named:
        """Bits leave evenly through the period in which they are sent."""
        flow = cast(Flow, view.outcome.flow)
        sums = {"offered_bits": flow.offered, "sent_bits": flow.sent, "waiting_bits": flow.waiting - flow.sent / 2}
        sums["emptied"] = jnp.where(flow.left > 0, 0.0, 1.0)
        return sums if view.scenario.traffic.queue_terms().limit_bits is None else sums | {"dropped_bits": flow.dropped}

    def measure(self, run: RunTotals) -> Named:
        sums, period_s, tagged = run.sums, run.scenario.period_s, _from_tags(run, self.metrics)
        offered, sent = sums["offered_bits"], sums["sent_bits"]
        dropped = sums.get("dropped_bits", 0 * offered)
        # A bit is dropped only after the latency, and that wait is no part of the delay of those that are carried.
        waited = jnp.maximum(sums["waiting_bits"] - dropped * run.scenario.backhaul.latency_periods(period_s), 0)
        mean_bits = waited / run.periods
        metrics = {
            "offered_bps": offered / (run.periods * period_s),
            "dropped": _over(dropped, offered),
            "queued_bits": offered - dropped - sent,
            "mean_queue_bits": mean_bits,
            # Where nothing was sent, the delay is that of bits that have waited for the whole run.
            "delay_s": waited / jnp.where(sent > 0, sent, jnp.maximum(mean_bits, 1)) * period_s,
            "delay_p95_s": tagged["delay_p95_s"],
        }
        return metrics | ({"file_time_s": _over(tagged["file_s"], tagged["files"])} if "files" in tagged else {})

    def signals(self, view: PeriodView) -> Named:
        flow = cast(Flow, view.outcome.flow)
        return {
            "offered_bits": flow.offered,
            "queue_bits": flow.waiting,
            "ready_bits": flow.ready,
            "wait_s": flow.oldest * view.scenario.period_s,
        }


class FileThroughput(Meter):
    """3GPP's user-perceived throughput: each file's size over the time from its arrival to its last bit."""

    metrics = (
        Metric("file_count", "files finished", "", smooth=False, by_user=True),
        Metric("file_throughput_bps", "mean file throughput", "bit/s", smooth=False, by_user=True, kind=_PER_FILE),
        *(Metric.percentile(THROUGHPUTS, percent) for percent in (5, 50, 95)),
    )

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_queues and scenario.traffic.queue_terms().file_bits is not None

    def measure(self, run: RunTotals) -> Named:
        found = _from_tags(run, self.metrics)
        found |= {"file_count": found["files"], "file_throughput_bps": _over(found["file_bps"], found["files"])}
        return {metric.name: found[metric.name] for metric in self.metrics}


class Latency(Meter):
    metrics = (Metric(DELAYS.offset, "latency of the backhaul", "s", smooth=False),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_latency

    def measure(self, run: RunTotals) -> Named:
        return {DELAYS.offset: _latency_s(run)}


class Deadline(Meter):
    metrics = (Metric("late", "bits late or dropped", "%", smooth=False, by_user=True, kind=_PER_BIT_OFFERED),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_queues and scenario.traffic.queue_terms().deadline_s is not None

    def measure(self, run: RunTotals) -> Named:
        tagged, dropped = _from_tags(run, ()), run.sums.get("dropped_bits", 0)
        return {"late": _over(tagged["late_bits"] + dropped, tagged["bits"] + dropped)}
