"""The second estimator: paired central differences of the model that gives the values, all in one batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsched.base.checks import Range, is_traced, suggest
from jaxsched.base.numerics import no_gradient, numpy_for
from jaxsched.engine import differences
from jaxsched.engine.batch import Batch
from jaxsched.engine.differences import USUAL_STEP
from jaxsched.engine.scan import Groups
from jaxsched.scenario.leaves import Leaves, with_leaves

NO_SECOND_DERIVATIVE = "A simulation has no sound second derivative: difference the gradient."
MOST_NUMBERS = 1024
ESTIMATORS = ("autodiff", "differences")


class Estimator(NamedTuple):
    """How a run is differentiated."""

    differences: bool = False
    step: float = USUAL_STEP

    @staticmethod
    def read(gradient: Any, step: Any) -> "Estimator":
        if gradient not in ESTIMATORS:
            raise ValueError(f"gradient = {gradient!r} is not an option. {suggest(str(gradient), ESTIMATORS)}")
        return Estimator(gradient == "differences", float(Range(low=1e-4, high=1).read("gradient_step", step)))


def change(run: Callable[[Batch], Groups], batch: Batch, tangents: Leaves, step: float, periods: int) -> Groups:
    """How ``run`` changes along ``tangents``, ``[point, ...]``. It is linear in them, so JAX can transpose it."""
    count = sum(x[0].size for x in tangents.values())
    if count > MOST_NUMBERS:
        raise ValueError(
            f"gradient = 'differences' would need two runs for each of {count:,} numbers in {', '.join(tangents)}: "
            f"differentiate at most {MOST_NUMBERS:,}, or use 'autodiff'."
        )
    batch = no_gradient(batch, NO_SECOND_DERIVATIVE) if is_traced(batch) else jax.device_get(batch)
    batch = batch.varying(tangents)
    xp = numpy_for(batch.scenario)
    sizes = {path: step * differences.scale(batch, path, periods) for path in tangents}
    above, below, span = differences.ends(batch, differences.basis(sizes))

    def at(leaves: Leaves) -> Groups:
        return run(dataclasses.replace(batch, scenario=with_leaves(batch.scenario, leaves)))

    found = jax.vmap(at)({path: xp.concatenate([above[path], below[path]]) for path in tangents})
    width = span * xp.concatenate([x.reshape(batch.points, -1) for x in sizes.values()], axis=1).T
    flat = jnp.concatenate([x.reshape(batch.points, -1) for x in tangents.values()], axis=1)
    return _combine(found, flat * xp.where(width > 0, 1 / xp.where(width > 0, width, 1), 0).T)


@jax.jit
def _combine(found: Groups, weights: jax.Array) -> Groups:
    def combine(ends: jax.Array) -> jax.Array:
        above, below = jnp.split(ends, 2)
        return jnp.einsum("np...,pn->p...", above - below, weights, precision="highest")

    return jax.tree.map(combine, found)
