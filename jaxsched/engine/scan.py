"""The scan over periods: the one loop behind `simulate`, `sweep`, `rollout` and their derivatives.

A run has three phases. `begin` makes the first `Carry`, `advance` takes it through some periods, and `conclude`
turns its sums into metrics. The host calls `advance` many times, so that a progress bar moves and Ctrl-C acts. Under a
caller's `jit`, `run` does all three in one program.

`advance` is two nested loops. The outer one goes over *blocks* of 32 periods, and draws all the random numbers of a
block at once, which is far quicker than drawing them period by period. The inner one is a `lax.scan` of
`period.step` over that block.

Blocks are aligned to period 0, and a run may start or stop inside one. The whole block is then still drawn and
stepped through, but the periods outside the `Span` are not *live*: their results are thrown away by a `select`. So all
shapes are fixed, one compiled program serves any length, and a run that is paused and resumed gives the numbers of an
unbroken one.

Sums over a block are kept in plain float32. When a block is finished they move into compensated totals, because a
float32 sum would stop growing after some millions of periods.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.fusion import as_one_kernel
from jaxsched.base.numerics import Sum, float_type
from jaxsched.base.users import select
from jaxsched.engine import period, tally
from jaxsched.engine.batch import Batch, or_point_by_point
from jaxsched.engine.carry import Carry
from jaxsched.engine.meters.base import PeriodView, RunTotals
from jaxsched.engine.meters.waits import Entry, Stretch, Waits
from jaxsched.engine.metrics import CHECKS, HISTOGRAMS, checks_of, measure
from jaxsched.engine.ranges import out_of_range
from jaxsched.engine.rehearsal import first_state
from jaxsched.engine.sources import mean_channels, sources
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.state import MeanChannels, State, make_inputs
from jaxsched.engine.tiles import in_tiles
from jaxsched.engine.traces import TraceBuffer
from jaxsched.model.draws import BLOCK
from jaxsched.model.moment import Moment
from jaxsched.radio.base import KEPT_GRANT, KEPT_PRICE

Groups = dict[str, dict[str, Any]]
"""Named groups of named arrays, such as a run's ``"metrics"`` and its ``"trace"``."""


class PeriodIndex(NamedTuple):
    """A period's number, as a block and an offset, so that it may pass 2**31."""

    block: Any
    offset: Any

    @staticmethod
    def of(period: int) -> "PeriodIndex":
        return PeriodIndex(block=np.asarray(period // BLOCK, np.int32), offset=np.asarray(period % BLOCK, np.int32))

    def reached_in(self, block: Array) -> Array:
        """``[period]``: which periods of ``block`` come at or after this one."""
        return (block > self.block) | ((block == self.block) & (jnp.arange(BLOCK) >= self.offset))


class Span(NamedTuple):
    """Run periods ``start <= t < stop`` and count those from ``warmup`` on."""

    start: PeriodIndex
    warmup: PeriodIndex
    stop: PeriodIndex
    counted: Any
    """How many periods lie from ``warmup`` to ``stop``, as a float."""
    is_last: Any
    """Whether the run ends at ``stop``. The waits of an unfinished block are then counted, so it cannot go on."""

    @staticmethod
    def of(start: int, warmup: int, stop: int, *, is_last: bool = True) -> "Span":
        return Span(
            PeriodIndex.of(start),
            PeriodIndex.of(warmup),
            PeriodIndex.of(stop),
            counted=np.asarray(stop - warmup, float_type()),
            is_last=np.asarray(is_last),
        )

    @property
    def end_block(self) -> Array:
        return self.stop.block + (self.stop.offset > 0)


class _PeriodOfBlock(NamedTuple):
    """What the inner scan is given for a period. With a leading axis, it holds all the periods of a block."""

    drawn: dict[str, Array]
    """The value of each of the run's processes, by the name of its stream."""
    block: Array
    offset: Array
    live: Array
    """Whether it lies in the span."""
    counted: Array
    """Whether it also lies after the warm-up."""


class Blocks(NamedTuple):
    """The static length of the outer scan."""

    length: int
    spare: bool = False
    """Whether the span may be much shorter. The blocks past its end are then skipped."""


def run(batch: Batch, span: Span, *, spec: ProgramSpec, rows: int, blocks: Blocks | None) -> Groups:
    """The metrics and ``rows`` rows of traces, ``[point, seed, ...]``, of a run from period 0.

    A traced function cannot warn. So where a number is out of range or a plug-in has failed, they are NaN.
    """
    carry, traces = begin(batch, spec=spec, rows=rows)
    carry, traces = advance(batch, carry, traces, span=span, spec=spec, blocks=blocks)
    found = conclude(batch, carry, traces, span=span)
    is_void = out_of_range(batch)[:, None]
    for name, flags in found.pop(CHECKS).items():
        if spec.plugin_checks.is_fatal(name):
            is_void |= flags > 0
    factor = jnp.where(is_void, jnp.nan, 1.0)
    return jax.tree.map(lambda x: x * jnp.expand_dims(factor, range(2, x.ndim)), found)


@or_point_by_point
def begin(batch: Batch, *, spec: ProgramSpec, rows: int, wait: Any = 0) -> tuple[Carry, TraceBuffer]:
    """The carry before period 0, and empty traces whose first row comes after ``wait`` periods."""
    scenario = batch.lanewise
    state = first_state(scenario, spec, batch.lanes)
    counts = tally.empty(batch.first, spec, batch.lanes)
    keeps_waits = scenario.has_queues and not spec.smoothing.slopes_only
    carry = Carry(
        state,
        sources={name: source.init() for name, source in sources(batch, spec.smoothing).items()},
        tally=counts,
        totals={name: Sum.of(zeros) for name, zeros in counts.sums.items()},
        opening=state.scheduler,
        waits=Waits.blank(scenario, batch.lanes) if keeps_waits else None,
        drops=mean_channels(batch) if scenario.channel.has_drops else None,
    )
    traces = TraceBuffer.blank(batch.first, spec, rows, batch.lanes, wait)
    # A weakly typed array would come back from the first segment with another type, and so compile the program again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), (carry, traces))


@or_point_by_point
def advance(
    batch: Batch, carry: Carry, traces: TraceBuffer, *, span: Span, spec: ProgramSpec, blocks: Blocks | None
) -> tuple[Carry, TraceBuffer]:
    """Run through ``span``. With ``blocks=None`` one compilation serves any span, but not reverse mode."""
    # Histograms and traces need scatters, which no kernel can hold. So may a derivative, to transpose a lookup.
    one_kernel = not spec.smoothing.smooth and carry.waits is None and not traces.rows

    def run_tile(tile: Batch, first: tuple[Carry, TraceBuffer]) -> tuple[Carry, TraceBuffer]:
        start, empty = first
        means = mean_channels(tile) if start.drops is None else start.drops
        changing = (start._replace(drops=None), empty)  # the loop need not carry the drops
        loop = _loop_over_blocks(tile, means, changing, span=span, spec=spec, blocks=blocks)
        end, filled = as_one_kernel(loop, outermost=True) if one_kernel else loop()
        return end._replace(drops=start.drops), filled

    return in_tiles(run_tile, batch, (carry, traces), one_kernel=one_kernel)


def _loop_over_blocks(
    batch: Batch,
    means: MeanChannels,
    first: tuple[Carry, TraceBuffer],
    *,
    span: Span,
    spec: ProgramSpec,
    blocks: Blocks | None,
) -> Callable[[], tuple[Carry, TraceBuffer]]:
    """The outer loop from ``first`` through ``span``, as a function that `as_one_kernel` can trace.

    What is the same in every block is worked out here, outside that function.
    """
    first_carry, first_traces = first
    keeps_waits = first_carry.waits is not None
    scenario = batch.lanewise
    processes = sources(batch, spec.smoothing)
    keys = batch.lane_keys
    if spec.smoothing.smooth:  # so that reverse mode sums over the lanes once, and not in every period
        means = _in_every_lane(means, batch)
    fixed = {name: source.prepare() for name, source in processes.items()}

    def run_period(inner: tuple[State, tally.Tally], slot: _PeriodOfBlock) -> tuple[tuple[State, tally.Tally], Any]:
        state, counts = inner
        moment = Moment(keys, slot.block, slot.offset, scenario.period_s)
        inputs = make_inputs(scenario, moment, means, slot.drawn)
        after, outcome = period.step(scenario, state, inputs, spec)
        view = PeriodView(scenario, state, inputs, outcome, after)
        counts = tally.add(counts, view, live=slot.live, counted=slot.counted)
        faults = {name: slot.live & found for name, found in spec.plugin_checks.check_period(after, outcome).items()}
        counts = tally.flag(counts, faults)
        entry = Entry.of(outcome.flow) if keeps_waits and outcome.flow is not None else None
        return (select(slot.live, after, state), counts), (first_traces.sample(view), entry)

    # Reverse mode keeps one carry a block. Within a block it keeps each period's state and allocation.
    each_period = spec.smoothing.checkpointed(run_period, KEPT_GRANT, KEPT_PRICE)

    def run_block(block: Array, outer: tuple[Carry, TraceBuffer]) -> tuple[Carry, TraceBuffer]:
        carry, traces = outer
        drawn = {}
        moved_on = {}
        for name, source in processes.items():
            drawn[name], moved_on[name] = source.step(fixed[name], carry.sources[name], block)
        live = span.start.reached_in(block) & ~span.stop.reached_in(block)
        carry = carry._replace(tally=tally.flag(carry.tally, spec.plugin_checks.check_draws(drawn, live)))
        slots = _PeriodOfBlock(
            drawn,
            block=jnp.full(BLOCK, block),
            offset=jnp.arange(BLOCK, dtype=jnp.int32),
            live=live,
            counted=live & span.warmup.reached_in(block),
        )
        is_finished = live[-1]
        # The scheduler's state is noted at the start of each block, up to that in which the warm-up ends.
        notes_opening = (block <= span.warmup.block) & live[0]

        def run_periods() -> Any:
            """The sums are closed in the same kernel, as each that stood outside would be started by itself."""
            (state, counts), by_period = jax.lax.scan(each_period, (carry.state, carry.tally), slots)
            totals, counts = select(is_finished, tally.flush(carry.totals, counts), (carry.totals, counts))
            opening = select(notes_opening, carry.state.scheduler, carry.opening)
            return state, counts, totals, opening, by_period

        state, counts, totals, opening, (samples, entries) = as_one_kernel(run_periods)

        waits = None
        if carry.waits is not None:
            # Waits are followed a whole block at a time. A paused block keeps its log until it is finished.
            ran = ~span.stop.reached_in(block) & (is_finished | span.is_last)
            stretch = Stretch(keys, block, ran=ran, counted=span.warmup.reached_in(block))
            waits = carry.waits.with_periods(entries, live).with_block(scenario, stretch)
        # A paused block is drawn again when the run goes on, so its processes must stay at its start.
        source_states = select(is_finished, moved_on, carry.sources)
        after = Carry(state, sources=source_states, tally=counts, totals=totals, opening=opening, waits=waits)
        return after, traces.with_block(samples, live, spec.recording.stride)

    def run_all() -> tuple[Carry, TraceBuffer]:
        # JAX caches loop bodies by identity. A fresh `partial` forces a new trace for each layout.
        each_block = functools.partial(run_block)
        if blocks is None:
            return jax.lax.fori_loop(span.start.block, span.end_block, each_block, first)

        def run_or_skip(outer: tuple[Carry, TraceBuffer], block: Array) -> tuple[tuple[Carry, TraceBuffer], None]:
            if blocks.spare:
                return jax.lax.cond(block < span.end_block, each_block, lambda _, same: same, block, outer), None
            return each_block(block, outer), None

        numbers = span.start.block + jnp.arange(blocks.length, dtype=jnp.int32)
        last, _ = jax.lax.scan(spec.smoothing.checkpointed(run_or_skip, KEPT_PRICE), first, numbers)
        return last

    return run_all


def _in_every_lane(means: MeanChannels, batch: Batch) -> MeanChannels:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), batch.lanes)), means)


def conclude(batch: Batch, carry: Carry, traces: TraceBuffer, *, span: Span) -> Groups:
    """The metrics, traces and checks, ``[point, seed, ...]``, of a run that has reached the end of ``span``."""
    found = _conclude(batch, carry, traces, span=span)
    if batch.fits_lanes:
        return found
    return jax.tree.map(lambda x: x[:, 0], found)  # each point was concluded as a batch of one point


@or_point_by_point
def _conclude(batch: Batch, carry: Carry, traces: TraceBuffer, *, span: Span) -> Groups:
    scenario = batch.lanewise
    sums = {name: total.value + (total.residue + carry.tally.sums[name]) for name, total in carry.totals.items()}
    counted = RunTotals(
        scenario,
        sums=sums,
        periods=span.counted,
        peak_bits=carry.tally.peak_bits,
        backlog_bps=scenario.scheduler.backlog_bps(carry.opening, carry.state.scheduler),
        waits=_last_waits(batch, carry, span, sums["sent_bits"]) if scenario.has_queues else None,
        drops=None if carry.drops is None else _in_every_lane(carry.drops, batch),
    )
    metrics = measure(counted)
    means = mean_channels(batch) if counted.drops is None else counted.drops
    found = {
        "metrics": metrics,
        "trace": traces.rows,
        CHECKS: carry.tally.faults | checks_of(counted, carry.state, metrics, means),
    }
    histograms = {} if counted.waits is None else counted.waits.histograms
    histograms = {name: x.reshape(batch.points, batch.seeds, *x.shape[1:]) for name, x in histograms.items()}
    return jax.tree.map(batch.by_point, found) | {HISTOGRAMS: histograms}


def _last_waits(batch: Batch, carry: Carry, span: Span, sent_bits: Array) -> Waits:
    """The waits at the end of a run, in which bits that are stuck count with their wait so far.

    Those are the bits that have waited for half of the run, and all those of a user who was sent nothing.
    """
    scenario = batch.lanewise
    if carry.waits is None or carry.state.queues is None:
        return Waits.blank(scenario, batch.lanes)
    least_age = jnp.where(sent_bits > 0, span.counted / 2, 0)
    return carry.waits.with_stuck(scenario, carry.state.queues.bits.value, least_age)
