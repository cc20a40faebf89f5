"""Stochastic dual descent under an average backhaul limit: what `MaxMin` and `AlphaFair` share."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.logarithm import log
from jaxsched.base.parts import Number, choice, number
from jaxsched.base.users import total
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers import adaptive, debt
from jaxsched.schedulers.base import Cell, Scheduler
from jaxsched.schedulers.claims import with_arrivals

MEGA = 1e6
"""The multipliers work on rates in Mbit/s, which gives the step size its unit."""
_LEAST_LAMBDA = 1e-9
"""With queues, a user whose λ is 0 still gets what the others leave."""
_FULL_SHARE = 0.98
"""If every user gets this much of its backhaul share, the step size cannot be costing any rate."""


def adaptive_choice() -> Any:
    return choice(False, (False, True), "Use the update that needs no step size or first values")


class Multipliers(NamedTuple):
    lam: Array
    mu: Array


class QueuedMultipliers(NamedTuple):
    lam: Array
    mu: Array
    unclaimed: Array
    """The demand that no target has yet claimed, in bit/s."""


class DualScheduler(Scheduler):
    """Serves with weights ``λ − μ``, then ``λ ← (λ + ε (s − r))⁺`` and ``μ ← (μ + ε (r − c))⁺``.

    Finite traffic has already crossed the backhaul, so μ is then 0. With ``adaptive`` set,
    `adaptive.step` takes the place of that update.
    """

    differentiable: ClassVar[bool] = True
    step_size: Number = number(1e-3, "", 0, 100, "Step size ε, for rates in Mbit/s", label="step size, ε")
    fairness: Number = number(
        1.0, "", 0, 100, "Exponent of the α-fair utility; 1 is the logarithm", label="fairness exponent"
    )
    initial_lambda: Number = number(1.0, "", 0, 1e9, "First value of every λ", label="first λ")
    initial_mu: Number = number(0.0, "", 0, 1e9, "First value of every μ", label="first μ")
    pooled: bool = choice(False, (False, True), "Limit the average sum rate, with one μ, not each user")

    @abc.abstractmethod
    def target(self, lam: Array, share: Array) -> Array:
        """The rate s, in Mbit/s, that the multipliers ask for."""

    @abc.abstractmethod
    def _priority(self, state: adaptive.AdaptiveState) -> adaptive.Priority:
        """The adaptive update's λ."""

    @abc.abstractmethod
    def _learn(self, state: adaptive.AdaptiveState, rate: Array, up: Array) -> tuple[Array, Array]:
        """The adaptive update's next level, and the rate that it aimed at."""

    def allocate(self, weights: Array, cell: Cell) -> Allocation:
        return cell.allocate(weights, feedback=self.step_size / MEGA)

    def _allocate_adaptively(self, weights: Array, cell: Cell, feedback: Array) -> Allocation:
        """`allocate`, which a subclass may have replaced, with another feedback."""

        def solver(weights: Array, snr: Array, _: Array, **caps: Array) -> Allocation:
            return cell.solver(weights, snr, feedback * cell.bandwidth_hz, **caps)

        return self.allocate(weights, dataclasses.replace(cell, solver=solver))

    def demand(self, price: Array, limit: Array) -> Array:
        """``min((U′)⁻¹(price), limit)`` for the α-fair utility, whose ``U′(s) = s^−fairness``."""
        exponent = -log(jnp.clip(price, 1e-12, 1e30)) * (1 / jnp.maximum(self.fairness, 1e-6))
        return jnp.minimum(jnp.exp(jnp.minimum(exponent, 30)), limit)

    def init(self, users: int, seeds: int) -> Any:
        if getattr(self, "adaptive", False):
            return adaptive.init(users, seeds, self.pooled)
        mu = jnp.full((1 if self.pooled else users, seeds), self.initial_mu)
        return Multipliers(jnp.full((users, seeds), self.initial_lambda), mu)

    def init_with_queues(self, users: int, seeds: int) -> Any:
        state, unclaimed = self.init(users, seeds), jnp.zeros((users, seeds))
        if isinstance(state, adaptive.AdaptiveState):
            return state._replace(unclaimed=unclaimed)
        return QueuedMultipliers(state.lam, state.mu, unclaimed) if isinstance(state, Multipliers) else state

    def _claimed(self, lam: Array, share: Array, unclaimed: Array) -> Array:
        """`target`, held to the demand. One user may take the whole backhaul."""
        return jnp.minimum(self.target(lam, len(lam) * share), unclaimed)

    def weights_for(self, state: Any, cell: Cell) -> Array:
        if not isinstance(state, adaptive.AdaptiveState):
            return state.lam - state.mu if cell.queue_bits is None else state.lam + _LEAST_LAMBDA
        lam = self._priority(adaptive.observe(state, cell)[0]).weight
        return lam - debt.prices(state.debt, lam)

    def feedback_for(self, state: Any, cell: Cell) -> Array:
        if not isinstance(state, adaptive.AdaptiveState):
            return self.step_size / MEGA
        priority = self._priority(adaptive.observe(state, cell)[0])
        return debt.feedback(state.debt, adaptive.credit_periods(len(cell.snr)), cell, *priority)

    def step(self, state: Any, cell: Cell) -> tuple[Allocation, Any]:
        if isinstance(state, adaptive.AdaptiveState):
            return adaptive.step(state, cell, self._priority, self._allocate_adaptively, self._learn)
        grant = self.allocate(self.weights_for(state, cell), cell)
        rate, share = grant.rate * (cell.bandwidth_hz / MEGA), cell.share_bps / MEGA
        excess = total(rate - share) if self.pooled else rate - share
        mu = jnp.maximum(state.mu + self.step_size * excess, 0) if cell.queue_bits is None else 0 * state.mu
        if isinstance(state, QueuedMultipliers):
            unclaimed = with_arrivals(state.unclaimed, cell)
            target = self._claimed(state.lam, cell.mean_share_bps / MEGA, unclaimed / MEGA)
            state = state._replace(unclaimed=jnp.maximum(unclaimed - MEGA * target, 0))
        else:
            target = self.target(state.lam, share)
        lam = jnp.maximum(state.lam + self.step_size * (target - rate), 0)
        return grant, state._replace(lam=lam, mu=mu)

    def signals(self, state: Any, share_bps: Array) -> dict[str, Array]:
        if isinstance(state, adaptive.AdaptiveState):
            lam = self._priority(state).weight
            return {"lambda": lam, "mu": debt.prices(state.debt, lam)}
        return {"lambda": state.lam, "mu": state.mu, "target_bps": MEGA * self.target(state.lam, share_bps / MEGA)}

    def backlog_bps(self, before: Any, after: Any) -> Array:
        if isinstance(after, adaptive.AdaptiveState):
            return after.lag - before.lag
        sharing = len(after.lam) / len(after.mu)
        moved = (after.lam - before.lam) - (after.mu - before.mu) / sharing
        return MEGA * moved / jnp.maximum(self.step_size, 1e-12)

    def swing(self, state: Any, rate_bps: Array, share_bps: Array) -> Array | None:
        if not isinstance(state, Multipliers):
            return None
        moved = self.step_size / MEGA * rate_bps.sum(0) / (state.lam.mean(0) + 1e-30)
        return jnp.where(rate_bps.min(0) < _FULL_SHARE * share_bps, moved, 0)
