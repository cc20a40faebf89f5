"""The two ways to differentiate a run."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import is_traced, one_of, warn
from jaxsched.base.numerics import no_gradient, numpy_for
from jaxsched.base.ranges import Range
from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups
from jaxsched.gradients import differences
from jaxsched.gradients.autodiff import check_differentiable
from jaxsched.gradients.computation import SLOPES, Computation
from jaxsched.results.health import GradientWarning
from jaxsched.scenario.leaves import Leaves

NO_SECOND_DERIVATIVE = "A simulation has no sound second derivative: difference the gradient."
MOST_NUMBERS = 1024
Perform = Callable[[Computation, Batch, Groups], Groups]


class Estimator(abc.ABC):
    @abc.abstractmethod
    def change(self, perform: Perform, values: Computation, batch: Batch, tangents: Leaves, periods: int) -> Groups:
        """How the ``values`` change along ``tangents``, ``[point, ...]``. It is linear, so JAX can transpose it."""


@dataclasses.dataclass(frozen=True)
class Autodiff(Estimator):
    """The derivative of a smooth model, on the same draws."""

    def change(self, perform: Perform, values: Computation, batch: Batch, tangents: Leaves, periods: int) -> Groups:
        check_differentiable(batch.scenario, list(tangents))
        slopes = {SLOPES: {path: x[:, None] for path, x in tangents.items()}}
        return jax.tree.map(lambda x: jax.lax.squeeze(x, [2]), perform(values.derivative(tangents), batch, slopes))


@dataclasses.dataclass(frozen=True)
class Differences(Estimator):
    """A central difference of the model that gives the values, for each number."""

    step: float

    def change(self, perform: Perform, values: Computation, batch: Batch, tangents: Leaves, periods: int) -> Groups:
        count = sum(x[0].size for x in tangents.values())
        if count > MOST_NUMBERS:
            raise ValueError(
                f"gradient = 'differences' would need two runs for each of {count:,} numbers in "
                f"{', '.join(tangents)}: differentiate at most {MOST_NUMBERS:,}, or use 'autodiff'."
            )
        batch = no_gradient(batch, NO_SECOND_DERIVATIVE) if is_traced(batch) else jax.device_get(batch)
        batch, xp = batch.varying(tangents), numpy_for(batch.scenario)
        sizes = {path: self.step * differences.scale(batch, path, periods) for path in tangents}
        found = differences.take(lambda points: perform(values, points, {}), batch, differences.basis(sizes))
        if watched := [path for path in tangents if differences.may_be_flat(batch.scenario, path)]:
            _warn_if_flat(watched, [path for path, x in tangents.items() for _ in range(x[0].size)], found)
        width = (found.up - found.down) * xp.concatenate([x.reshape(batch.points, -1) for x in sizes.values()], 1).T
        flat = jnp.concatenate([x.reshape(batch.points, -1) for x in tangents.values()], axis=1)
        return _combine(found.above, found.below, flat * xp.where(width > 0, 1 / xp.where(width > 0, width, 1), 0).T)


def _warn_if_flat(watched: list[str], paths: list[str], found: differences.Difference) -> None:
    """Announce each ``watched`` path whose step changed no run. ``paths`` has that of each difference."""
    xp, above, below = numpy_for(found), found.above["metrics"], found.below["metrics"]
    flat = xp.stack([(above[name] == below[name]).all(tuple(range(2, above[name].ndim))) for name in above]).all(0)

    def announce(flat: Any) -> None:
        for path in watched:
            entries: Any = np.asarray(flat)[[its == path for its in paths]].any(-1)
            if entries.any():
                levels = f" at level {', '.join(map(str, np.flatnonzero(entries) + 1))}" * (len(entries) > 1)
                warn(
                    f"The slope against {path}{levels} is 0, as no seed ran otherwise within gradient_step of it. A "
                    "timer may be longer than any idle spell, or a threshold may lie between two files. Try another "
                    "value, a larger gradient_step or a longer run.",
                    GradientWarning,
                )

    if is_traced(flat):
        jax.debug.callback(announce, flat)
    else:
        announce(flat)


@jax.jit
def _combine(above: Groups, below: Groups, weights: jax.Array) -> Groups:
    return jax.tree.map(lambda a, b: jnp.einsum("np...,pn->p...", a - b, weights, precision="highest"), above, below)


def read_estimator(gradient: Any, step: Any) -> Estimator:
    """The estimator that the arguments ``gradient`` and ``gradient_step`` name."""
    step = float(Range(low=1e-4, high=1).read("gradient_step", step))
    known = {"autodiff": Autodiff(), "differences": Differences(step)}
    one_of("gradient", gradient, known)
    return known[gradient]
