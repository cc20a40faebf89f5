"""The two rules that a period can run under."""

from jax import Array

from jaxsched.allocation import allocate, relaxed
from jaxsched.allocation.problem import Allocation
from jaxsched.engine.period import Rule
from jaxsched.model.gates import Jumps, Ramps
from jaxsched.scenario.scenario import Scenario


def rule_for(scenario: Scenario, is_relaxed: bool) -> Rule:
    """The exact model's rule, or the relaxed model's at the scenario's width."""

    def exact(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        return allocate.solve(weights, snr, **caps)

    def smooth(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
        if caps:
            raise ValueError(allocate.NO_CAPPED_GRADIENT)
        return relaxed.solve(weights, snr, feedback, scenario.relaxation_width)

    return Rule(Ramps(scenario.relaxation_width), smooth) if is_relaxed else Rule(Jumps(), exact)
