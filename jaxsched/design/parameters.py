"""The parameters that `tune` may move, and their bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import is_traced
from jaxsched.base.numerics import float_type
from jaxsched.base.ranges import Range
from jaxsched.scenario.scenario import Scenario, lookup, numeric_range

_TIMERS = "sleep.after_s"
_LOG_RATIO = 5
"""Bounds that span this factor get a log scale."""


class Bounds(NamedTuple):
    """A parameter's place between its bounds is its *share*, from 0 to 1. Both are infinite for a free one."""

    low: float
    high: float

    @property
    def free(self) -> bool:
        return math.isinf(self.high - self.low)

    @property
    def logarithmic(self) -> bool:
        return 0 < _LOG_RATIO * self.low <= self.high

    def inside(self, value: Any) -> Any:
        """Rounding must not carry a value across a bound, which may be the field's own."""
        ends = np.array(self, float_type())
        inward = np.nextafter(ends, ends[::-1])
        low, high = np.where([ends[0] < self.low, ends[1] > self.high], inward, ends)
        return (np if isinstance(value, np.ndarray | float) else jnp).clip(value, low, high)

    def value(self, share: Any) -> Any:
        if self.logarithmic:
            return self.inside(self.low * (self.high / self.low) ** share)
        return self.inside(self.low + (self.high - self.low) * share)

    def slope(self, share: np.ndarray) -> np.ndarray:
        """Of `value`."""
        ratio = math.log(self.high / self.low) if self.logarithmic else None
        return self.value(share) * ratio if ratio else np.full_like(share, self.high - self.low)

    def share(self, value: Any) -> np.ndarray:
        value, low, high = map(np.log if self.logarithmic else np.asarray, (np.clip(value, *self), *self))
        return np.asarray((value - low) / (high - low))

    def from_angle(self, angle: Any) -> Any:
        """The value at the share ``(1 + sin u) / 2``. Unlike a sigmoid, the sine reaches its bounds."""
        return jax.tree.map(self.inside, angle) if self.free else self.value((1 + jnp.sin(angle)) / 2)

    def angle(self, value: Any) -> Any:
        """The inverse of `from_angle`, moved just inside the bounds, where the sine has a slope."""
        return value if self.free else np.arcsin(np.clip(2 * self.share(value) - 1, -0.98, 0.98))


def with_start(scenario: Scenario, bounds: Mapping[str, Any]) -> Scenario:
    """``scenario``, with a number to start from at each optional path that has none."""
    for path in (path for path in bounds if scenario.get(path) is None):
        start = bounds[path].value(0.5)
        if path == _TIMERS:
            start = np.clip([level.after_s for level in scenario.station.levels], *bounds[path])
        elif lookup(scenario, path)[0].metadata.get("by_level"):
            start = np.full(scenario.sleep.level_count, start)
        scenario = scenario.set(in_order({path: start}))
    return scenario


def in_order(values: dict[str, Any]) -> dict[str, Any]:
    """A deeper level's timer may pass below a lighter one's. Lowering that one to it changes nothing."""
    if _TIMERS not in values or is_traced(values):
        return values
    return values | {_TIMERS: np.minimum.accumulate(values[_TIMERS][::-1])[::-1]}


def read_bounds(scenario: Scenario, parameters: Mapping[str, Any] | Sequence[str] | str) -> dict[str, Bounds]:
    """The checked bounds of each path. One that is given none keeps only to its own range."""
    if isinstance(parameters, str | list | tuple):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else map(str, parameters))
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError(f"parameters = {parameters!r} names no path: write {{'battery.alpha': (0.05, 1)}}.")
    return {path: _read_pair(scenario, path, pair) for path, pair in parameters.items()}


def _read_pair(scenario: Scenario, path: str, pair: Any) -> Bounds:
    allowed = numeric_range(scenario, path)
    if path.startswith("sleep.") and not scenario.sleep.level_count:
        raise ValueError(f"{path} cannot be tuned, as this cell never sleeps: set sleep to a Sleep with some levels.")
    if isinstance(value := scenario.get(path), np.ndarray) and not value.size:
        raise ValueError(f"{path} = [] has nothing to tune: give it some entries first.")
    if pair is None:
        if allowed.unit not in ("", "ratio") or 100 < allowed.high - allowed.low < math.inf:
            raise ValueError(f"{path} has no bounds, and its own range is too wide to search: give (low, high).")
        return Bounds(allowed.low, allowed.high)
    end_range = Range(allowed.unit, allowed.low, allowed.high)
    given = pair if np.iterable(pair) and not isinstance(pair, str | Mapping) else ()
    ends = np.array([end_range.read(f"A bound of {path}", end) for end in given])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"The bounds of {path} = {pair!r} are not a range: give (low, high), with low < high.")
    if not isinstance(value, int | float | np.ndarray | None):
        raise ValueError(f"{path} is a tree of arrays, which takes no bounds: give None.")
    for end in (*ends, ends[0] + np.ptp(ends) / math.e):  # joint checks, and numbers that take only some values
        by_level = lookup(scenario, path)[0].metadata.get("by_level")
        scenario.set(
            {path: np.full(scenario.sleep.level_count if by_level else np.shape(scenario.get(path)), end, float)}
        )
    return Bounds(*ends.tolist())
