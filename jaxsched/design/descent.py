"""`tune`'s search with an optax optimiser: stochastic descent of an augmented Lagrangian, on fresh seeds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.numerics import as_floats
from jaxsched.design.parameters import Bounds
from jaxsched.design.problem import Problem, Values, Visit

_LEARNING_RATE = 0.05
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
        # Far outside, the penalty does the pushing; a multiplier that wound up there would overshoot.
        change = _STIFFNESS / 4 * np.minimum(distance, _MOST_WINDING)
        return Multipliers(np.clip(self.values + change, 0, _MOST_MULTIPLIER))


def descend(problem: Problem, bounds: dict[str, Bounds], start: Values, steps: int, optimizer: Any) -> Visit:
    """The best of the last quarter of the steps, so that an early one cannot win by lucky seeds."""
    import optax  # slow to import

    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.02), b1=0.8, b2=0.95)
    optimizer = optax.with_extra_args_support(optimizer)

    def values(angles: Values) -> Values:
        return {path: bounds[path].from_angle(angle) for path, angle in angles.items()}

    @jax.jit
    def by_angle(angles: Values, slopes: Values) -> tuple[Values, Any]:
        rows = jax.vmap(jax.vjp(values, angles)[1])(slopes)[0]
        return rows, jax.vmap(lambda row: jnp.sqrt(sum(jnp.sum(x * x) for x in jax.tree.leaves(row))))(rows)

    angles = jax.device_put(as_floats({path: bounds[path].angle(start[path]) for path in bounds}))
    state, multipliers = optimizer.init(angles), Multipliers(np.zeros(len(problem.limits)))
    scales, visits = np.zeros(1 + len(problem.limits)), list[Visit]()
    bounded = not any(x.free for x in bounds.values())  # a network's noisy gradient is still the only affordable one
    for turn in range(_FIRST_TURN, _FIRST_TURN + steps):
        visits.append(visit := problem.visit(jax.device_get(values(angles)), turn, check=bounded and not scales.any()))
        slopes, norms = by_angle(angles, visit.slopes)
        scales, broken = rescale(scales, norms := np.asarray(norms, float)), visit.terms[1:] > 0
        if not (norms[1:][broken] if broken.any() else norms[:1]).all():  # flat ground: head for the middle
            angles = {path: u if bounds[path].free else jnp.arcsin(jnp.sin(u)) / 2 for path, u in angles.items()}
            continue
        per_scale = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        distance = np.clip(visit.terms[1:] * per_scale[1:], _FURTHEST_INSIDE, _FURTHEST_OUTSIDE) - (scales[1:] == 0)
        weights = as_floats(np.r_[1, multipliers.weights(distance)] * per_scale)
        multipliers = multipliers.updated(distance)
        gradient = jax.tree.map(lambda rows, w=weights: jnp.tensordot(w, rows, 1), slopes)

        def merit(angles: Values, weights: Any = weights, turn: int = turn) -> Any:
            return weights @ problem.terms(values(angles), turn)[0]

        for_line_searches = {"value": as_floats(weights @ visit.terms), "grad": gradient, "value_fn": merit}
        updates, state = optimizer.update(gradient, state, angles, **for_line_searches)
        angles = optax.apply_updates(angles, updates)
    late = [visit for visit in visits[3 * steps // 4 :] if not visit.violation]
    return min(late or visits, key=lambda visit: (visit.violation, visit.terms[0]))


def has_settled(visits: list[Visit], tolerance: float = 0.01) -> bool:
    """Whether the last quarter of the steps gained less than ``tolerance`` on the one before it, beyond noise."""
    quarter, objective = len(visits) // 4, np.array([visit.terms[0] for visit in visits])
    if quarter < 2:
        return False
    before, last = objective[-2 * quarter : -quarter], objective[-quarter:]
    noise = 2 * np.diff(objective[-2 * quarter :]).std() / np.sqrt(quarter)
    return bool(before.mean() - last.mean() <= tolerance * max(abs(last.mean()), np.ptp(objective)) + noise)
