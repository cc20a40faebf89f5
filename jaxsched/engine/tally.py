"""Running metrics. They take the same memory after ten periods as after ten billion."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base import backend
from jaxsched.base.fusion import rewritten
from jaxsched.base.numerics import Sum, float_type
from jaxsched.engine.meters import meters_for
from jaxsched.engine.meters.base import Named, PeriodView
from jaxsched.engine.rehearsal import trace_period
from jaxsched.engine.spec import ProgramSpec
from jaxsched.scenario.scenario import Scenario

_REHEARSED_SEEDS = 2


class Tally(NamedTuple):
    """What changes every period."""

    sums: Named
    """Plain sums over the current block."""
    queue_bits: Array
    peak_bits: Array
    faults: Named
    """1 for each of `PluginChecks.faults` that has happened, in the warm-up too."""


def _count(view: PeriodView) -> Named:
    return {name: value for meter in meters_for(view.scenario) for name, value in meter.count(view).items()}


@functools.lru_cache(64)
def _counted_shapes(structure: Any, leaves: tuple[Any, ...], spec: ProgramSpec, _precision: np.dtype) -> Named:
    """A period is slow to trace, so all the programs of a run share this rehearsal of it."""

    def count(scenario: Scenario) -> Named:
        return _count(trace_period(scenario, spec, _REHEARSED_SEEDS))

    with backend.using(backend.layout_for(None)):  # the shapes are the same in all, and this one has the least code
        return jax.eval_shape(count, jax.tree.unflatten(structure, leaves))


def empty(scenario: Scenario, spec: ProgramSpec, lanes: int) -> Tally:
    """For ``lanes`` runs of scenarios that have the shapes of this one."""
    by_user = jnp.zeros((scenario.channel.data_users, lanes))
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), scenario))
    shapes = _counted_shapes(structure, tuple(leaves), spec, float_type())
    return Tally(
        sums={name: jnp.zeros((*value.shape[:-1], lanes)) for name, value in shapes.items()},
        queue_bits=by_user,
        peak_bits=by_user,
        faults=dict.fromkeys(spec.plugin_checks.faults, by_user[0]),
    )


def flag(tally: Tally, found: Named) -> Tally:
    """Note the faults that are true in ``found``."""
    return tally._replace(
        faults=tally.faults | {name: jnp.where(x, 1, tally.faults[name]) for name, x in found.items()}
    )


def add(tally: Tally, view: PeriodView, *, live: Array, counted: Array) -> Tally:
    """Count a period. Of all that is counted, only the backhaul's buffer also changes during the warm-up."""
    scenario, values = view.scenario, _count(view)
    sums = {name: tally.sums[name] + jnp.where(counted, values[name], 0) for name in values}
    inflow = jax.lax.stop_gradient((values["rate_bps"] - view.share_bps) * scenario.period_s)
    queue = jnp.maximum(tally.queue_bits + jnp.where(live, inflow, 0), 0)
    peak = jnp.maximum(rewritten(tally.peak_bits), jnp.where(counted, queue, 0))
    return tally._replace(sums=sums, queue_bits=queue, peak_bits=peak)


def flush(totals: dict[str, Sum], tally: Tally) -> tuple[dict[str, Sum], Tally]:
    """Move a block's sums into compensated totals, so that long runs do not stall in float32."""
    totals = {name: totals[name].add(value) for name, value in tally.sums.items()}
    return totals, tally._replace(sums=jax.tree.map(jnp.zeros_like, tally.sums))
