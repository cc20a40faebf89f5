"""A period that is traced but never run, to learn the shapes, the types and the code of a scenario's parts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import is_float
from jaxsched.engine.meters.base import PeriodView
from jaxsched.engine.period import step
from jaxsched.engine.sources import STREAMS
from jaxsched.engine.spec import ProgramSpec, SmoothingMode
from jaxsched.engine.state import MeanChannels, State, make_inputs, start
from jaxsched.model.moment import Moment
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.base import Band
from jaxsched.scenario.scenario import Scenario


@dataclasses.dataclass(frozen=True)
class _Unsolved(SmoothingMode):
    """In place of the radio's solver, which is slow to trace, a formula that uses all of its arguments."""

    def share(self, scenario: Scenario, band: Band, weights: Array, feedback: Array, **options: Any) -> Allocation:
        caps = sum(len(x) if isinstance(x, str) else x for x in options.values())
        return Allocation(weights + caps, band.snr * feedback, weights * band.snr, jnp.isfinite(weights[0]))


def trace_period(scenario: Scenario, spec: ProgramSpec, seeds: int = 1) -> PeriodView:
    """A first period, on made-up draws."""
    before = start(scenario, seeds)
    drawn = {name: jnp.ones((*stream.shape(scenario), seeds)) for name, stream in STREAMS.items()}
    inputs = make_inputs(scenario, Moment.first(seeds, scenario.period_s), MeanChannels(jnp.ones((1, seeds))), drawn)
    after, outcome = step(scenario, before, inputs, spec._replace(smoothing=_Unsolved()))
    return PeriodView(scenario, before, inputs, outcome, after)


def first_state(scenario: Scenario, spec: ProgramSpec, seeds: int) -> State:
    """`start`, in the types that a period leaves. A plug-in may start a real number from a field of integers."""
    state = start(scenario, seeds)
    if all(map(is_float, jax.tree.leaves(scenario))):
        return state
    after = jax.eval_shape(lambda: trace_period(scenario, spec, seeds).after)
    return jax.tree.map(lambda first, later: jnp.asarray(first, later.dtype), state, after)
