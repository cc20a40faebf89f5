"""The ranges of numbers that were traced, and so could not be checked when they were set."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.numerics import is_float
from jaxsched.base.parts import Part, is_static, range_of, walk
from jaxsched.base.ranges import Range
from jaxsched.engine.batch import Batch
from jaxsched.scenario.scenario import Scenario


def _numbers(scenario: Scenario) -> Iterator[tuple[str, Range, Any]]:
    for path, field, value in walk(scenario):
        if not isinstance(value, Part) and not is_static(field):
            yield from ((path, range_of(field), leaf) for leaf in jax.tree.leaves(value) if is_float(leaf))


def conflicts(scenario: Scenario) -> Iterator[tuple[str, Any]]:
    """Each rule between numbers, and where it is broken."""
    yield from scenario.conflicts().items()
    for path, _, part in walk(scenario):
        if isinstance(part, Part):
            yield from ((f"{path}.{rule}", broken) for rule, broken in part.conflicts().items())


def check_ranges(batch: Batch) -> None:
    """Raise ValueError for a concrete number that escaped `Scenario.set`, as those under `jax.vmap` do."""
    for path, allowed, leaf in _numbers(batch.scenario):
        allowed.check_bounds(path, np.asarray(leaf))
    for rule, broken in conflicts(batch.scenario):
        if np.any(broken):
            raise ValueError(f"{rule}, and it does not at point {np.argmax(broken)}: change one of them.")


def out_of_range(batch: Batch) -> Array:
    """``[point]``: the same check, for numbers that have no values yet."""
    bad = jnp.zeros(batch.points, bool)
    for path, allowed, leaf in _numbers(batch.scenario):
        if jnp.size(leaf):
            bad |= ~allowed.holds(leaf).reshape(batch.points if path in batch.varied else 1, -1).all(1)
    for _, broken in conflicts(batch.scenario):
        bad |= broken
    return bad
