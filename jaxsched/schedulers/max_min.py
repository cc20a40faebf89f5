"""The paper's scheduler."""

from jax import Array

from jaxsched.allocation import supergradient
from jaxsched.allocation.problem import Allocation
from jaxsched.base.parts import choice
from jaxsched.base.users import total
from jaxsched.schedulers.base import Cell
from jaxsched.schedulers.dual import DualScheduler


class MaxMin(DualScheduler):
    """Maximises the lowest average rate, under an average backhaul limit.

    All users share one target, ``s = min((U′)⁻¹(Σλ), c)``. The utility changes how the multipliers
    get there, not the optimum.
    """

    solver: str = choice("exact", ("exact", "paper"), "Inner solver; the paper's is slow and approximate")

    def target(self, lam: Array, share: Array) -> Array:
        return self.demand(total(lam), share)

    def allocate(self, weights: Array, cell: Cell) -> Allocation:
        if self.solver == "paper":
            return supergradient.solve(weights, cell.snr)
        return super().allocate(weights, cell)

    def why_no_gradient(self) -> str | None:
        if self.solver == "paper":
            return "scheduler.solver = 'paper' has no sound gradient: use 'exact'."
        return super().why_no_gradient()
