"""`tune`'s search with an optax optimiser: stochastic descent of an augmented Lagrangian, on fresh seeds.

It has three pieces: `rescale` makes the terms comparable, `Multipliers` weighs them, and `Stepper` moves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.numerics import as_floats
from jaxsched.design.parameters import Bounds
from jaxsched.design.problem import Problem, Values, Visit

_LEARNING_RATE, _LAST_RATE_SHARE = 0.05, 0.02
_ADAM_MEMORIES = {"b1": 0.8, "b2": 0.95}
_MEMORY = 0.7
"""Of the running mean of each term's gradient norm."""
_STIFFNESS = 8.0
_FURTHEST_INSIDE, _FURTHEST_OUTSIDE = -1.0, 0.5
"""The distances from a constraint's boundary beyond which its term no longer changes."""
_MOST_MULTIPLIER, _MOST_WINDING = 5.0, 0.1
_FIRST_TURN = 2


def rescale(scales: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Each term's recent gradient norm: ``s ← max(0.7 s + 0.3 |g|, |g| / 2)``."""
    return np.where(scales > 0, np.maximum(_MEMORY * scales + (1 - _MEMORY) * norms, norms / 2), norms)


class Multipliers(NamedTuple):
    """At a distance d from its boundary a constraint weighs ``(μ + ρ d)⁺``, and then ``μ ← (μ + ρ d / 4)⁺``."""

    values: np.ndarray

    def weights(self, distance: np.ndarray) -> np.ndarray:
        return np.maximum(self.values + _STIFFNESS * distance, 0)

    def updated(self, distance: np.ndarray) -> "Multipliers":
        # Far outside a constraint the penalty term is enough, and a multiplier that kept growing would overshoot.
        change = _STIFFNESS / 4 * np.minimum(distance, _MOST_WINDING)
        return Multipliers(np.clip(self.values + change, 0, _MOST_MULTIPLIER))


class Stepper:
    """The step: an optax optimiser's, on angles u that stand for the shares ``(1 + sin u) / 2`` of the bounds."""

    def __init__(self, bounds: dict[str, Bounds], start: Values, optimizer: Any) -> None:
        import optax  # slow to import

        self._bounds, self._optimizer = bounds, optax.with_extra_args_support(optimizer)
        self._angles = jax.device_put(as_floats({path: bounds[path].angle(start[path]) for path in bounds}))
        self.final_state = self._optimizer.init(self._angles)
        self._by_angle = jax.jit(self._chain)

    def _values(self, angles: Values) -> Values:
        return {path: self._bounds[path].from_angle(angle) for path, angle in angles.items()}

    def _chain(self, angles: Values, slopes: Values) -> tuple[Values, Any]:
        (rows,) = jax.vmap(jax.vjp(self._values, angles)[1])(slopes)
        return rows, jax.vmap(lambda row: jnp.sqrt(sum(jnp.sum(x * x) for x in jax.tree.leaves(row))))(rows)

    @property
    def values(self) -> Values:
        return jax.device_get(self._values(self._angles))

    def slopes(self, visit: Visit) -> tuple[Values, np.ndarray]:
        """Each term's gradient against the angles, and its norm."""
        rows, norms = self._by_angle(self._angles, visit.slopes)
        return rows, np.asarray(norms, float)

    def step(self, visit: Visit, slopes: Values, weights: Any, terms: Callable[[Values], Any]) -> None:
        """Go down the sum of ``terms`` with ``weights``. Only an optimiser with a line search calls them."""
        gradient = jax.tree.map(lambda rows: jnp.tensordot(weights, rows, 1), slopes)
        updates, self.final_state = self._optimizer.update(
            gradient,
            self.final_state,
            self._angles,
            value=as_floats(weights @ visit.terms),
            grad=gradient,
            value_fn=lambda angles: weights @ terms(self._values(angles))[0],
        )
        self._angles = jax.tree.map(lambda u, change: u + change.astype(u.dtype), self._angles, updates)

    def head_for_the_middle(self) -> None:
        free = {path for path, bounds in self._bounds.items() if bounds.free}
        self._angles = {path: u if path in free else jnp.arcsin(jnp.sin(u)) / 2 for path, u in self._angles.items()}


def _adam(steps: int) -> Any:
    import optax

    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, alpha=_LAST_RATE_SHARE), **_ADAM_MEMORIES)


def descend(problem: Problem, bounds: dict[str, Bounds], start: Values, steps: int, optimizer: Any) -> Visit:
    """The best of the last quarter of the steps, so that an early one is not chosen for its seeds' noise."""
    stepper = Stepper(bounds, start, _adam(steps) if optimizer is None else optimizer)
    scales, multipliers = np.zeros(1 + len(problem.limits)), Multipliers(np.zeros(len(problem.limits)))
    bounded = not any(x.free for x in bounds.values())  # a network's noisy gradient is still the only affordable one
    visits = list[Visit]()
    for turn in range(_FIRST_TURN, _FIRST_TURN + steps):
        visits.append(visit := problem.visit(stepper.values, turn, check=bounded and not scales.any()))
        slopes, norms = stepper.slopes(visit)
        scales, broken = rescale(scales, norms), visit.violations > 0
        if not (norms[1:][broken] if broken.any() else norms[:1]).all():  # there is no slope
            stepper.head_for_the_middle()
            continue
        per_scale = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        distance = np.clip(visit.violations * per_scale[1:], _FURTHEST_INSIDE, _FURTHEST_OUTSIDE) - (scales[1:] == 0)
        weights = as_floats(np.r_[1, multipliers.weights(distance)] * per_scale)
        multipliers = multipliers.updated(distance)
        stepper.step(visit, slopes, weights, terms=functools.partial(problem.terms, turn=turn))
    late = [visit for visit in visits[3 * steps // 4 :] if not visit.violation]
    return min(late or visits, key=lambda visit: (visit.violation, visit.objective))


def has_settled(visits: list[Visit], tolerance: float = 0.01) -> bool:
    """Whether the last quarter of the steps gained less than ``tolerance`` on the one before it, beyond noise."""
    quarter, objective = len(visits) // 4, np.array([visit.objective for visit in visits])
    if quarter < 2:
        return False
    before, last = objective[-2 * quarter : -quarter], objective[-quarter:]
    noise = 2 * np.diff(objective[-2 * quarter :]).std() / np.sqrt(quarter)
    return bool(before.mean() - last.mean() <= tolerance * max(abs(last.mean()), np.ptp(objective)) + noise)
