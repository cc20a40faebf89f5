"""A period that is traced but never run."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.numerics import is_float
from jaxsched.engine.period import Rule, step
from jaxsched.engine.state import Period, PeriodInputs, State, make_inputs, start
from jaxsched.model.gates import Jumps
from jaxsched.model.moment import Moment
from jaxsched.scenario.scenario import Scenario


def trace_period(scenario: Scenario, seeds: int = 1) -> tuple[State, PeriodInputs, Period, State]:
    """A first period on made-up draws and allocations, to learn the shapes and the code of a scenario's parts."""
    before, ones = start(scenario, seeds), jnp.ones(seeds)
    drawn = dict.fromkeys(("fading", "harvest", "alpha", "traffic", "calls", "on"), ones)
    draw = make_inputs(scenario, Moment.first(seeds, scenario.period_s), ones, drawn)
    after, happened = step(scenario, before, draw, Rule(Jumps(), _stand_in))
    return before, draw, happened, after


def first_state(scenario: Scenario, seeds: int) -> State:
    """`start`, in the types that a period leaves. A plug-in may start a real number from a field of integers."""
    state = start(scenario, seeds)
    if all(map(is_float, jax.tree.leaves(scenario))):
        return state
    after = jax.eval_shape(lambda: trace_period(scenario, seeds)[-1])
    return jax.tree.map(lambda first, later: jnp.asarray(first, later.dtype), state, after)


def _stand_in(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
    """Uses all that it is given, and is quick to trace."""
    return Allocation(weights + sum(caps.values()), snr * feedback, weights * snr, jnp.isfinite(weights[0]))
