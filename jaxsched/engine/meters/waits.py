"""The waits of single bits and files, in constant memory.

Each block tags one of the bits that joined a user's queue, and one of the files, at random. A tag stands for all that
came in its block. The queue is served in order, so a tag leaves when the queue is no longer than what came after it,
and its wait is exact. Where there are more tags than slots, one of two is kept by chance with the weight of both, which
leaves every sum unbiased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import as_one_kernel, once
from jaxsched.base.numerics import Sum
from jaxsched.base.users import index, total, winner
from jaxsched.engine.meters.kinds import BINS, Histogram
from jaxsched.model.draws import BLOCK, Family, uniform
from jaxsched.model.queues import Flow
from jaxsched.model.traffic import Arrivals
from jaxsched.scenario.scenario import Scenario

DELAYS = Histogram("delay", "delay", "s", "_s", lowest=2.0**-14, offset="latency_s")
THROUGHPUTS = Histogram("file_throughput", "file throughput", "bit/s", "_bps", lowest=4.0)
_SLOTS = 6


class Entry(NamedTuple):
    """What the tags need to know of a period."""

    admitted: Arrivals
    left_bits: Array
    """The queue at its end."""

    @staticmethod
    def of(flow: Flow) -> "Entry":
        return jax.lax.stop_gradient(Entry(flow.admitted, flow.left))


class Tags(NamedTuple):
    """``[slot, user, lane]``, as at the start of a block. A free slot has a weight of 0."""

    weight: Array
    behind_bits: Array
    """What has joined the queue after it. It is negative before the tag has come."""
    age: Array
    """In periods."""
    size_bits: Any = None


class Stretch(NamedTuple):
    """The periods of a block that are taken in."""

    keys: Array
    block: Array
    ran: Array
    """``[period]``: true up to some period."""
    counted: Array


class Waits(NamedTuple):
    log: Entry
    """``[period, user, lane]``, of the present block."""
    bits: Tags
    files: Tags | None
    sums: dict[str, Sum]
    """Over the tags that have left after the warm-up."""
    histograms: dict[str, Array]
    """``[lane, user, bin]``, as a result has them: transposing so much would be slow."""

    @staticmethod
    def blank(scenario: Scenario, lanes: int) -> "Waits":
        zeros, terms = jnp.zeros((scenario.channel.data_users, lanes)), scenario.traffic.queue_terms()
        log, slots = (jnp.zeros((count, *zeros.shape)) for count in (BLOCK, _SLOTS))
        has_files = terms.file_bits is not None
        names = ["bits", "late_bits", *["files", "file_s", "file_bps"] * has_files]
        kept = [DELAYS]
        if has_files:
            kept.append(THROUGHPUTS)
        if scenario.has_latency:
            kept.append(DELAYS.past_offset)
        return Waits(
            Entry(Arrivals(*[log] * (len(Arrivals._fields) if terms.sizes_vary else 1)), log),
            bits=Tags(slots, slots, slots),
            files=Tags(slots, slots, slots, slots) if has_files else None,
            sums=dict.fromkeys(names, Sum.of(zeros)),
            histograms={x.name: jnp.zeros((lanes, len(zeros), BINS)) for x in kept},
        )

    def with_periods(self, entries: Entry, live: Array) -> "Waits":
        return self._replace(
            log=jax.tree.map(lambda new, old: jnp.where(live[:, None, None], new, old), entries, self.log)
        )

    def with_block(self, scenario: Scenario, stretch: Stretch) -> "Waits":
        """Tag the arrivals in the log, and count the tags that left."""
        bare = self._replace(log=None, histograms={})  # type: ignore[arg-type]
        return self._added(as_one_kernel(lambda: bare._follow(self.log, scenario, stretch)))

    def _added(self, new: "Waits") -> "Waits":
        """``new``, whose histograms each hold only a bin and a weight, with those added to these histograms."""
        histograms = dict(self.histograms)
        for name, (bins, weight) in new.histograms.items():
            users, lanes = jnp.indices(bins.shape, sparse=True)
            places = histograms[name].at[lanes, users, bins.astype(jnp.int32)]
            histograms[name] = places.add(weight, unique_indices=True, mode="promise_in_bounds")
        return new._replace(log=self.log, histograms=histograms)

    def _follow(self, log: Entry, scenario: Scenario, stretch: Stretch) -> "Waits":
        ran, arrivals = stretch.ran[:, None, None], log.admitted
        shape = (7, len(arrivals.bits[0]))
        chances = once(uniform(stretch.keys, stretch.block, jnp.uint32(0), shape, Family.WAITS, 0, once=False))
        joined = _running(jnp.where(ran, arrivals.bits, 0))
        latency = scenario.backhaul.latency_periods(scenario.period_s)
        queue = _Queue(once(joined), log.left_bits, stretch)

        place = chances[0] * joined[-1]
        bits, left = queue.follow(self.bits, Tags(joined[-1], -place, latency - _first(joined, place)), chances[1])
        after = self._replace(bits=bits)._count_bits(scenario, left, chances[2])
        if self.files is None:
            return after
        new = _tag_a_file(arrivals.as_files(scenario.traffic.queue_terms(), chances[3]), joined, ran, chances[4])
        files, left = queue.follow(self.files, new._replace(age=new.age + latency), chances[5])
        return after._replace(files=files)._count_files(scenario, left, left.size_bits, chances[6])

    def with_stuck(self, scenario: Scenario, queue_bits: Array, least_age: Array) -> "Waits":
        """Count the tags that have waited this long and still do, as if they left now with what they have got."""

        def count(waits: Waits, slot: tuple[Tags, Tags | None]) -> tuple[Waits, None]:
            bits, files = (x and x._replace(weight=jnp.where(x.age >= least_age, x.weight, 0)) for x in slot)
            new = waits._replace(histograms={})._count_bits(scenario, bits, 0.5)  # type: ignore[arg-type]
            if files:
                got_bits = jnp.maximum(files.size_bits - jnp.maximum(queue_bits - files.behind_bits, 0), 0)
                new = new._count_files(scenario, files, got_bits, 0.5)
            return waits._added(new), None

        return jax.lax.scan(count, self, jax.tree.map(lambda x: x[:, None], (self.bits, self.files)))[0]

    def _count_bits(self, scenario: Scenario, left: Tags, chance: Any) -> "Waits":
        wait_s, deadline_s = left.age * scenario.period_s, scenario.traffic.queue_terms().deadline_s
        late = 0.0 if deadline_s is None else wait_s > deadline_s + 1e-3 * scenario.period_s
        after = self._counted(DELAYS, left.weight, wait_s, chance, bits=1.0, late_bits=late)
        if not scenario.has_latency:
            return after
        past_latency_s = (left.age - scenario.backhaul.latency_periods(scenario.period_s)) * scenario.period_s
        return after._counted(DELAYS.past_offset, left.weight, jnp.maximum(past_latency_s, 0), chance)

    def _count_files(self, scenario: Scenario, left: Tags, got_bits: Any, chance: Any) -> "Waits":
        time_s = jnp.maximum(left.age, 1) * scenario.period_s
        rate_bps = got_bits / time_s
        return self._counted(THROUGHPUTS, left.weight, rate_bps, chance, files=1.0, file_s=time_s, file_bps=rate_bps)

    def _counted(self, histogram: Histogram, weight: Array, values: Array, chance: Any, **terms: Any) -> "Waits":
        """Add the weighted ``terms`` to the sums. One of the ``values``, chosen by weight, goes into the histogram."""
        sums = {name: self.sums[name].add(total(weight * x)) for name, x in terms.items()}
        running = _running(weight)
        chosen = jnp.stack(
            [histogram.bin_of(once(_at(_first(running, chance * running[-1]), values)), jnp), running[-1]]
        )
        return self._replace(sums=self.sums | sums, histograms=self.histograms | {histogram.name: chosen})


class _Queue(NamedTuple):
    joined: Array
    """``[period, user, lane]``: the bits that have joined since the start of the block."""
    left_bits: Array
    stretch: Stretch

    def follow(self, old: Tags, new: Tags, chance: Array) -> tuple[Tags, Tags]:
        """The tags that stay, and those that left after the warm-up, with their whole waits as their ages."""
        tags = jax.tree.map(lambda slots, one: jnp.concatenate([slots, one[None]]), old, new)
        ran, periods = self.stretch.ran, self.stretch.ran.sum().astype(chance.dtype)

        def count(stays: Array, now: tuple[Array, Array, Array]) -> tuple[Array, None]:
            has_run, left_bits, joined = now
            return stays + jnp.where(has_run & (left_bits > behind_bits + joined), 1, 0), None

        behind_bits = once(tags.behind_bits)
        stays = jax.lax.scan(count, jnp.zeros_like(behind_bits), (ran, self.left_bits, self.joined), unroll=4)[0]
        counts = (stays < periods) & (stays >= (ran & ~self.stretch.counted).sum())
        left = once(tags._replace(weight=jnp.where(counts, tags.weight, 0), age=tags.age + stays + 1))
        tags = tags._replace(
            weight=jnp.where(stays < periods, 0, tags.weight),
            behind_bits=tags.behind_bits + self.joined[-1],
            age=tags.age + periods,
        )
        old, new = (jax.tree.map(lambda x, part=part: x[part], tags) for part in (slice(-1), -1))
        old, new = once((old, new))
        lightest, both = index(old.weight) == once(winner(-old.weight)), old.weight + new.weight
        kept = jax.tree.map(lambda a, b: jnp.where(lightest & (chance * both < new.weight), b, a), old, new)
        return kept._replace(weight=jnp.where(lightest, both, old.weight)), left


def _tag_a_file(arrivals: Arrivals, joined: Array, ran: Array, chance: Array) -> Tags:
    files = _running(jnp.where(ran, arrivals.files, 0))
    period = _first(files, chance * files[-1])
    behind_bits, size_bits = (_at(period, x) for x in (arrivals.behind_bits - joined, arrivals.size_bits))
    return once(Tags(files[-1], behind_bits, age=-period, size_bits=size_bits))


def _running(values: Array) -> Array:
    """The cumulative sum over the first axis, in order, so that it rounds alike in every batch."""

    def add(so_far: Array, x: Array) -> tuple[Array, Array]:
        return so_far + x, so_far + x

    return jax.lax.scan(add, jnp.zeros_like(values[0]), values)[1]


def _first(running: Array, level: Array) -> Array:
    """The first place at which a cumulative sum reaches ``level``."""
    return once(total(jnp.where(running < level, 1.0, 0.0)))


def _at(place: Array, values: Any) -> Array:
    return total(jnp.where(index(values) == place, values, 0))
