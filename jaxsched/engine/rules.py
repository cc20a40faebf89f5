"""The rules that a period can run under."""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.allocation import allocate, guided, relaxed
from jaxsched.allocation.problem import Allocation
from jaxsched.base.numerics import USE_DIFFERENCES
from jaxsched.base.parts import built_in
from jaxsched.base.users import largest
from jaxsched.engine.period import Rule
from jaxsched.model.gates import Jumps, Ramps
from jaxsched.scenario.scenario import Scenario

_STEADINESS = 0.12
_USUAL_WEIGHTS = (1e-6, 1e6)


class Model(enum.Enum):
    EXACT = enum.auto()
    GUIDED = enum.auto()
    """What autodiff differentiates: the exact allocation with a smooth derivative, and ramps for the other jumps."""
    RELAXED = enum.auto()
    """Smooth throughout, so that its derivative is that of its own values."""


def rule_for(scenario: Scenario, model: Model) -> Rule:
    """How ``model`` takes decisions, at the scenario's width."""

    def exact(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        return allocate.solve(weights, snr, **caps)

    def smooth(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        if caps:
            raise ValueError(f"{allocate.NO_CAPPED_GRADIENT} {USE_DIFFERENCES}")
        solve = guided.solve if model is Model.GUIDED else relaxed.solve
        return solve(weights, snr, jnp.asarray(feedback, snr.dtype), scenario.relaxation_width)

    ramps = Ramps(scenario.relaxation_width, steadiness=_STEADINESS if model is Model.GUIDED else 0.0)
    rule = Rule(Jumps(), exact) if model is Model.EXACT else Rule(ramps, smooth)
    return rule if built_in(type(scenario.scheduler)) else rule._replace(solver=guarded(rule.solver))


def guarded(solver: Callable[..., Allocation]) -> Callable[..., Allocation]:
    """``solver`` for a plug-in's weights. They may be of any size, and one that is NaN or +∞ makes the rates NaN."""

    def solve(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        broken = largest(jnp.where((snr > 0) & ~(weights < jnp.inf), 1.0, 0.0)) > 0
        weights = jnp.where(snr > 0, weights, jnp.minimum(jnp.nan_to_num(weights), 0))
        top = jax.lax.stop_gradient(largest(weights))
        scale = jnp.where((top > 0) & ((top < _USUAL_WEIGHTS[0]) | (top > _USUAL_WEIGHTS[1])), 1 / top, 1)
        grant = solver(jnp.maximum(weights * scale, -1e3 * _USUAL_WEIGHTS[1]), snr, feedback * scale, **caps)
        return grant._replace(rate=grant.rate * jnp.where(broken, jnp.nan, 1))

    return solve
