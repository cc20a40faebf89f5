"""Bounded parameters as unbounded coordinates."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import Range
from jaxsched.scenario.scenario import Scenario, numeric_range


class Bounds(NamedTuple):
    """``value = low + (high − low)(1 + sin u) / 2``, on a log scale if the bounds span a factor of 5.

    Unlike a sigmoid, the sine reaches its bounds, where optima often lie, and never saturates.
    """

    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return 0 < 5 * self.low <= self.high

    def value(self, coordinate: Any) -> Any:
        share = (1 + jnp.sin(coordinate)) / 2
        low, high = map(math.log, self) if self.logarithmic else self
        value = low + (high - low) * share
        # Rounding must not carry a value across a bound, which may be the field's own.
        inside = np.nextafter(np.array(self, value.dtype), np.array(self[::-1], value.dtype))
        return jnp.clip(jnp.exp(value) if self.logarithmic else value, *inside)

    def coordinate(self, value: Any) -> np.ndarray:
        """The inverse of `value`, moved just inside the bounds, where the sine has a slope."""
        value, low, high = map(np.log if self.logarithmic else np.asarray, (np.clip(value, *self), *self))
        return np.arcsin(np.clip(2 * (value - low) / (high - low) - 1, -0.98, 0.98))


def read_bounds(scenario: Scenario, parameters: Mapping[str, Any]) -> dict[str, Bounds]:
    """The checked bounds of each path."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError(f"parameters = {parameters!r} names no path: write {{'battery.alpha': (0.05, 1)}}.")
    found = {}
    for path, pair in parameters.items():
        allowed = numeric_range(scenario, path)
        ends = Range(allowed.unit, allowed.low, allowed.high, (1,)).read(f"The bounds of {path}", pair)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"The bounds of {path} = {pair!r} are not a range: give (low, high), with low < high.")
        for end in ends:  # joint checks, such as a backhaul below what voice needs
            scenario.set({path: np.full(np.shape(scenario.get(path)), end)})
        found[path] = Bounds(*ends.tolist())
    return found
