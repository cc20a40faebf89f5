"""The metrics of the queues. Means follow from Little's law, and the percentile from a histogram."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.model.draws import Family, uniform
from jaxsched.model.moment import Moment
from jaxsched.model.queues import Flow
from jaxsched.scenario.scenario import Scenario

_BINS_PER_DOUBLING, _BINS = 4, 96
_PERCENTILE = 0.95
_WHOLE_FILE = 1e-3
"""What rounding may add to a whole number of files."""


def blank_histogram(users: int, lanes: int) -> Array:
    """``[bin, user, lane]``: the bits sent, by their wait on a log scale.

    Each block samples one of its bits at random, and adds all of its bits to the bin of that one's wait.
    """
    return jnp.zeros((_BINS, users, lanes))


def choose(chosen: Array, flow: Flow, block_bits: Array, moment: Moment) -> Array:
    """The wait of the block's sampled bit, by reservoir sampling: each bit sent so far has the same chance."""
    keys, offset = jnp.zeros((2, 1), jnp.uint32), moment.offset.astype(jnp.uint32)
    chance = uniform(keys, moment.block, offset, (), Family.WAITS, 0, once=False)  # one number serves all lanes
    place = chance * block_bits / (flow.sent + 1e-30)
    return jnp.where((flow.sent > 0) & (place < 1), flow.oldest + place * (flow.newest - flow.oldest), chosen)


def with_block(histogram: Array, chosen: Array, block_bits: Array) -> Array:
    bins = jnp.clip(jnp.floor(_BINS_PER_DOUBLING * jnp.log2(chosen + 1)), 0, _BINS - 1).astype(jnp.int32)
    users, lanes = jnp.indices(chosen.shape, sparse=True)
    return histogram.at[bins, users, lanes].add(block_bits, unique_indices=True, mode="promise_in_bounds")


def _percentile(histogram: Array) -> Array:
    """In periods, up to the end of the one in which the bit is sent."""
    below, wanted = jnp.cumsum(histogram, axis=0) - histogram, _PERCENTILE * histogram.sum(0)
    passed = jnp.where(histogram > 0, jnp.clip((wanted - below) / (histogram + 1e-30), 0, 1), below < wanted)
    return jnp.where(wanted > 0, jnp.exp2(passed.sum(0) / _BINS_PER_DOUBLING), 0)


class Delays(Meter):
    metrics = (
        Metric("offered_bps", "offered rate", "bit/s", by_user=True),
        Metric("delay_s", "mean delay", "s", by_user=True),
        Metric("delay_p95_s", "95th percentile of delay", "s", smooth=False, by_user=True),
        Metric("file_time_s", "mean file time", "s", smooth=False, by_user=True),
        Metric("dropped", "bits dropped", "%", smooth=False, by_user=True),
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
        flow, terms = cast(Flow, view.outcome.flow), view.scenario.traffic.queue_terms()
        sums = {"offered_bits": flow.offered, "sent_bits": flow.sent, "waiting_bits": flow.waiting - flow.sent / 2}
        if terms.limit_bits is not None:
            sums["dropped_bits"] = flow.dropped
        if (size := terms.file_bits) is not None:
            files = jnp.maximum(jnp.ceil(flow.waiting / size - _WHOLE_FILE), 1)
            sums["waiting_files"] = jnp.where(flow.waiting > 0, files, 0)
        return sums

    def measure(self, run: RunTotals) -> Named:
        sums, period_s = run.sums, run.scenario.period_s
        offered, sent, mean_bits = sums["offered_bits"], sums["sent_bits"], run.mean("waiting_bits")
        dropped = sums.get("dropped_bits", 0 * offered)
        # Where nothing was sent, the delay is that of bits that have waited for the whole run.
        per_sent = 1 / jnp.where(sent > 0, sent, jnp.maximum(mean_bits, 1))
        percentile = 0 if run.waits is None else jax.lax.stop_gradient(_percentile(run.waits))
        metrics = {
            "offered_bps": offered / (run.periods * period_s),
            "dropped": dropped / jnp.where(offered > 0, offered, 1),
            "queued_bits": offered - dropped - sent,
            "mean_queue_bits": mean_bits,
            "delay_s": sums["waiting_bits"] * per_sent * period_s,
            "delay_p95_s": 0 * sent + percentile * period_s,
        }
        if (size := run.scenario.traffic.queue_terms().file_bits) is not None:
            metrics["file_time_s"] = sums["waiting_files"] * size * per_sent * period_s
        return metrics

    def signals(self, view: PeriodView) -> Named:
        flow = cast(Flow, view.outcome.flow)
        return {
            "offered_bits": flow.offered,
            "queue_bits": flow.waiting,
            "ready_bits": flow.ready,
            "wait_s": flow.oldest * view.scenario.period_s,
        }
