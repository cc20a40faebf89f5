"""`tune`: design by gradient descent, under constraints."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import suggest, whole
from jaxsched.base.numerics import as_floats
from jaxsched.design.bounds import read_bounds
from jaxsched.design.objectives import OBJECTIVES, Constraint, Objective
from jaxsched.design.tuning import Tuning
from jaxsched.engine.plan import MAX_PERIODS, make_plan
from jaxsched.engine.slopes import check_differentiable
from jaxsched.results.estimate import estimate
from jaxsched.results.health import unsettled_allowed
from jaxsched.results.result import Result
from jaxsched.runner.progress import bar
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.scenario import Scenario

_PENALTY = 8.0
"""The augmented Lagrangian's stiffness. Its terms are scaled to distances in the coordinates."""

Point = dict[str, Array]


class _Visit(NamedTuple):
    point: Point
    objective: float
    means: np.ndarray
    """Of each constrained metric."""
    violations: np.ndarray
    """With the sampling error counted against us."""


def tune(
    scenario: Scenario,
    objective: Objective | str,
    parameters: Mapping[str, tuple[Any, Any]],
    seeds: int = 128,
    periods: int = 10_000,
    steps: int = 40,
    *,
    constraints: Sequence[str] = (),
    optimizer: Any = None,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuning:
    """Minimise an objective over scenario paths, starting from their values in ``scenario``.

    Args:
        scenario: the starting point.
        objective: a function of the result and the scenario, or "min_rate" or "sum_rate" (both
            maximised) or "smallest_battery". These named ones start each run with an empty battery and
            warm up for half of it, so that no battery wins by its first charge.
        parameters: ``{path: (low, high)}``.
        seeds: fresh seeds for each step.
        periods: the length of each run.
        steps: optimiser steps.
        constraints: limits on mean metrics, such as ``"downtime <= 1%"`` or ``"min_rate_bps >= 50 kbps"``.
        optimizer: any optax optimiser; the default is Adam with a cosine schedule. It sees gradients
            of about unit norm, in coordinates where the bounds are π apart.
        warmup: periods left out of the metrics. The default for your own objective is 0.
        seed: chooses the seeds of all steps, and of the final comparison.
        progress: as in `simulate`.
    """
    steps, seed = whole("steps", steps, 1, 10**6), whole("seed", seed, 0, 2**32 - 1)
    named = not callable(objective)
    if named and objective not in OBJECTIVES:
        raise ValueError(
            f"objective = {objective!r} is not a function or a name. {suggest(str(objective), OBJECTIVES)}"
        )
    goal = objective if callable(objective) else OBJECTIVES[objective]
    skipped = (whole("periods", periods, 1, MAX_PERIODS) // 2 if named else 0) if warmup is None else warmup
    make_plan(scenario, 1, periods, skipped)
    bounds = read_bounds(scenario, parameters)
    check_differentiable(scenario, list(bounds))
    limits = tuple(map(Constraint.parse, [constraints] if isinstance(constraints, str) else constraints))

    def values(point: Point) -> dict[str, Any]:
        return {path: bounds[path].value(point[path]) for path in bounds}

    def run(changes: dict[str, Any], turn: int) -> Result:
        candidate = scenario.set({"battery.initial": 0, **changes} if named else changes)
        return simulate(candidate, seeds, periods, warmup=skipped, seed=(seed + turn) % 2**32, progress=False)

    def terms(point: Point, step: int) -> tuple[Array, list[Array]]:
        result = run(values(point), step + 1)
        value, samples = jnp.asarray(goal(result, result.scenario)), [limit.samples(result) for limit in limits]
        if value.ndim:
            raise ValueError(f"objective gives shape {value.shape}: return one number, such as a mean over seeds.")
        return jnp.stack([value, *(c.violation(x.mean()) for c, x in zip(limits, samples, strict=True))]), samples

    start = {path: jnp.asarray(as_floats(bounds[path].coordinate(scenario.get(path)))) for path in bounds}
    visits = _descend(terms, start, limits, steps, optimizer, progress)
    tuned = scenario.set(values(_choose(visits).point))
    found = {path: tuned.get(path) for path in bounds}
    with unsettled_allowed():
        before, after = run({}, 0), run(found, 0)
    history = {"objective": np.array([visit.objective for visit in visits])}
    history |= {path: np.array([values(visit.point)[path] for visit in visits]) for path in bounds}
    history |= {c.metric.name: np.array([visit.means[i] for visit in visits]) for i, c in enumerate(limits)}
    return Tuning(tuned, found, before, after, _judge(after, limits), history, limits)


def _descend(
    terms: Callable[[Point, int], tuple[Array, list[Array]]],
    point: Point,
    limits: tuple[Constraint, ...],
    steps: int,
    optimizer: Any,
    progress: bool | None,
) -> list[_Visit]:
    """Descend an augmented Lagrangian whose terms are each divided by their recent gradient norm."""
    import optax  # slow to import

    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.25, steps, 0.02), b1=0.5, b2=0.9)
    optimizer = optax.with_extra_args_support(optimizer)
    state, visits = optimizer.init(point), []
    multipliers, scales = np.zeros(len(limits)), np.zeros(1 + len(limits))
    with bar(steps, "steps", progress) as shown:
        for step in range(steps):
            value, pull_back, samples = jax.vjp(lambda p, step=step: terms(p, step), point, has_aux=True)
            slopes = [pull_back(row)[0] for row in jnp.eye(len(value))]
            norms = np.array([np.sqrt(sum(np.square(x, dtype=float).sum() for x in g.values())) for g in slopes])
            if not np.isfinite([*value, *norms]).all():
                raise ValueError(
                    f"The objective or its gradient is not finite at step {step}: guard its logs and divisions."
                )
            visits.append(_visit(point, float(value[0]), limits, samples))
            shown.update()
            scales = np.where(scales > 0, np.maximum(0.7 * scales + 0.3 * norms, 0.5 * norms), norms)
            per_scale = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
            violated = visits[-1].violations > 0
            if not (norms[1:][violated] if violated.any() else norms[:1]).all():
                # Flat ground, as where the cell is always down: head for the middle of the bounds.
                point = jax.tree.map(lambda u: jnp.arcsin(jnp.sin(u)) / 2, point)
                continue
            distance = np.clip(visits[-1].violations * per_scale[1:], -1, 0.5) - (scales[1:] == 0)
            weights = np.r_[1, np.maximum(multipliers + _PENALTY * distance, 0)]
            # Far outside, the penalty does the pushing; a multiplier that wound up there would overshoot.
            multipliers = np.clip(multipliers + _PENALTY / 4 * np.minimum(distance, 0.1), 0, 5)
            weights = jnp.asarray(weights * per_scale, value.dtype)
            gradient = jax.tree.map(lambda *rows, w=weights: jnp.tensordot(w, jnp.stack(rows), 1), *slopes)
            merit = lambda p, w=weights, step=step: w @ terms(p, step)[0]  # noqa: E731  (for line searches)
            updates, state = optimizer.update(
                gradient, state, point, value=weights @ value, grad=gradient, value_fn=merit
            )
            point = optax.apply_updates(point, updates)
    return visits


def _visit(point: Point, objective: float, limits: tuple[Constraint, ...], samples: list[Array]) -> _Visit:
    found = [estimate(x) for x in samples]
    margins = [1.5 * x.ci95 if np.isfinite(x.ci95) else 0 for x in found]
    violations = [float(c.violation(x.mean + c.sign * m)) for c, x, m in zip(limits, found, margins, strict=True)]
    return _Visit(point, objective, np.array([x.mean for x in found]), np.array(violations))


def _choose(visits: list[_Visit]) -> _Visit:
    """The best point that met the constraints, or else the one that came closest.

    The last quarter of the steps comes first, so that an early step cannot win by lucky seeds.
    """
    late = [visit for visit in visits[3 * len(visits) // 4 :] if visit.violations.max(initial=0) == 0]
    return min(late or visits, key=lambda visit: (visit.violations.max(initial=0), visit.objective))


def _judge(after: Result, limits: tuple[Constraint, ...]) -> bool:
    """Whether the constraints hold, with a warning for anything that spoils the answer."""
    reached = {c: estimate(c.samples(after)) for c in limits}
    broken = [
        f"{c.text} (reached {x.show(c.metric.unit)})" for c, x in reached.items() if c.sign * (x.mean - c.limit) > 0
    ]
    if broken:
        mend = "Widen the bounds, ease the limit or take more steps."
        warnings.warn(f"The constraints could not be met: {'; '.join(broken)}. {mend}", stacklevel=3)
    if (free := -after.stored_j.mean()) > 0.05 * after.drawn_j.mean():
        warnings.warn(
            f"{free / after.drawn_j.mean():.0%} of the energy that the tuned cell drew was its first charge: "
            "give a warmup, or set battery.initial to 0.",
            stacklevel=3,
        )
    return not broken
