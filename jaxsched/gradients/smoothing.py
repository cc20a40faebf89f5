"""The two smooth models. Both put ramps in place of the exact model's jumps, and run on the same draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import USE_DIFFERENCES
from jaxsched.engine.spec import Decisions
from jaxsched.model.gates import Gates
from jaxsched.radio.allocation import NO_CAPPED_GRADIENT, Allocation
from jaxsched.radio.base import Band, Radio, Smoothing
from jaxsched.scenario.scenario import Scenario

_STEADINESS = 0.12
_WIDEST_IN_STEPS, _NARROWEST = 3.0, 0.005
"""A large battery would stay half up on a wide ramp for many periods, so the ramp narrows to a few of its steps."""


@dataclasses.dataclass(frozen=True)
class Ramps(Gates):
    """Gates that pass from 0 to 1 continuously, and become jumps as ``width`` shrinks."""

    width: Array
    steadiness: float = 0.0
    """The least width, as a share of a decision's feedback. A much steeper ramp makes derivatives blow up."""

    def covers(self, supply: Array, need: Array) -> Array:
        """A cubic step, from 0 to 1 as ``supply / need`` goes from about 1 − width to 1 + width."""
        x = jnp.clip(2 * (supply - need) / (self.width * (supply + need) + 1e-15), -1, 1)
        return 0.5 + x * (0.75 - 0.25 * x * x)

    def chance(self, uniform: Array, probability: Array) -> Array:
        """The share of a short arc around ``uniform`` that lies in [0, probability) on the unit circle.

        Wrapping round keeps the mean at exactly ``probability`` and its slope at 1, even at 0 and 1.
        """
        arc = self.width / 16  # fractions of a packet bias the battery, so they are kept rare

        def measure(upto: Array) -> Array:
            turns = jnp.floor(upto)
            return turns * probability + jnp.minimum(upto - turns, probability)

        return (measure(uniform + arc / 2) - measure(uniform - arc / 2)) / arc

    def steadied(self, feedback: Array | float) -> "Ramps":
        if not self.steadiness:
            return self
        feedback = jax.lax.stop_gradient(feedback)
        widest = jnp.minimum(self.width, jnp.maximum(_WIDEST_IN_STEPS * feedback, _NARROWEST))
        return dataclasses.replace(self, width=jnp.maximum(widest, self.steadiness * feedback))


@dataclasses.dataclass(frozen=True)
class SmoothDecisions(Decisions):
    """Decisions at the scenario's ``relaxation_width``."""

    def gates(self, scenario: Scenario) -> Ramps:
        return Ramps(scenario.relaxation_width, steadiness=_STEADINESS if self.slopes_only else 0.0)

    def radio(self, scenario: Scenario) -> Radio:
        return scenario.radio.smoothed(scenario.relaxation_width)

    def share(self, scenario: Scenario, band: Band, weights: Array, feedback: Array, **options: Any) -> Allocation:
        if options.keys() & {"user_cap", "sum_cap"}:
            raise ValueError(f"{NO_CAPPED_GRADIENT} {USE_DIFFERENCES}")
        feedback = jnp.asarray(feedback, weights.dtype)
        return band.share(weights, Smoothing(scenario.relaxation_width, feedback, not self.slopes_only), **options)

    def checkpointed(self, function: Callable[..., Any], *kept: str) -> Callable[..., Any]:
        policy = jax.checkpoint_policies.save_only_these_names(*kept)
        return jax.checkpoint(function, policy=policy, prevent_cse=False)


GUIDED = SmoothDecisions(smooth=True, slopes_only=True)
"""What autodiff differentiates by default: the exact allocation with a smooth derivative, and ramps elsewhere."""
RELAXED = SmoothDecisions(smooth=True)
"""Smooth throughout, so that its derivative is that of its own values."""
