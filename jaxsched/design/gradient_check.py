"""`check_gradient`: is the gradient right in your own case?"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import metric_named
from jaxsched.gradients import differences
from jaxsched.gradients.autodiff import check_differentiable
from jaxsched.results.estimate import Estimate, estimate
from jaxsched.results.health import GradientWarning
from jaxsched.results.result import Result
from jaxsched.results.table import Table, Tabular
from jaxsched.runner.plan import metrics_of
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.leaves import Leaves, by_path
from jaxsched.scenario.scenario import Scenario, numeric_range
from jaxsched.units import NEPERS_PER_DB


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck(Tabular):
    """Slopes against the logarithm of each path, by autodiff and by finite differences."""

    paths: tuple[str, ...]
    gradient: Estimate
    finite_difference: Estimate
    error: float
    """The norm of their difference, over the norm of the finite differences."""
    noise: float
    """The error that sampling noise alone could explain."""

    def tables(self) -> list[Table]:
        rows = [
            [path, self.gradient.at(i).show(), self.finite_difference.at(i).show()] for i, path in enumerate(self.paths)
        ]
        title = f"Slope against ln(parameter): error {self.error:.1%} in norm, noise {self.noise:.1%}"
        return [Table(title, [["path", "gradient", "finite difference"], *rows])]


@model_settings
def check_gradient(
    scenario: Scenario,
    paths: Sequence[str],
    metric: str | Callable[[Result, Scenario], Any] = "min_rate_bps",
    seeds: int = 256,
    periods: int = 10_000,
    *,
    warmup: int = 0,
    seed: int = 0,
    step: float = 0.08,
) -> GradientCheck:
    """Compare a gradient with central differences of the exact model on the same random numbers.

    Args:
        scenario: the point at which to compare.
        paths: the parameters. A list, such as the path losses, is scaled as a whole, and a value in
            dB is scaled as the ratio that it stands for.
        metric: a metric's name, or a function of the result and the scenario with one value for each seed.
        step: the difference's half-width in ln(parameter). It is cut short at a parameter's bounds.
    """
    paths = (paths,) if isinstance(paths, str) else tuple(paths)
    if not paths:
        raise ValueError("paths = [] is empty: name one or more, such as 'battery.alpha'.")
    step = Range(low=1e-4, high=1).read("step", step)
    steps = [_unit_step(scenario, path) for path in paths]
    check_differentiable(scenario, list(paths))
    if isinstance(metric, str):
        metric_named(metric, metrics_of(scenario))

    def measure(leaves: Leaves) -> Any:
        moved = scenario.set(leaves)
        result = simulate(moved, seeds, periods, warmup=warmup, seed=seed)
        values = result.pooled(metric).samples if isinstance(metric, str) else metric(result, moved)
        if np.shape(values) != (seeds,):
            raise ValueError(f"metric gives shape {np.shape(values)}: give a function with one value for each seed.")
        return values

    def along(shifts: Any) -> Leaves:
        return {path: scenario.get(path) + x * unit for path, x, unit in zip(paths, shifts, steps, strict=True)}

    def run(points: Batch) -> Any:
        return jax.vmap(measure)({path: by_path(points.scenario)[path] for path in paths})

    # A step of ±s in ln(x) reaches x (e^s − 1) upwards and x (1 − e^−s) downwards. One in dB is linear already.
    in_db = np.array([[numeric_range(scenario, path).unit == "dB"] for path in paths])
    reach = np.where(in_db, step, math.expm1(step)), np.where(in_db, step, -math.expm1(-step))
    probes = {
        path: np.multiply.outer(row, x)[:, None] for path, row, x in zip(paths, np.eye(len(paths)), steps, strict=True)
    }
    ends = differences.take(run, Batch.of_one(scenario).varying(paths), probes, reach)
    span = np.where(in_db, ends.up - ends.down, np.log1p(ends.up) - np.log1p(ends.down))
    secants = ((np.asarray(ends.above, float) - np.asarray(ends.below))[:, 0] / span).T
    with warnings.catch_warnings(action="ignore", category=GradientWarning):  # this is the fuller check
        slopes = np.asarray(jax.jacfwd(lambda shifts: measure(along(shifts)))(jnp.zeros(len(paths))))
    miss, size = estimate(slopes - secants), float(np.linalg.norm(secants.mean(0))) + 1e-300
    error, noise = (float(np.linalg.norm(x) / size) for x in miss)
    return GradientCheck(paths, estimate(slopes), estimate(secants), error, noise)


def _unit_step(scenario: Scenario, path: str) -> np.ndarray:
    """The change of the numbers at ``path`` for each unit of their logarithm."""
    unit, value = numeric_range(scenario, path).unit, np.asarray(scenario.get(path), float)
    if unit != "dB" and value.max(initial=0) <= 0:
        raise ValueError(f"{path} = {value} has no logarithm: check at a positive value.")
    return np.full_like(value, 1 / NEPERS_PER_DB) if unit == "dB" else value
