"""The metrics of the queues. Means follow from Little's law, and the percentile from a histogram."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.model.draws import Family, uniform
from jaxsched.model.moment import Moment
from jaxsched.model.queues import Flow
from jaxsched.scenario.scenario import Scenario

_BINS_PER_DOUBLING, _BINS = 4, 96
_PERCENTILE = 0.95
_WHOLE_FILE = 1e-3
"""What rounding may add to a whole number of files."""


class Waits(NamedTuple):
    """Each block adds one of its bits, chosen at random, to the histogram, with the weight of them all."""

    chosen: Array
    """The periods that this block's chosen bit has waited."""
    histogram: Array
    """``[bin, user, lane]``, on a log scale."""

    @staticmethod
    def empty(like: Array, *, kept: bool) -> "Waits":
        return Waits(like, jnp.zeros((_BINS if kept else 1, *like.shape)))

    def offer(self, flow: Flow, block_bits: Array, moment: Moment) -> "Waits":
        """Choose this period's bits with their share of the block's so far. One number a period serves all lanes."""
        chance = uniform(
            jnp.zeros((2, 1), jnp.uint32),
            moment.block,
            moment.offset.astype(jnp.uint32),
            (),
            Family.WAITS,
            0,
            once=False,
        )
        place = chance * block_bits / (flow.sent + 1e-30)
        age = flow.oldest + place * (flow.newest - flow.oldest)
        return self._replace(chosen=jnp.where((flow.sent > 0) & (place < 1), age, self.chosen))

    def flushed(self, block_bits: Array) -> "Waits":
        place = jnp.minimum(jnp.floor(_BINS_PER_DOUBLING * jnp.log2(self.chosen + 1)), _BINS - 1)
        bins = jnp.arange(len(self.histogram))[:, None, None]
        return self._replace(histogram=self.histogram + jnp.where(bins == place, jax.lax.stop_gradient(block_bits), 0))

    def percentile(self) -> Array:
        """In periods, up to the end of the one in which the bit is sent."""
        below = jnp.cumsum(self.histogram, axis=0) - self.histogram
        wanted = _PERCENTILE * self.histogram.sum(0)
        passed = jnp.where(
            self.histogram > 0, jnp.clip((wanted - below) / (self.histogram + 1e-30), 0, 1), below < wanted
        )
        return jnp.where(wanted > 0, jnp.exp2(passed.sum(0) / _BINS_PER_DOUBLING), 0)


def summed(scenario: Scenario, flow: Flow) -> dict[str, Array]:
    """What each period adds up, ``[user, lane]``. Bits leave evenly through the period in which they are sent."""
    values = {"offered_bits": flow.offered, "sent_bits": flow.sent, "waiting_bits": flow.waiting - flow.sent / 2}
    if scenario.traffic._queue_limit_bits() is not None:
        values["dropped_bits"] = flow.dropped
    if (size := scenario.traffic._file_bits()) is not None:
        values["waiting_files"] = jnp.where(
            flow.waiting > 0, jnp.maximum(jnp.ceil(flow.waiting / size - _WHOLE_FILE), 1), 0
        )
    return values


def measure(scenario: Scenario, sums: dict[str, Array], waits: Waits, periods: Array) -> dict[str, Array]:
    offered, sent, period_s = sums["offered_bits"], sums["sent_bits"], scenario.period_s
    dropped, mean_bits = sums.get("dropped_bits", 0 * offered), sums["waiting_bits"] / periods
    # Where nothing was sent, what waits has waited for the whole run.
    per_sent = 1 / jnp.where(sent > 0, sent, jnp.maximum(mean_bits, 1))
    metrics = {
        "offered_bps": offered / (periods * period_s),
        "dropped": dropped / jnp.where(offered > 0, offered, 1),
        "queued_bits": offered - dropped - sent,
        "mean_queue_bits": mean_bits,
        "delay_s": sums["waiting_bits"] * per_sent * period_s,
        "delay_p95_s": waits.percentile() * period_s + 0 * sent,
    }
    if (size := scenario.traffic._file_bits()) is not None:
        metrics["file_time_s"] = sums["waiting_files"] * size * per_sent * period_s
    return metrics
