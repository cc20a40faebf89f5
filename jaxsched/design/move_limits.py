"""`tune`'s search within bounds: sequential linear programming, with a move limit for each number.

Each step solves the linearised problem inside the limits. A limit halves when its number changes direction,
and grows while it does not. All steps use the same seeds, so the search ends on the boundary of the constraints.
"""

import numpy as np

from jaxsched.design.parameters import Bounds
from jaxsched.design.problem import Problem, Values, Visit

_FIRST_LIMIT, _WIDEST_LIMIT, _LEAST_LIMIT = 0.15, 0.3, 1e-4
"""As shares of the distance between the bounds."""
_SHRINK, _GROW = 0.5, 1.25
_CONVERGED = 2e-3
"""The search ends when a step promises less than this share of the objective."""
_MET = 1e-3
"""A violation this small is within the margin for noise."""
_FAR_OUTSIDE = 1.0
"""A violation is the logarithm of a ratio, so this is a metric at about three times its limit."""
_PENALTY = 1e3
_PATIENCE = 4
_TURN = 1


def _best(visits: list[Visit]) -> Visit:
    return min(visits, key=lambda visit: (max(visit.violation, _MET), visit.objective))


class MoveLimits:
    def __init__(self, problem: Problem, bounds: dict[str, Bounds], start: Values, limit: float = _FIRST_LIMIT) -> None:
        self._problem, self._bounds = problem, bounds
        self._shapes = {path: np.shape(start[path]) for path in bounds}
        self._shares = self._flat(start)
        self._limits, self._last_move = np.full_like(self._shares, limit), np.zeros_like(self._shares)
        self._seen: list[Visit] = []
        self.converged = False

    def _flat(self, values: Values) -> np.ndarray:
        return np.concatenate([np.ravel(bounds.share(values[path])) for path, bounds in self._bounds.items()])

    def _by_path(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        pieces = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])[:-1])
        return {path: x.reshape(shape) for (path, shape), x in zip(self._shapes.items(), pieces, strict=True)}

    def search(self, steps: int) -> Visit:
        """Take up to ``steps`` more steps, and return the best point seen."""
        self.converged, self._seen, checking, confirmed = False, [], True, False
        for _ in range(steps):
            shares, estimator = self._by_path(self._shares), self._problem.run["gradient"]
            values = {path: self._bounds[path].value(x) for path, x in shares.items()}
            self._seen.append(visit := self._problem.visit(values, _TURN, check=checking))
            if self._problem.run["gradient"] != estimator:
                self._limits = np.maximum(self._limits, _FIRST_LIMIT / 4)
            columns = [visit.slopes[path] * self._bounds[path].slope(x) for path, x in shares.items()]
            slopes = np.concatenate([x.reshape(len(x), -1) for x in columns], axis=1)
            broken = visit.violations > _MET
            if self._overshot(visit, slopes):
                self._limits, self._last_move = self._limits * _SHRINK, self._last_move * _SHRINK
                self._shares, checking = self._shares - self._last_move, False
                continue
            if not (slopes[1:][broken].any(1).all() if broken.any() else slopes[0].any()) and not self._last_move.any():
                if np.abs(self._shares - 0.5).max() < 0.01:
                    self.converged = not broken.any()
                    break
                self._shares = (self._shares + 0.5) / 2  # there is no slope, as where the cell is always down
                continue
            move, gain, mended = self._plan(visit.terms, slopes)
            settled = (gain <= _CONVERGED * self._scale() and mended < _MET) or self._has_stalled()
            if settled and not self._is_near_best(visit):  # restart from the best point, with smaller limits
                self._shares, self._limits = self._flat(_best(self._seen).values), self._limits * _SHRINK**2
                self._last_move, checking = 0 * self._last_move, False
                continue
            # Autodiff is checked at the first step, and once more before the search ends.
            if settled and (confirmed or self._problem.run["gradient"] != "autodiff"):
                self.converged = True
                break
            checking, confirmed = settled, confirmed or settled
            self._advance(move)
        return _best(self._seen)

    def _overshot(self, visit: Visit, slopes: np.ndarray) -> bool:
        """Whether the last move led far outside the constraints, or to a point that has no slope."""
        flat = not slopes[0].any() or not slopes[1:][visit.violations > _MET].any(1).all()
        worse = visit.violation - _best(self._seen).violation
        return bool(self._last_move.any() and (worse > _FAR_OUTSIDE or (flat and (worse > _MET or not slopes.any()))))

    def _is_near_best(self, visit: Visit) -> bool:
        best = _best(self._seen)
        behind = visit.objective - best.objective
        if best.violation > _MET:  # no point meets the constraints, so only the violation counts
            return visit.violation - best.violation < _FAR_OUTSIDE / 10
        return visit.violation < _FAR_OUTSIDE / 10 and abs(behind) <= 5 * _CONVERGED * self._scale()

    def _has_stalled(self) -> bool:
        """Whether the last steps have only circled a point that meets the constraints."""
        if len(self._seen) <= _PATIENCE or (before := _best(self._seen[:-_PATIENCE])).violation > _MET:
            return False
        recent = np.array([visit.objective for visit in self._seen[-_PATIENCE:]])
        gained, spread = before.objective - _best(self._seen).objective, np.abs(recent - before.objective).max()
        return bool(gained <= _CONVERGED * self._scale() and spread <= 5 * _CONVERGED * self._scale())

    def _scale(self) -> float:
        objectives = [visit.objective for visit in self._seen]
        return max(abs(objectives[-1]), _CONVERGED * float(np.ptp(objectives)))

    def _plan(self, terms: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The best move by the linear model, what it gains in the objective, and how much violation it mends."""
        from scipy.optimize import linprog  # slow to import

        count, reach = len(terms) - 1, np.abs(slopes) @ self._limits + 1e-300
        lowest, highest = np.maximum(-self._shares / self._limits, -1), np.minimum((1 - self._shares) / self._limits, 1)
        scaled = slopes * self._limits / reach[:, None]
        # Each constraint may be broken at a steep price, so there is always a solution.
        found = linprog(
            np.r_[scaled[0], np.full(count, _PENALTY)],
            A_ub=np.c_[scaled[1:], -np.eye(count)] if count else None,
            b_ub=np.clip(-terms[1:] / reach[1:], -2, 2) if count else None,
            bounds=[*zip(lowest, highest, strict=True), *[(0, None)] * count],
        )
        move = np.where(slopes.any(0), found.x[: len(self._shares)] * self._limits, 0)
        mended = np.maximum(terms[1:], 0).sum() - np.maximum(terms[1:] + slopes[1:] @ move, 0).sum()
        return move, float(-slopes[0] @ move), float(mended)

    def _advance(self, move: np.ndarray) -> None:
        turned, pressing = move * self._last_move < 0, np.abs(move) > 0.99 * self._limits
        factor = np.where(turned, _SHRINK, np.where(pressing & (move * self._last_move > 0), _GROW, 1))
        self._limits = np.clip(self._limits * factor, _LEAST_LIMIT, _WIDEST_LIMIT)
        # The whole move shrinks together, so that it stays on the constraints' boundary.
        self._last_move = move * min(1, np.min(self._limits / (np.abs(move) + 1e-300)))
        self._shares = np.clip(self._shares + self._last_move, 0, 1)
