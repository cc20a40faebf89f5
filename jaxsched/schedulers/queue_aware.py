"""What the schedulers that weigh users by their queues share: how they keep the backhaul limit."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.parts import Number, choice, number
from jaxsched.radio.allocation import Allocation
from jaxsched.schedulers import debt
from jaxsched.schedulers.base import Cell, Scheduler


class QueueAwareState(NamedTuple):
    debt: Array | None
    own: Any


class QueueAware(Scheduler):
    differentiable: ClassVar[bool] = True
    cap: str | None = choice(
        "average",
        ("average", "user", "sum", None),
        "Backhaul limit: on each mean rate, or in every period as a baseline's",
    )
    credit_periods: Number = number(200.0, "", 2, 1e7, "How far a user with a full buffer may run ahead of its share")

    @abc.abstractmethod
    def _weigh(self, own: Any, cell: Cell) -> tuple[Array, Array]:
        """The weights, and how far their logarithms fall for each bit/s/Hz served."""

    def _learn(self, own: Any, grant: Allocation, cell: Cell) -> Any:
        return own

    def init(self, users: int, seeds: int) -> QueueAwareState:
        return QueueAwareState(jnp.zeros((users, seeds)) if self.cap == "average" else None, own=None)

    def weights_for(self, state: QueueAwareState, cell: Cell) -> Array:
        weights = self._weigh(state.own, cell)[0]
        return weights if state.debt is None else weights - debt.prices(state.debt, weights)

    def step(self, state: QueueAwareState, cell: Cell) -> tuple[Allocation, QueueAwareState]:
        weights, sensitivity = self._weigh(state.own, cell)
        if state.debt is None:
            owed, grant = None, cell.allocate(weights, cap=self.cap, feedback=weights * sensitivity / cell.bandwidth_hz)
        else:
            grant, owed = debt.serve(
                state.debt, self.credit_periods, cell, weights, sensitivity, lambda w, f: cell.allocate(w, feedback=f)
            )
        return grant, QueueAwareState(owed, self._learn(state.own, grant, cell))
