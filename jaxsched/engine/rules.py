"""The two rules that a period can run under."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.allocation import allocate, relaxed
from jaxsched.allocation.problem import Allocation
from jaxsched.base.parts import built_in
from jaxsched.base.users import largest
from jaxsched.engine.period import Rule
from jaxsched.model.gates import Jumps, Ramps
from jaxsched.scenario.scenario import Scenario

_USUAL_WEIGHTS = (1e-6, 1e6)


def rule_for(scenario: Scenario, is_relaxed: bool) -> Rule:
    """The exact model's rule, or the relaxed model's at the scenario's width."""

    def exact(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        return allocate.solve(weights, snr, **caps)

    def smooth(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        if caps:
            raise ValueError(allocate.NO_CAPPED_GRADIENT)
        return relaxed.solve(weights, snr, feedback, scenario.relaxation_width)

    rule = Rule(Ramps(scenario.relaxation_width), smooth) if is_relaxed else Rule(Jumps(), exact)
    return rule if built_in(type(scenario.scheduler)) else rule._replace(solver=_guarded(rule.solver))


def _guarded(solver: Callable[..., Allocation]) -> Callable[..., Allocation]:
    """``solver`` for a plug-in's weights. They may be of any size, and one that is NaN or +∞ makes the rates NaN."""

    def guarded(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        broken = largest(jnp.where((snr > 0) & ~(weights < jnp.inf), 1.0, 0.0)) > 0
        weights = jnp.where(snr > 0, weights, jnp.minimum(jnp.nan_to_num(weights), 0))
        top = jax.lax.stop_gradient(largest(weights))
        scale = jnp.where((top > 0) & ((top < _USUAL_WEIGHTS[0]) | (top > _USUAL_WEIGHTS[1])), 1 / top, 1)
        grant = solver(jnp.maximum(weights * scale, -1e3 * _USUAL_WEIGHTS[1]), snr, feedback * scale, **caps)
        return grant._replace(rate=grant.rate * jnp.where(broken, jnp.nan, 1))

    return guarded
