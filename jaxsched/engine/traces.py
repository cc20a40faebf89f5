"""Opt-in traces: which values of which periods are kept."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.engine.meters import meters_for
from jaxsched.engine.meters.base import Named, PeriodView


class TraceBuffer(NamedTuple):
    """A recording in progress."""

    rows: dict[str, Array]
    """``[row, ..., seed]`` for each name."""
    filled: Array
    wait: Array
    """Periods to pass before the next row."""


def signals(view: PeriodView) -> Named:
    """All that can be recorded."""
    return {name: value for meter in meters_for(view.scenario) for name, value in meter.signals(view).items()}


class Recording(NamedTuple):
    """Keep the signals ``names`` in every period whose number is a multiple of ``stride``."""

    names: tuple[str, ...] = ()
    stride: int = 1

    def rows(self, start: int, stop: int) -> int:
        """How many periods from ``start`` to ``stop`` are kept."""
        return len(range(start + -start % self.stride, stop, self.stride)) if self.names else 0

    def blank(self, shapes: dict[str, tuple[int, ...]], rows: int, lanes: int, wait: Any = 0) -> TraceBuffer:
        """An empty buffer, whose first row comes after ``wait`` periods."""
        blank = {name: jnp.zeros((rows, *shapes[name], lanes)) for name in self.names}
        return TraceBuffer(blank, filled=jnp.int32(0), wait=jnp.asarray(wait, jnp.int32))

    def pick(self, view: PeriodView) -> Named:
        available = signals(view) if self.names else {}
        return {name: available[name] for name in self.names}

    def write(self, buffer: TraceBuffer, samples: dict[str, Array], live: Array) -> TraceBuffer:
        """Add one block's ``samples``, of which the ``live`` ones were really run."""
        if not self.names:
            return buffer
        elapsed = jnp.cumsum(live, dtype=jnp.int32) - 1 - buffer.wait
        kept = live & (elapsed >= 0) & (elapsed % self.stride == 0)
        row = jnp.where(kept, buffer.filled + elapsed // self.stride, jnp.iinfo(jnp.int32).max)
        rows = {name: buffer.rows[name].at[row].add(samples[name], mode="drop") for name in self.names}
        return TraceBuffer(rows, buffer.filled + kept.sum(dtype=jnp.int32), (-1 - elapsed[-1]) % self.stride)
