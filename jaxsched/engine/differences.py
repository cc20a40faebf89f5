"""Where to put the points of a central difference: close by, on each number's own scale, and within its range."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.numerics import numpy_for
from jaxsched.base.parts import Part, is_static, range_of, walk
from jaxsched.engine.audit import conflicts
from jaxsched.engine.batch import Batch
from jaxsched.scenario.leaves import Leaves, by_path, is_under, with_leaves
from jaxsched.scenario.scenario import Scenario

USUAL_STEP = 0.06
_DB_PER_NEPER = 10 / math.log(10)
_LEAST_SYMMETRIC = 0.25
"""Near a bound the step shrinks to stay central, down to this share of itself. Then it turns one-sided."""


def _field(scenario: Scenario, path: str) -> tuple[str, dataclasses.Field]:
    return next((at, f) for at, f, value in walk(scenario) if is_under(path, at) and not isinstance(value, Part))


def scale(batch: Batch, path: str, periods: int) -> Any:
    """``[point, ...]``: the change in each number that counts as 100%. ``path`` must be varied."""
    value, (at, field) = by_path(batch.scenario)[path], _field(batch.scenario, path)
    xp, allowed, first = numpy_for(batch.scenario), range_of(field), batch.first
    if allowed.unit == "dB":
        return xp.full_like(value, _DB_PER_NEPER)
    # A 0 has no size, so it takes that of its list, of its least neighbour in the same unit, of its default, or 1.
    neighbours = [
        x
        for other, its, x in walk(first)
        if other.rpartition(".")[0] == at.rpartition(".")[0] and not (isinstance(x, Part) or is_static(its))
        if allowed.unit and range_of(its).unit == allowed.unit and np.ndim(x) == 0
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
    return found


class Ends(NamedTuple):
    above: Leaves
    below: Leaves
    span: Any
    """``[..., point]``: the distance between them, which is up to 2 steps."""


def ends(batch: Batch, direction: Leaves) -> Ends:
    """The numbers at both ends of a step along ``direction``, whose arrays are ``[..., point, *shape]``."""
    now, xp = by_path(batch.scenario), numpy_for((batch.scenario, direction))
    ranges = {path: range_of(_field(batch.scenario, path)[1]) for path in direction}

    def room(sign: int) -> Any:
        shares = []
        for path, change in direction.items():
            gap = xp.where(sign * change > 0, ranges[path].high - now[path], now[path] - ranges[path].low)
            share = xp.where(change != 0, xp.minimum(gap, abs(change)) / xp.where(change != 0, abs(change), 1), 1)
            shares.append(share.min(tuple(range(1 - now[path].ndim, 0)), initial=1))
        return xp.stack(shares).min(0)

    def moved(length: Any) -> Leaves:
        return {
            path: xp.clip(
                now[path] + xp.expand_dims(length, tuple(range(1 - now[path].ndim, 0))) * change,
                *(np.asarray(bound, now[path].dtype) for bound in (ranges[path].low, ranges[path].high)),
            ).astype(now[path].dtype)
            for path, change in direction.items()
        }

    central, lengths = xp.maximum(xp.minimum(room(1), room(-1)), _LEAST_SYMMETRIC), []
    for sign in (1, -1):
        length = sign * xp.minimum(room(sign), central)
        for _, broken in conflicts(with_leaves(batch.scenario, moved(length))):
            length = xp.where(broken, 0, length)
        lengths.append(length)
    up, down = lengths
    return Ends(above=moved(up), below=moved(down), span=up - down)


def basis(sizes: Leaves) -> Leaves:
    """One direction for each number, ``[number, point, *shape]``, which moves it alone by its entry of ``sizes``."""
    counts = [math.prod(x.shape[1:]) for x in sizes.values()]
    columns = np.split(np.eye(sum(counts), dtype=np.float32), np.cumsum(counts)[:-1], axis=1)
    return {path: c.reshape(len(c), 1, *x.shape[1:]) * x for (path, x), c in zip(sizes.items(), columns, strict=True)}
