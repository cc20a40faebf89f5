"""The scan over periods, for a batch of seeds on the last axis of every array.

The outer scan makes a block of random draws at once; the inner one steps through it. Blocks are aligned
to period 0 and periods outside the `Span` are skipped, so a run may pause anywhere and go on unchanged.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.allocation.relaxed import PRICE
from jaxsched.base.fusion import as_one_kernel
from jaxsched.base.numerics import Sum
from jaxsched.base.parts import built_in
from jaxsched.base.users import select
from jaxsched.engine import period, tally
from jaxsched.engine.period import Rule, State
from jaxsched.engine.rules import rule_for
from jaxsched.engine.traces import Recording, Tape
from jaxsched.model.draws import BLOCK, Draws
from jaxsched.scenario.scenario import Scenario


class Span(NamedTuple):
    """Run periods ``start <= t < stop`` and count those from ``warmup`` on. Each is (block, offset)."""

    start: Any
    warmup: Any
    stop: Any

    @staticmethod
    def of(start: int, warmup: int, stop: int) -> "Span":
        return Span(*(np.array(divmod(t, BLOCK), np.int32) for t in (start, warmup, stop)))


class Carry(NamedTuple):
    """Everything needed to go on with a run. Every array has seeds last."""

    state: State
    fading: Any
    """The fading's state at the start of the current block."""
    harvest: Any
    tally: tally.Tally
    totals: dict[str, Sum]
    opening: Any
    """The scheduler's state in the block where the warm-up ended."""


def sources(scenario: Scenario, keys: Array, block: Array, rule: Rule) -> tuple[Draws, Draws]:
    """The draws of the fading and of the harvest."""
    fading = Draws(keys, block, scenario.period_s, scenario.channel.users, rule.gates, family=0)
    return fading, dataclasses.replace(fading, family=1)


def begin(scenario: Scenario, keys: Array, relaxed: bool) -> Carry:
    """The carry before period 0. ``keys`` is uint32 ``[2, seed]``."""
    fading, harvest = sources(scenario, keys, jnp.int32(0), rule_for(scenario, relaxed))
    state = period.start(scenario, keys.shape[-1])
    counts = tally.empty(scenario.channel.data_users, keys.shape[-1])
    totals = {name: Sum.of(zeros) for name, zeros in counts.sums.items()}
    carry = Carry(
        state, scenario.channel.fading.init(fading), scenario.harvest.init(harvest), counts, totals, state.scheduler
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), carry)  # no weak types


def advance(
    scenario: Scenario,
    keys: Array,
    carry: Carry,
    tape: Tape,
    span: Span,
    blocks: int | None,
    relaxed: bool,
    recording: Recording,
    *,
    native: bool = False,
) -> tuple[Carry, Tape]:
    """Run through ``span``, which must lie within ``blocks`` blocks.

    With ``blocks=None`` one compilation serves any span, but reverse mode is not possible. ``native``
    compiles each block's periods `as_one_kernel`.
    """
    rule, channel, seeds = rule_for(scenario, relaxed), scenario.channel, keys.shape[-1]
    fading, harvest = sources(scenario, keys, jnp.int32(0), rule)
    fixed_fading, fixed_harvest = channel.fading.prepare(fading), scenario.harvest.prepare(harvest)
    mean_snr_per_w = channel.mean_snr_per_w(scenario.radio.noise_w)
    # Reverse mode keeps one carry a block and one price a period, and recomputes the rest.
    keep = jax.checkpoint_policies.save_only_these_names(PRICE)
    checkpoint = functools.partial(jax.checkpoint, policy=keep, prevent_cse=False)

    @checkpoint
    def run_period(inner: tuple[State, tally.Tally], inputs: tuple) -> tuple[tuple[State, tally.Tally], dict]:
        (state, counts), (fade, harvest_j, live, counted) = inner, inputs
        draw = period.make_draw(scenario, mean_snr_per_w * fade, jnp.broadcast_to(harvest_j, seeds))
        after, happened = period.step(scenario, state, draw, rule)
        counts = tally.add(counts, scenario, state, happened, live, counted)
        return (select(live, after, state), counts), recording.pick(scenario, state, draw, happened)

    @checkpoint
    def run_block(outer: tuple[Carry, Tape], block: Array) -> tuple[Carry, Tape]:
        carry, tape = outer
        fading, harvest = sources(scenario, keys, block, rule)
        fade, fading_state = channel.fading.step(fixed_fading, carry.fading, fading)
        harvest_j, harvest_state = scenario.harvest.step(fixed_harvest, carry.harvest, harvest)
        if not built_in(type(channel.fading)):
            harvest_j += 0 * jnp.sqrt(fade).sum(1)  # a NaN or negative gain would pass for no signal: expose it
        live = _reached(block, span.start) & ~_reached(block, span.stop)
        inputs = (fade, harvest_j, live, live & _reached(block, span.warmup))
        periods = functools.partial(jax.lax.scan, run_period, (carry.state, carry.tally), inputs)
        (state, counts), samples = as_one_kernel(periods) if native else periods()

        opens = (block <= span.warmup[0]) & live[0]
        paused = carry._replace(state=state, tally=counts, opening=select(opens, carry.state.scheduler, carry.opening))
        totals, counts = tally.flush(carry.totals, counts)
        done = paused._replace(fading=fading_state, harvest=harvest_state, tally=counts, totals=totals)
        return select(live[-1], done, paused), recording.write(tape, samples, live)

    if blocks is None:
        end = span.stop[0] + (span.stop[1] > 0)
        return jax.lax.fori_loop(span.start[0], end, lambda block, outer: run_block(outer, block), (carry, tape))
    numbers = span.start[0] + jnp.arange(blocks, dtype=jnp.int32)
    return jax.lax.scan(lambda outer, block: (run_block(outer, block), None), (carry, tape), numbers)[0]


def _reached(block: Array, moment: Array) -> Array:
    """``[period]``: which periods of ``block`` come at or after ``moment``."""
    return (block > moment[0]) | ((block == moment[0]) & (jnp.arange(BLOCK) >= moment[1]))
