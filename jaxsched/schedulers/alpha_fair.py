"""Long-term α-fairness under the same average backhaul limit as `MaxMin`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.users import largest
from jaxsched.schedulers.adaptive import LAST_STEP, AdaptiveState, Priority
from jaxsched.schedulers.dual import DualScheduler, adaptive_choice


class AlphaFair(DualScheduler):
    """Maximises ``Σ U(average rate)``, where ``U′(r) = r^−fairness``.

    A fairness of 1 is proportional fairness and 0 is the sum rate. Each user has a target of its own,
    ``s_k = (U′)⁻¹(λ_k)``, up to what the backhaul could give it.
    """

    _: dataclasses.KW_ONLY
    adaptive: bool = adaptive_choice()

    def target(self, lam: Array, share: Array) -> Array:
        return self.demand(lam, share * (len(lam) if self.pooled else 1))

    def _pace(self, state: AdaptiveState) -> Array:
        """The weight of the newest period in the average. A steep utility needs a long one."""
        return jnp.maximum(3 / (state.periods_up + 3 * len(state.level)), LAST_STEP / jnp.maximum(self.fairness, 1))

    def _priority(self, state: AdaptiveState) -> Priority:
        """``U′(T)``, over the highest, where the level T is the user's average rate."""
        average = state.level + 1e-4 * state.reach * jnp.minimum(state.mean_rate, 1) + 1e-15
        once_served = average + self._pace(state) * state.reach
        # The logarithm's slope is huge before a user is first served, so derivatives use the secant of one service.
        held, secant = jax.lax.stop_gradient((average, 1 / once_served))
        log_slope = -self.fairness * (jnp.log(held) + secant * (average - held))
        weight = jnp.exp(jnp.maximum(log_slope - largest(log_slope), -40))
        return Priority(weight, self.fairness * self._pace(state) / once_served)

    def _learn(self, state: AdaptiveState, rate: Array, up: Array) -> tuple[Array, Array]:
        target = up * state.level
        return state.level + self._pace(state) * (rate - target), target
