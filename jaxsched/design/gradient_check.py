"""`check_gradient`: is the gradient right in your own case?"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import Range
from jaxsched.base.internals import numpy_promotion
from jaxsched.engine.metrics import metric_named
from jaxsched.engine.slopes import check_differentiable
from jaxsched.engine.task import metrics_of
from jaxsched.results.estimate import Estimate, estimate
from jaxsched.results.health import GradientWarning, unsettled_allowed
from jaxsched.results.result import Result
from jaxsched.results.table import Table, Tabular
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.scenario import Scenario, numeric_range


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


@numpy_promotion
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
    reaches = [_reach(scenario, path, step) for path in paths]
    check_differentiable(scenario, list(paths))
    if isinstance(metric, str):
        metric_named(metric, metrics_of(scenario))

    def measure(shifts: dict[str, Any]) -> Any:
        moved = scenario.set({path: _scaled(scenario, path, shift) for path, shift in shifts.items()})
        result = simulate(moved, seeds, periods, warmup=warmup, seed=seed)
        values = getattr(result, metric) if isinstance(metric, str) else metric(result, moved)
        if np.shape(values) != (seeds,):
            raise ValueError(f"metric gives shape {np.shape(values)}: give a function with one value for each seed.")
        return values

    with unsettled_allowed():
        columns = [
            (np.asarray(measure({path: up}), float) - measure({path: down})) / (up - down)
            for path, (down, up) in zip(paths, reaches, strict=True)
        ]
    differences = np.stack(columns, axis=1)
    with warnings.catch_warnings(action="ignore", category=GradientWarning):  # this is the fuller check
        slopes = np.asarray(jax.jacfwd(lambda x: measure(dict(zip(paths, x, strict=True))))(jnp.zeros(len(paths))))
    miss, size = estimate(slopes - differences), float(np.linalg.norm(differences.mean(0))) + 1e-300
    error, noise = (float(np.linalg.norm(x) / size) for x in miss)
    return GradientCheck(paths, estimate(slopes), estimate(differences), error, noise)


def _scaled(scenario: Scenario, path: str, shift: Any) -> Any:
    value, allowed = scenario.get(path), numeric_range(scenario, path)
    if allowed.unit == "dB":
        return value + shift * 10 / math.log(10)
    if isinstance(shift, float):
        return np.clip(value * math.exp(shift), allowed.low, allowed.high)
    return value * jnp.exp(shift)


def _reach(scenario: Scenario, path: str, step: float) -> tuple[float, float]:
    """How far ln(parameter) can move down and up."""
    allowed, value = numeric_range(scenario, path), np.asarray(scenario.get(path))
    if allowed.unit == "dB":
        return -min(step, float(value.min(initial=np.inf)) * math.log(10) / 10), step
    if value.max(initial=0) <= 0:
        raise ValueError(f"{path} = {value} has no logarithm: check at a positive value.")
    down = math.log(allowed.low / value.min()) if allowed.low > 0 else -step
    return max(down, -step), min(math.log(allowed.high / value.max()), step)
