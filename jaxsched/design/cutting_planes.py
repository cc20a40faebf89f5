"""The least upper bound on a max-min rate, found from its dual on the host.

At prices ``(λ, ν)``, with λ in the simplex and ν ≥ 0, an oracle gives the mean rates r and the spare energy s
that maximise ``λ·r + ν s``. That maximum is an upper bound. The best mix of the answers is a lower one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

GAP = 1e-4
_NEWTON_STEPS = 12
_NUDGE = 0.1
"""The step in ln(price) over which the rates' response is measured."""
_MOST_CUTS = 400

Oracle = Callable[[np.ndarray], np.ndarray]
"""From the prices, ν last, to the rates and then the spare energy, all in units of order 1."""


class Bound(NamedTuple):
    prices: np.ndarray
    upper: float
    lower: float

    @property
    def gap(self) -> float:
        return max(1 - self.lower / self.upper, 0.0) if self.upper > 0 else 0.0


class _Cuts:
    """Every answer of the oracle so far."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        self.prices: list[np.ndarray] = []
        self.answers: list[np.ndarray] = []

    def __call__(self, prices: np.ndarray) -> np.ndarray:
        self.prices.append(prices)
        self.answers.append(self._oracle(prices))
        return self.answers[-1]

    def bound(self) -> tuple[Bound, np.ndarray]:
        """The bound so far, and the prices that minimise the cutting-plane model."""
        from scipy.optimize import linprog  # slow to import

        values, users = np.einsum("ij,ij->i", self.prices, self.answers), len(self.prices[0]) - 1
        dearest = 4 * max(prices[-1] for prices in self.prices)
        plane = linprog(
            np.r_[np.zeros(users + 1), 1],
            A_ub=np.c_[self.answers, -np.ones(len(values))],
            b_ub=np.zeros(len(values)),
            A_eq=[np.r_[np.ones(users), 0, 0]],
            b_eq=[1],
            bounds=[(0, 1)] * users + [(0, dearest), (None, None)],
        )
        return Bound(self.prices[values.argmin()], float(values.min()), float(plane.fun)), plane.x[:-1]


def minimise(oracle: Oracle, rough: Oracle, start: np.ndarray, tolerance: Callable[[np.ndarray], float]) -> Bound:
    """The bound, to a relative gap of ``tolerance(prices)``. ``rough`` is a cheap oracle on part of the sample.

    A ν of 0 in ``start`` stays 0. Newton's method gets close, and cutting planes cope with a dual that has kinks.
    """
    prices, response = _balance(rough, _descend(rough, start), None, 0.01)
    cuts, gap = _Cuts(oracle), tolerance(prices)
    _balance(cuts, prices, response, gap / 2)
    while True:
        bound, roomiest = cuts.bound()
        if bound.gap <= gap or len(cuts.answers) >= _MOST_CUTS:
            return bound
        reach = (0.01, 0.1, 0.5)[len(cuts.answers) % 3]  # short steps from the best point tighten the bound fastest
        cuts(bound.prices + reach * (roomiest - bound.prices))


def _scaled(prices: np.ndarray, logs: np.ndarray) -> np.ndarray:
    moved = prices * np.exp(logs)
    return moved / moved[:-1].sum()


def _imbalance(prices: np.ndarray, answer: np.ndarray) -> np.ndarray:
    """It is 0 at the optimum: all rates are equal, and priced energy is used up."""
    rates = np.log(np.maximum(answer[:-1] / max(prices @ answer, 1e-300), 0) + 0.01)
    return np.r_[rates - rates.mean(), answer[-1] * (prices[-1] > 0)]


def _descend(oracle: Oracle, prices: np.ndarray, steps: int = 40) -> np.ndarray:
    """Move each price against its imbalance, by a step that grows while the sign holds (Rprop)."""
    sizes, before = np.full(len(prices), 0.2), np.zeros(len(prices))
    for _ in range(steps):
        signs = np.sign(_imbalance(prices, oracle(prices)))
        sizes = np.minimum(sizes * np.where(signs * before < 0, 0.5, 1.3), 2)
        prices, before = _scaled(prices, -signs * sizes), signs
        if sizes.max() < 0.05:
            break
    return prices


def _balance(
    oracle: Oracle, prices: np.ndarray, response: np.ndarray | None, enough: float
) -> tuple[np.ndarray, np.ndarray]:
    """Damped Newton steps on the imbalance, with its ``response`` to each ln(price) measured once."""
    error = _imbalance(prices, oracle(prices))
    if response is None:
        nudged = [_scaled(prices, _NUDGE * axis) for axis in np.eye(len(prices))]
        response = np.transpose([_imbalance(x, oracle(x)) - error for x in nudged]) / _NUDGE
        response -= response.mean(1, keepdims=True) if prices[-1] > 0 else 0  # scaling all prices changes nothing
    length = 1.0
    for _ in range(_NEWTON_STEPS):
        if np.abs(error).max() <= enough:
            break
        trial = _scaled(prices, np.clip(-length * np.linalg.lstsq(response, error, rcond=1e-3)[0], -1, 1))
        its_error = _imbalance(trial, oracle(trial))
        if np.linalg.norm(its_error) < np.linalg.norm(error):
            prices, error = trial, its_error
        else:
            length /= 2
    return prices, response
