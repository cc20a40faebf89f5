"""The paper's scheduler."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.parts import choice
from jaxsched.base.users import largest, total
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers.adaptive import AdaptiveState, Priority
from jaxsched.schedulers.base import Cell
from jaxsched.schedulers.claims import share_out
from jaxsched.schedulers.dual import DualScheduler, adaptive_choice

_WIDEST_LEVEL = 20.0
"""The bound on a level, so that no weight overflows."""
_OUT_OF_REACH = 16.0
"""A level this far above the lowest gives nine million times the priority."""


class MaxMin(DualScheduler):
    """Maximises the lowest average rate, under an average backhaul limit.

    All users share one target, ``s = min((U′)⁻¹(Σλ), c)``. The utility changes how the multipliers
    get there, not the optimum.
    """

    solver: str = choice("exact", ("exact", "paper"), "Inner solver; the paper's is slow and approximate")
    _: dataclasses.KW_ONLY
    adaptive: bool = adaptive_choice()

    def target(self, lam: Array, share: Array) -> Array:
        return self.demand(total(lam), share)

    def _claimed(self, lam: Array, share: Array, unclaimed: Array) -> Array:
        """A user's λ counts towards the common target only as far as its demand could fill its backhaul share."""
        return jnp.minimum(self.target(jnp.minimum(unclaimed / share, 1) ** 2 * lam, len(lam) * share), unclaimed)

    def _priority(self, state: AdaptiveState) -> Priority:
        return Priority(jnp.exp(state.level) / (state.reach + 1e-12), state.step / (state.mean_rate + 1e-15))

    def _learn(self, state: AdaptiveState, rate: Array, up: Array) -> tuple[Array, Array]:
        """``level ← level + η (r̄ − r) / m``: towards the users' mean rate r̄, in units of its running mean m.

        A user who lags however high its priority is out of coverage. It would drag r̄ down, and all the other levels
        with it, until they met their bound and told the users apart no more. So it is left out.
        """
        in_reach = jnp.where(state.level < once(_OUT_OF_REACH - largest(-state.level)), 1.0, 0.0)
        served = total(in_reach * rate)
        if state.unclaimed is None:
            target = in_reach * once(served * (1 / total(in_reach)))
        else:
            target = share_out(served, in_reach * state.unclaimed)
        level = state.level + state.step / (state.mean_rate + 1e-15) * (target - rate)
        return jnp.clip(level, -_WIDEST_LEVEL, _WIDEST_LEVEL), target

    def allocate(self, weights: Array, cell: Cell) -> Allocation:
        if self.solver == "paper":
            cell = dataclasses.replace(cell, solver=functools.partial(cell.solver, solver="paper"))
        return super().allocate(weights, cell)

    def why_no_gradient(self) -> str | None:
        if self.solver == "paper":
            return "scheduler.solver = 'paper' has no sound gradient by autodiff."
        return super().why_no_gradient()
