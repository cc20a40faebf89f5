"""The two smooth models. Both put ramps in place of the exact model's jumps, and run on the same draws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import USE_DIFFERENCES
from jaxsched.base.users import largest
from jaxsched.engine.spec import SmoothingMode
from jaxsched.model.gates import Gates
from jaxsched.radio.allocation import NO_CAPPED_GRADIENT, Allocation
from jaxsched.radio.base import Band, Links, Radio, Smoothing
from jaxsched.scenario.scenario import Scenario

_PRICE_STEP = 0.3
"""The step in ln(price) of the differences that give the slope of a policy's power."""
_JUST_BELOW = 1 - 1e-4
"""At the most power itself, the limit would cut that slope off."""
_LEAST_PRICE = 1e-15
"""The price is 0 before anyone has waited, and the derivative divides by its square."""
_POLICY_FEEDBACK = 3.5
"""In bit/s/Hz: a weight that this much service would use up has a damped derivative in the policy's eyes."""
_STEADINESS = 0.2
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
class _GuidedLinks:
    """`Links`, whose best power has the slope of a finite difference against the price.

    That power can be very steep, and jumps from one user's best to another's. A difference is bounded and sees jumps.
    It is one-sided, towards higher prices and of second order, because a slope at a power of 0 would reach no user.
    """

    exact: Links

    def __getattr__(self, name: str) -> Any:
        return getattr(self.exact, name)

    def best_data_w(self, weights: Array, price: Array) -> Array:
        links, held_weights, held_price = jax.lax.stop_gradient((self.exact, weights, price + _LEAST_PRICE))
        best_w, less_w, least_w = (
            links.best_data_w(held_weights, held_price * math.exp(steps * _PRICE_STEP)) for steps in range(3)
        )
        worth = largest(weights * links.band(best_w).rate_alone())
        cheapness = _relative_change(worth) - _relative_change(price)
        slope_w = once((3 * best_w - 4 * less_w + least_w) / (2 * _PRICE_STEP))
        return _JUST_BELOW * self.exact.best_data_w(held_weights, held_price) + slope_w * cheapness


def _relative_change(value: Array) -> Array:
    """0, with the derivative of ln(value)."""
    held = jax.lax.stop_gradient(value)
    return (value - held) * jnp.where(held > 1e-20, 1 / held, 0)


@dataclasses.dataclass(frozen=True)
class Smoothed(SmoothingMode):
    """SmoothingMode at the scenario's ``relaxation_width``."""

    def gates(self, scenario: Scenario) -> Ramps:
        return Ramps(scenario.relaxation_width, steadiness=_STEADINESS if self.slopes_only else 0.0)

    def radio(self, scenario: Scenario) -> Radio:
        return scenario.radio.smoothed(scenario.relaxation_width)

    def share(self, scenario: Scenario, band: Band, weights: Array, feedback: Array, **options: Any) -> Allocation:
        if options.keys() & {"user_cap", "sum_cap"}:
            raise ValueError(f"{NO_CAPPED_GRADIENT} {USE_DIFFERENCES}")
        feedback = jnp.asarray(feedback, weights.dtype)
        smoothing = Smoothing(scenario.relaxation_width, feedback, not self.slopes_only, queued=scenario.has_queues)
        return band.share(weights, smoothing, **options)

    def links(self, links: Links) -> Any:
        return _GuidedLinks(links) if self.slopes_only else links

    def weights(self, weights: Array, feedback: Callable[[], Array]) -> Array:
        """A policy's power follows ln(weight). Where one service uses a weight up, that loop would be unstable."""
        if not self.slopes_only:
            return weights
        held, least = jax.lax.stop_gradient((weights, _POLICY_FEEDBACK * feedback()))
        return held + (weights - held) * once(held / (jnp.maximum(held, least) + 1e-30))

    def checkpointed(self, function: Callable[..., Any], *kept: str) -> Callable[..., Any]:
        policy = jax.checkpoint_policies.save_only_these_names(*kept)
        return jax.checkpoint(function, policy=policy, prevent_cse=False)


GUIDED = Smoothed(smooth=True, slopes_only=True)
"""What autodiff differentiates by default: the exact allocation with a smooth derivative, and ramps elsewhere."""
RELAXED = Smoothed(smooth=True)
"""Smooth throughout, so that its derivative is that of its own values."""
