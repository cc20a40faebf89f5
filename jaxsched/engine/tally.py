"""Running metrics. They take the same memory after ten periods as after ten billion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.engine import audit
from jaxsched.engine.period import Period, State, averages
from jaxsched.scenario.scenario import Scenario


class Tally(NamedTuple):
    """What changes every period."""

    sums: dict[str, Array]
    """Plain sums over the current block."""
    queue_bits: Array
    peak_bits: Array
    faults: dict[str, Array]
    """1 for each of `audit.faults` that has happened, in the warm-up too."""


OWN = "own_"
"""Starts the names of the sums that plug-ins declare."""
SUMMED = ("battery_j", "down", "dropped", "degraded", "unconverged")
LEDGER = ("harvested_j", "drawn_j", "spilled_j", "lost_j", "stored_j")


def empty(scenario: Scenario, state: State, lanes: int) -> Tally:
    zeros = jnp.zeros((scenario.channel.data_users, lanes))
    sums = {"rate_bps": zeros, **dict.fromkeys(SUMMED + LEDGER, zeros[0])}
    for name, value in averages(scenario, state).items():
        if jnp.shape(value) not in ((lanes,), zeros.shape):
            raise ValueError(f"The metric {name!r} has shape {jnp.shape(value)}: give [seed] or [user, seed].")
        sums[OWN + name] = jnp.zeros(jnp.shape(value))
    return Tally(sums, queue_bits=zeros, peak_bits=zeros, faults=dict.fromkeys(audit.faults(scenario), zeros[0]))


def flag(tally: Tally, found: dict[str, Array]) -> Tally:
    """Note the faults that are true in ``found``."""
    return tally._replace(
        faults=tally.faults | {name: jnp.where(x, 1, tally.faults[name]) for name, x in found.items()}
    )


def add(
    tally: Tally, scenario: Scenario, state: State, after: State, period: Period, live: Array, counted: Array
) -> Tally:
    """Count a period that began in ``state``. Queues also fill during the warm-up; nothing else does."""
    rate_bps = period.grant.rate * scenario.radio.bandwidth_hz
    values = {
        "rate_bps": rate_bps,
        "battery_j": state.charge.value,
        "down": 1 - period.budget.up,
        "dropped": scenario.channel.users - scenario.channel.data_users - period.calls.served,
        "degraded": period.calls.degraded,
        "unconverged": jnp.where(period.grant.converged, 0.0, 1.0),
        **period.ledger._asdict(),
        **{OWN + name: value for name, value in averages(scenario, after).items()},
    }
    sums = {name: tally.sums[name] + jnp.where(counted, values[name], 0) for name in values}
    inflow = jax.lax.stop_gradient((rate_bps - scenario.share_bps) * scenario.period_s)
    queue = jnp.maximum(tally.queue_bits + jnp.where(live, inflow, 0), 0)
    peak = jnp.maximum(tally.peak_bits, jnp.where(counted, queue, 0))
    return tally._replace(sums=sums, queue_bits=queue, peak_bits=peak)


def flush(totals: dict[str, Sum], tally: Tally) -> tuple[dict[str, Sum], Tally]:
    """Move a block's sums into compensated totals, so that long runs do not stall in float32."""
    totals = {name: totals[name].add(value) for name, value in tally.sums.items()}
    return totals, tally._replace(sums=jax.tree.map(jnp.zeros_like, tally.sums))
