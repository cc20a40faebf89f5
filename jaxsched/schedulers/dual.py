"""Stochastic dual descent under an average backhaul limit: what `MaxMin` and `AlphaFair` share."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.parts import Number, choice, number
from jaxsched.base.users import total
from jaxsched.schedulers.base import Cell, Scheduler

MEGA = 1e6
"""The multipliers work on rates in Mbit/s, which gives the step size its unit."""


class Multipliers(NamedTuple):
    lam: Array
    mu: Array


class DualScheduler(Scheduler):
    """Serves with weights ``λ − μ``, then ``λ ← (λ + ε (s − r))⁺`` and ``μ ← (μ + ε (r − c))⁺``."""

    differentiable: ClassVar[bool] = True
    step_size: Number = number(1e-3, "", 0, 100, "Step size ε, for rates in Mbit/s")
    fairness: Number = number(1.0, "", 0, 100, "Exponent of the α-fair utility; 1 is the logarithm")
    initial_lambda: Number = number(1.0, "", 0, 1e9, "First value of every λ")
    initial_mu: Number = number(0.0, "", 0, 1e9, "First value of every μ")
    pooled: bool = choice(False, (False, True), "Limit the average sum rate, with one μ, not each user")

    @abc.abstractmethod
    def target(self, lam: Array, share: Array) -> Array:
        """The rate s, in Mbit/s, that the multipliers ask for."""

    def allocate(self, weights: Array, cell: Cell) -> Allocation:
        return cell.allocate(weights, feedback=self.step_size / MEGA)

    def demand(self, price: Array, limit: Array) -> Array:
        """``min((U′)⁻¹(price), limit)`` for the α-fair utility, whose ``U′(s) = s^−fairness``."""
        exponent = -jnp.log(jnp.maximum(price, 1e-12)) * (1 / jnp.maximum(self.fairness, 1e-6))
        return jnp.minimum(jnp.exp(jnp.minimum(exponent, 30)), limit)

    def init(self, users: int, seeds: int) -> Multipliers:
        mu = jnp.full((1 if self.pooled else users, seeds), self.initial_mu)
        return Multipliers(jnp.full((users, seeds), self.initial_lambda), mu)

    def step(self, state: Multipliers, cell: Cell) -> tuple[Allocation, Multipliers]:
        grant = self.allocate(state.lam - state.mu, cell)
        rate, share = grant.rate * (cell.bandwidth_hz / MEGA), cell.share_bps / MEGA
        excess = total(rate - share) if self.pooled else rate - share
        lam = jnp.maximum(state.lam + self.step_size * (self.target(state.lam, share) - rate), 0)
        return grant, Multipliers(lam, jnp.maximum(state.mu + self.step_size * excess, 0))

    def signals(self, state: Multipliers, share_bps: Array) -> dict[str, Array]:
        return {"lambda": state.lam, "mu": state.mu, "target_bps": MEGA * self.target(state.lam, share_bps / MEGA)}

    def backlog_bps(self, before: Multipliers, after: Multipliers) -> Array:
        sharing = len(after.lam) / len(after.mu)
        moved = (after.lam - before.lam) - (after.mu - before.mu) / sharing
        return MEGA * moved / jnp.maximum(self.step_size, 1e-12)
