"""Central differences of a run, on the same draws. The estimator and both checks of autodiff take them from here."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.numerics import numpy_for
from jaxsched.base.parts import Part, is_static, range_of, walk
from jaxsched.engine.batch import Batch
from jaxsched.engine.ranges import conflicts
from jaxsched.scenario.leaves import Leaves, by_path, is_under, with_leaves
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import NEPERS_PER_DB

USUAL_STEP = 0.06
_SHORTEST_TIMER = 8
"""In periods. A step far shorter than a period would change hardly any run."""
_LEAST_SYMMETRIC = 0.25
"""Near a bound the step shrinks to stay central, down to this share of itself. Then it turns one-sided."""


def _field(scenario: Scenario, path: str) -> tuple[str, dataclasses.Field]:
    return next((at, f) for at, f, value in walk(scenario) if is_under(path, at) and not isinstance(value, Part))


def may_be_flat(scenario: Scenario, path: str) -> bool:
    return _field(scenario, path)[1].metadata.get("may_be_flat", False)


def scale(batch: Batch, path: str, periods: int) -> Any:
    """``[point, ...]``: the change in each number that counts as 100%. ``path`` must be varied."""
    value, (at, field) = by_path(batch.scenario)[path], _field(batch.scenario, path)
    xp, allowed, first = numpy_for(batch.scenario), range_of(field), batch.first
    if allowed.unit == "dB":
        return xp.full_like(value, 1 / NEPERS_PER_DB)
    # For a 0, the scale is that of its list, of the part's smallest number in the same unit, of its default, or 1.
    neighbours = [
        x
        for other, its, x in walk(first)
        if other.rpartition(".")[0] == at.rpartition(".")[0] and not (isinstance(x, Part) or is_static(its))
        if allowed.unit and range_of(its).unit == allowed.unit and x is not None and np.ndim(x) == 0
    ]
    least = functools.reduce(xp.minimum, [xp.where(x > 0, x, np.inf) for x in neighbours], np.inf)
    default = abs(field.default) if isinstance(field.default, float) else 0.0
    size = abs(value)
    typical = xp.sqrt(xp.square(size).mean(tuple(range(1, value.ndim)), keepdims=True))
    found = xp.maximum(size, typical) if allowed.low < 0 else size  # a signed number near 0 is not small
    for fallback in (
        typical,
        xp.where(least < np.inf, least, 0),
        default,
        1 / (periods * first.period_s) if allowed.unit == "1/s" else 1.0,
    ):
        found = xp.where(found > 0, found, fallback)
    return xp.maximum(found, _SHORTEST_TIMER * first.period_s) if field.metadata.get("in_periods") else found


class Difference(NamedTuple):
    """A run at both ends of a step along each of some probes."""

    above: Any
    below: Any
    """Both are ``[probe, point, ...]``."""
    up: Any
    down: Any
    """``[probe, point]``: where the ends lie, in steps. ``down`` is 0 or less."""


def take(run: Callable[[Batch], Any], batch: Batch, steps: Leaves, reach: tuple[Any, Any] | None = None) -> Difference:
    """``run`` a step above and below every point, all in one batch. ``steps`` are ``[probe, point, ...]``.

    No end leaves its number's range. Near a bound both ends move in, unless the ``reach`` up and down is given.
    """
    above, below, up, down = _ends(batch, steps, reach)
    xp, probes = numpy_for((batch.scenario, steps)), len(up)
    both = {path: xp.concatenate([above[path], below[path]]) for path in steps}
    leaves = {path: x.reshape(2 * probes * batch.points, *x.shape[2:]) for path, x in both.items()}
    found = run(batch.repeated(2 * probes).with_leaves(leaves))
    found = jax.tree.map(lambda x: x.reshape(2, probes, batch.points, *x.shape[1:]), found)
    return Difference(jax.tree.map(lambda x: x[0], found), jax.tree.map(lambda x: x[1], found), up, down)


def _ends(batch: Batch, direction: Leaves, reach: tuple[Any, Any] | None) -> tuple[Leaves, Leaves, Any, Any]:
    now, xp = by_path(batch.scenario), numpy_for((batch.scenario, direction))
    ranges = {path: range_of(_field(batch.scenario, path)[1]) for path in direction}

    def room(sign: int) -> Any:
        """How many steps fit before a bound, up to 2."""
        shares = []
        for path, change in direction.items():
            gap = xp.where(sign * change > 0, ranges[path].high - now[path], now[path] - ranges[path].low)
            share = xp.where(change != 0, xp.minimum(gap, 2 * abs(change)) / xp.where(change != 0, abs(change), 1), 2)
            shares.append(share.min(tuple(range(1 - now[path].ndim, 0)), initial=2))
        return xp.stack(shares).min(0)

    def moved(length: Any) -> Leaves:
        return {
            path: xp.clip(
                now[path] + xp.expand_dims(length, tuple(range(1 - now[path].ndim, 0))) * change,
                *(np.asarray(bound, now[path].dtype) for bound in (ranges[path].low, ranges[path].high)),
            ).astype(now[path].dtype)
            for path, change in direction.items()
        }

    central, lengths = xp.clip(xp.minimum(room(1), room(-1)), _LEAST_SYMMETRIC, 1), []
    for sign, wanted in zip((1, -1), reach or (central, central), strict=True):
        length = sign * xp.minimum(room(sign), wanted)
        for _, broken in conflicts(with_leaves(batch.scenario, moved(length))):
            length = xp.where(broken, 0, length)
        lengths.append(length)
    up, down = lengths
    return moved(up), moved(down), up, down


def basis(sizes: Leaves) -> Leaves:
    """One direction for each number, ``[number, point, *shape]``, which moves it alone by its entry of ``sizes``."""
    counts = [math.prod(x.shape[1:]) for x in sizes.values()]
    columns = np.split(np.eye(sum(counts), dtype=np.float32), np.cumsum(counts)[:-1], axis=1)
    return {path: c.reshape(len(c), 1, *x.shape[1:]) * x for (path, x), c in zip(sizes.items(), columns, strict=True)}
