"""The least upper bound on a max-min rate, found from its dual on the host.

At prices ``(λ, ν)``, with λ in the simplex and ν ≥ 0, an oracle gives the mean rates r and the constraints' slacks s
that maximise ``λ·r + ν·s``. That maximum is an upper bound. The best mix of the answers is a lower one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

GAP = 1e-4
_NEWTON_STEPS = 12
_NUDGE = 0.1
"""The step in ln(price) over which the rates' response is measured."""
_MOST_CUTS = 400
_NO_PRICE, _DEAREST = 1e-2, 1e4
"""A slack counts in full above the first price. The second is passed only where the limits cannot be met."""

Oracle = Callable[[np.ndarray], np.ndarray]
"""From the prices, ν last, to the rates and then the slacks, all in units of order 1."""


class Bound(NamedTuple):
    prices: np.ndarray
    upper: float
    lower: float

    @property
    def gap(self) -> float:
        return max(1 - self.lower / self.upper, 0.0) if self.upper > 0 else 0.0


class _Cuts:
    """Every answer of the oracle so far."""

    def __init__(self, oracle: Oracle, users: int) -> None:
        self._oracle, self._users = oracle, users
        self.prices: list[np.ndarray] = []
        self.answers: list[np.ndarray] = []

    def __call__(self, prices: np.ndarray) -> np.ndarray:
        self.prices.append(prices)
        self.answers.append(self._oracle(prices))
        return self.answers[-1]

    def bound(self) -> tuple[Bound, np.ndarray]:
        """The bound so far, and the prices that minimise the cutting-plane model."""
        from scipy.optimize import linprog  # slow to import

        values, users, size = np.einsum("ij,ij->i", self.prices, self.answers), self._users, len(self.prices[0])
        dearest = np.maximum(4 * np.max(self.prices, axis=0)[users:], 1)
        plane = linprog(
            np.r_[np.zeros(size), 1],
            A_ub=np.c_[self.answers, -np.ones(len(values))],
            b_ub=np.zeros(len(values)),
            A_eq=[np.arange(size + 1) < users],
            b_eq=[1],
            bounds=[(0, 1)] * users + [(0, x) for x in dearest] + [(None, None)],
        )
        # Where a price would rise further, the best mix breaks that price's limit, and so is no lower bound.
        breaks_limit = np.any((plane.upper.marginals[users:-1] < -GAP / dearest) & (dearest < _DEAREST))
        return Bound(self.prices[values.argmin()], float(values.min()), plane.fun * (not breaks_limit)), plane.x[:-1]


def minimise(
    oracle: Oracle, rough: Oracle, start: np.ndarray, users: int, tolerance: Callable[[np.ndarray], float]
) -> Bound:
    """The bound, to a relative gap of ``tolerance(prices)``. ``rough`` is a cheap oracle on part of the sample.

    Newton's method gets close, and cutting planes cope with a dual that has kinks, or a price that should be 0.
    """
    prices, response = _balance(rough, _descend(rough, start, users), users, None, 0.01)
    cuts, gap = _Cuts(oracle, users), tolerance(prices)
    _balance(cuts, prices, users, response, gap / 2)
    while True:
        bound, roomiest = cuts.bound()
        if bound.gap <= gap or len(cuts.answers) >= _MOST_CUTS:
            return bound
        reach = (0.01, 0.1, 0.5)[len(cuts.answers) % 3]  # short steps from the best point tighten the bound fastest
        cuts(bound.prices + reach * (roomiest - bound.prices))


def _scaled(prices: np.ndarray, logs: np.ndarray, users: int) -> np.ndarray:
    moved = prices * np.exp(logs)
    return moved / moved[:users].sum()


def _imbalance(prices: np.ndarray, answer: np.ndarray, users: int) -> np.ndarray:
    """It is 0 at the optimum: all rates are equal, and each constraint has no slack or no price."""
    rates = np.log(np.maximum(answer[:users] / max(prices @ answer, 1e-300), 0) + 0.01)
    return np.r_[rates - rates.mean(), np.minimum(answer[users:], prices[users:] / _NO_PRICE)]


def _descend(oracle: Oracle, prices: np.ndarray, users: int, steps: int = 40) -> np.ndarray:
    """Move each price against its imbalance, by a step that grows while the sign holds (Rprop)."""
    sizes, before = np.full(len(prices), 0.2), np.zeros(len(prices))
    for _ in range(steps):
        signs = np.sign(_imbalance(prices, oracle(prices), users))
        sizes = np.minimum(sizes * np.where(signs * before < 0, 0.5, 1.3), 2)
        prices, before = _scaled(prices, np.minimum(-signs * sizes, np.log(_DEAREST / prices)), users), signs
        if sizes.max() < 0.05:
            break
    return prices


def _balance(
    oracle: Oracle, prices: np.ndarray, users: int, response: np.ndarray | None, enough: float
) -> tuple[np.ndarray, np.ndarray]:
    """Damped Newton steps on the imbalance, with its ``response`` to each ln(price) measured once."""
    error = _imbalance(prices, oracle(prices), users)
    if response is None:
        nudged = [_scaled(prices, _NUDGE * axis, users) for axis in np.eye(len(prices))]
        response = np.transpose([_imbalance(x, oracle(x), users) - error for x in nudged]) / _NUDGE
        response -= response.mean(1, keepdims=True)  # scaling all prices changes nothing
    length = 1.0
    for _ in range(_NEWTON_STEPS):
        if np.abs(error).max() <= enough:
            break
        trial = _scaled(prices, np.clip(-length * np.linalg.lstsq(response, error, rcond=1e-3)[0], -1, 1), users)
        its_error = _imbalance(trial, oracle(trial), users)
        if np.linalg.norm(its_error) < np.linalg.norm(error):
            prices, error = trial, its_error
        else:
            length /= 2
    return prices, response
