"""Running metrics. They take the same memory after ten periods as after ten billion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.base.users import total
from jaxsched.engine import audit, delays
from jaxsched.engine.period import Draw, Period, State, averages
from jaxsched.model.queues import Flow
from jaxsched.scenario.scenario import Scenario


class Tally(NamedTuple):
    """What changes every period."""

    sums: dict[str, Array]
    """Plain sums over the current block."""
    queue_bits: Array
    peak_bits: Array
    faults: dict[str, Array]
    """1 for each of `audit.faults` that has happened, in the warm-up too."""
    chosen_wait: Array | None = None
    """With queues: the wait of the bit that stands for this block."""


OWN = "own_"
"""Starts the names of the sums that plug-ins declare."""
SUMMED = ("battery_j", "down", "dropped", "degraded", "unconverged")
LEDGER = ("harvested_j", "drawn_j", "spilled_j", "lost_j", "stored_j")


def empty(scenario: Scenario, state: State, lanes: int) -> Tally:
    zeros = jnp.zeros((scenario.channel.data_users, lanes))
    sums = {"rate_bps": zeros, **dict.fromkeys(SUMMED + LEDGER, zeros[0])}
    if scenario.has_queues:
        sums |= dict.fromkeys(delays.summed(scenario, Flow(*[zeros] * len(Flow._fields))), zeros)
    if scenario.has_calls:
        sums |= {"talking": zeros[0], "blocking": zeros[0]}
    for name, value in averages(scenario, state).items():
        if jnp.shape(value) not in ((lanes,), zeros.shape):
            raise ValueError(f"The metric {name!r} has shape {jnp.shape(value)}: give [seed] or [user, seed].")
        sums[OWN + name] = jnp.zeros(jnp.shape(value))
    return Tally(
        sums,
        queue_bits=zeros,
        peak_bits=zeros,
        faults=dict.fromkeys(audit.faults(scenario), zeros[0]),
        chosen_wait=zeros if scenario.has_queues else None,
    )


def flag(tally: Tally, found: dict[str, Array]) -> Tally:
    """Note the faults that are true in ``found``."""
    return tally._replace(
        faults=tally.faults | {name: jnp.where(x, 1, tally.faults[name]) for name, x in found.items()}
    )


def add(
    tally: Tally,
    scenario: Scenario,
    state: State,
    after: State,
    draw: Draw,
    period: Period,
    live: Array,
    counted: Array,
) -> Tally:
    """Count a period that began in ``state``. Queues also fill during the warm-up; nothing else does."""
    rate_bps = period.grant.rate * scenario.radio.bandwidth_hz
    lines = scenario.channel.users - scenario.channel.data_users
    talking = lines if draw.talking is None else total(draw.talking)
    values = {
        "rate_bps": rate_bps,
        "battery_j": state.charge.value,
        "down": 1 - period.budget.up,
        "dropped": talking - period.calls.served,
        "degraded": period.calls.degraded,
        "unconverged": jnp.where(period.grant.converged, 0.0, 1.0),
        **period.ledger._asdict(),
        **{OWN + name: value for name, value in averages(scenario, after).items()},
    }
    if draw.talking is not None:
        values |= {"talking": talking, "blocking": jnp.where(talking == lines, 1.0, 0.0)}
    values |= delays.summed(scenario, period.flow) if period.flow else {}
    sums = {name: tally.sums[name] + jnp.where(counted, values[name], 0) for name in values}
    if tally.chosen_wait is not None and period.flow:
        chosen = delays.choose(tally.chosen_wait, *jax.lax.stop_gradient((period.flow, sums["sent_bits"])), draw.moment)
        tally = tally._replace(chosen_wait=jnp.where(counted, chosen, tally.chosen_wait))
    inflow = jax.lax.stop_gradient((rate_bps - scenario.share_bps) * scenario.period_s)
    queue = jnp.maximum(tally.queue_bits + jnp.where(live, inflow, 0), 0)
    peak = jnp.maximum(tally.peak_bits, jnp.where(counted, queue, 0))
    return tally._replace(sums=sums, queue_bits=queue, peak_bits=peak)


def flush(totals: dict[str, Sum], tally: Tally) -> tuple[dict[str, Sum], Tally]:
    """Move a block's sums into compensated totals, so that long runs do not stall in float32."""
    totals = {name: totals[name].add(value) for name, value in tally.sums.items()}
    return totals, tally._replace(sums=jax.tree.map(jnp.zeros_like, tally.sums))
