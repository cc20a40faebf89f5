"""`Batch`: some points of a scenario, each on some seeds. It is what every run is made of.

A *point* is one set of a scenario's numbers, and a run of one point on one seed is a *lane*. A batch holds one
scenario, in which only the arrays that differ between points have a leading axis of points.

The obvious way to run it would be a `vmap` over points and seeds. That puts them on the first axes, where a CPU
cannot vectorise over them, and is five times slower. So inside the scan every array has the lanes on its *last* axis,
point by point, and each operation is a full vector whether the batch has many seeds or many points.

The points' numbers reach a period in one of three ways.

1. One number, such as a battery's capacity, becomes an array ``[lane]`` and broadcasts. `Batch.lanewise` does that.
2. A number of a process, such as a harvest's, is never seen by the period. `sources.py` draws the process for each
   point, and lays the draws out by lane.
3. A list that the period reads, or any number that a plug-in sees, cannot take a further axis. If points differ there,
   the batch does not fit in lanes, and `or_point_by_point` falls back to a `vmap` over the points.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base import backend
from jaxsched.base.numerics import as_arrays, numpy_for
from jaxsched.base.parts import plug_ins, walk
from jaxsched.scenario.leaves import Leaves, by_path, is_under, with_leaves
from jaxsched.scenario.scenario import Scenario

DRAWN = ("channel", "harvest")
"""The paths that reach a period only through its `PeriodInputs`."""
_SHOWN_TO_PLUG_INS = ("period_s", "radio", "backhaul")
"""The paths whose numbers a user's scheduler or policy is promised as plain scalars."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    scenario: Scenario
    """The arrays at the paths ``varied`` have a leading axis of points."""
    keys: Any
    """uint32 ``[2, point, seed]``, or ``[2, 1, seed]`` where all points share their seeds. See `run_keys` too."""
    points: int = dataclasses.field(default=1, metadata={"static": True})
    varied: frozenset[str] = dataclasses.field(default=frozenset(), metadata={"static": True})

    @staticmethod
    def of(points: list[Scenario], keys: Any, varied: Iterable[str] = ()) -> "Batch":
        """Scenarios that differ only at the paths ``varied``, all on the seeds ``keys``, ``[2, seed]``."""
        leaves_by_point = [by_path(point) for point in points]
        moving = [path for path in leaves_by_point[0] if len(points) > 1 and is_under(path, *varied)]
        stacked = {path: np.stack([leaves[path] for leaves in leaves_by_point]) for path in moving}
        scenario = as_arrays(with_leaves(points[0], stacked))
        return Batch(scenario, keys[:, None], points=len(points), varied=frozenset(moving))

    @staticmethod
    def of_one(scenario: Scenario, seeds: int = 1) -> "Batch":
        """A batch that is only good for its shapes."""
        return Batch.of([scenario], np.zeros((2, seeds), np.uint32))

    @property
    def seeds(self) -> int:
        return self.keys.shape[-1]

    @property
    def lanes(self) -> int:
        return self.points * self.seeds

    @property
    def shares_seeds(self) -> bool:
        return self.keys.shape[1] == 1

    def _changed(self, change: Callable[[Any], Any], paths: Iterable[str] | None = None) -> Scenario:
        """The scenario with ``change`` applied to the arrays at ``paths``, which are by default the varied ones."""
        leaves = by_path(self.scenario)
        paths = self.varied if paths is None else paths
        return with_leaves(self.scenario, {path: change(leaves[path]) for path in paths})

    @property
    def first(self) -> Scenario:
        """The first point."""
        return self._changed(lambda leaf: leaf[0])

    def take(self, points: Any, seeds: Any) -> "Batch":
        """The points and the seeds with these numbers."""
        keys = self.keys[..., seeds] if self.shares_seeds else self.keys[:, points[:, None], seeds]
        if len(points) == 1:  # so that it runs as the same program as `simulate`
            return Batch(self._changed(lambda leaf: leaf[points[0]]), keys)
        return Batch(self._changed(lambda leaf: leaf[points]), keys, len(points), self.varied)

    def repeated(self, count: int) -> "Batch":
        """``count`` copies of all the points, one after another."""

        def tiled(x: Any, axis: int = 0) -> Any:
            xp = numpy_for(x)
            copies = xp.broadcast_to(xp.expand_dims(x, axis), (*x.shape[:axis], count, *x.shape[axis:]))
            return copies.reshape(*x.shape[:axis], count * self.points, *x.shape[axis + 1 :])

        keys = self.keys if self.shares_seeds else tiled(self.keys, axis=1)
        return Batch(self._changed(tiled), keys, count * self.points, self.varied)

    def with_leaves(self, leaves: Leaves) -> "Batch":
        return dataclasses.replace(self, scenario=with_leaves(self.scenario, leaves))

    def varying(self, paths: Iterable[str]) -> "Batch":
        """The same batch, with a copy of the arrays at ``paths`` for each point."""
        shared = set(paths) - self.varied
        scenario = self._changed(lambda leaf: numpy_for(leaf).broadcast_to(leaf, (self.points, *leaf.shape)), shared)
        return dataclasses.replace(self, scenario=scenario, varied=self.varied | shared)

    def differs(self, *paths: str) -> bool:
        """Whether the points may differ at or under any of ``paths``."""
        return self.points > 1 and any(is_under(path, *paths) for path in self.varied)

    def map_points(self, function: Callable[..., Any], *args: Any) -> Any:
        """``function(scenario, keys, *args)`` for each point. Arguments and results have points first."""
        axes = with_leaves(self.scenario, {path: 0 if path in self.varied else None for path in by_path(self.scenario)})
        keys = self.keys[:, 0] if self.shares_seeds else self.keys
        key_axis = None if self.shares_seeds else 1
        mapped = jax.vmap(function, in_axes=(axes, key_axis, *(0 for _ in args)), axis_size=self.points)
        return mapped(self.scenario, keys, *args)

    @property
    def _same_in_all_lanes(self) -> list[str]:
        """The paths that must be the same in all lanes: lists, and all that a plug-in sees, as it expects one point."""
        own = [path for path in plug_ins(self.scenario) if not is_under(path, *DRAWN)]
        lists = [
            path
            for path, field, _ in walk(self.scenario)
            if is_under(path, "scheduler", "radio") and "range" in field.metadata and 1 in field.metadata["range"].ndim
        ]
        return [*lists, *own, *_SHOWN_TO_PLUG_INS] if own else lists

    @property
    def fits_lanes(self) -> bool:
        """Whether one period can serve all the points."""
        if self.points == 1:
            return True
        read_by_the_period = [path for path in self.varied if not is_under(path, *DRAWN)]
        return not any(is_under(path, *self._same_in_all_lanes) for path in read_by_the_period)

    @property
    def lanewise(self) -> Scenario:
        """The scenario as a period sees it, with an array ``[lane]`` for each number that differs between points.

        A list that differs, such as a daily profile, reaches the period through its `Source`. Those of the
        levels of sleep are ``[level, lane]``.
        """
        leaves = by_path(self.scenario)
        not_spread = (*DRAWN, *self._same_in_all_lanes)
        by_level = {path for path, field, _ in walk(self.scenario) if field.metadata.get("by_level")}

        def by_lane(values: Array) -> Array:
            """``[point, ...]`` as ``[..., lane]``, with each point's value repeated for its seeds."""
            each = jnp.broadcast_to(values.T[..., None], (*values.T.shape, self.seeds))
            return each.reshape(*values.shape[1:], self.lanes)

        spread = {
            path: by_lane(leaves[path])
            for path in self.varied
            if (leaves[path].ndim == 1 or path in by_level) and not is_under(path, *not_spread)
        }
        return with_leaves(self.first, spread)

    @property
    def lane_keys(self) -> Array:
        """``[2, lane]``."""
        return jnp.broadcast_to(self.keys[:2], (2, self.points, self.seeds)).reshape(2, self.lanes)

    def by_point(self, lanes: Array) -> Array:
        """``[..., lane]`` as ``[point, seed, ...]``."""
        return jnp.moveaxis(lanes, -1, 0).reshape(self.points, self.seeds, *lanes.shape[:-1])


def or_point_by_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let ``function(batch, *states, **shared)`` take a batch that does not fit in lanes, by mapping it.

    The ``states`` and the results of such a batch have a first axis of points.
    """

    @functools.wraps(function)
    def either(batch: Batch, *states: Any, **shared: Any) -> Any:
        if batch.fits_lanes:
            return function(batch, *states, **shared)

        def alone(scenario: Scenario, keys: Array, *its_states: Any) -> Any:
            return function(Batch(scenario, keys[:, None]), *its_states, **shared)

        with backend.using(backend.current()._replace(one_kernel=False)):  # `as_one_kernel` is not for use under vmap
            return batch.map_points(alone, *states)

    return either
