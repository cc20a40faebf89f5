"""The model's yes-or-no decisions, as jumps (the exact model) or as ramps (the relaxed one)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once

_WIDEST_IN_STEPS, _NARROWEST = 3.0, 0.005
"""A slow battery would dwell on a wide ramp, half up, where the real one flickers at its threshold."""


class Jumps(NamedTuple):
    """Gates that give 0 or 1."""

    def covers(self, supply: Array, need: Array) -> Array:
        """1 where ``supply`` covers ``need``."""
        return jnp.where(supply >= need, 1.0, 0.0)

    def chance(self, uniform: Array, probability: Array) -> Array:
        """1 with ``probability``, given a uniform draw."""
        return jnp.where(uniform < probability, 1.0, 0.0)

    def steadied(self, feedback: Array | float) -> "Jumps":
        return self


class Ramps(NamedTuple):
    """Gates that pass from 0 to 1 continuously, and become `Jumps` as ``width`` shrinks."""

    width: Array
    steadiness: float = 0.0
    """The least width, over a decision's feedback. A much steeper ramp overshoots, and its derivatives blow up."""

    def covers(self, supply: Array, need: Array) -> Array:
        """A cubic step, from 0 to 1 as ``supply / need`` goes from about 1 − width to 1 + width."""
        x = jnp.clip(once(2 * (supply - need) / (self.width * (supply + need) + 1e-15)), -1, 1)
        return 0.5 + x * (0.75 - 0.25 * x * x)

    def chance(self, uniform: Array, probability: Array) -> Array:
        """The share of a short arc around ``uniform`` that lies in [0, probability) on the unit circle.

        Wrapping round keeps the mean at exactly ``probability`` and its slope at 1, even at 0 and 1.
        """
        arc = self.width / 16  # part packets bias the battery, so they are kept rare

        def measure(upto: Array) -> Array:
            turns = jnp.floor(upto)
            return turns * probability + jnp.minimum(upto - turns, probability)

        return (measure(uniform + arc / 2) - measure(uniform - arc / 2)) / arc

    def steadied(self, feedback: Array | float) -> "Ramps":
        """The gates for a decision whose yes uses up the share ``feedback`` of the next supply."""
        if not self.steadiness:
            return self
        feedback = jax.lax.stop_gradient(feedback)
        widest = jnp.minimum(self.width, jnp.maximum(_WIDEST_IN_STEPS * feedback, _NARROWEST))
        return self._replace(width=jnp.maximum(widest, self.steadiness * feedback))


Gates = Jumps | Ramps
