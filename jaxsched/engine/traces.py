"""Opt-in traces: which values of which periods are kept."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.engine.meters import meters_for
from jaxsched.engine.meters.base import Named, Seen


class Tape(NamedTuple):
    """A recording in progress."""

    rows: dict[str, Array]
    """``[row, ..., seed]`` for each name."""
    filled: Array
    wait: Array
    """Periods to pass before the next row."""


def signals(seen: Seen) -> Named:
    """All that can be recorded."""
    return {name: value for meter in meters_for(seen.scenario) for name, value in meter.signals(seen).items()}


class Recording(NamedTuple):
    """Keep the signals ``names`` in every period whose number is a multiple of ``stride``."""

    names: tuple[str, ...] = ()
    stride: int = 1

    def rows(self, start: int, stop: int) -> int:
        """How many periods from ``start`` to ``stop`` are kept."""
        return len(range(start + -start % self.stride, stop, self.stride)) if self.names else 0

    def blank(self, shapes: dict[str, tuple[int, ...]], rows: int, lanes: int, wait: Any = 0) -> Tape:
        """An empty tape, whose first row comes after ``wait`` periods."""
        blank = {name: jnp.zeros((rows, *shapes[name], lanes)) for name in self.names}
        return Tape(blank, filled=jnp.int32(0), wait=jnp.asarray(wait, jnp.int32))

    def pick(self, seen: Seen) -> Named:
        available = signals(seen) if self.names else {}
        return {name: available[name] for name in self.names}

    def write(self, tape: Tape, samples: dict[str, Array], live: Array) -> Tape:
        """Add one block's ``samples``, of which the ``live`` ones were really run."""
        if not self.names:
            return tape
        elapsed = jnp.cumsum(live, dtype=jnp.int32) - 1 - tape.wait
        kept = live & (elapsed >= 0) & (elapsed % self.stride == 0)
        row = jnp.where(kept, tape.filled + elapsed // self.stride, jnp.iinfo(jnp.int32).max)
        rows = {name: tape.rows[name].at[row].add(samples[name], mode="drop") for name in self.names}
        return Tape(rows, tape.filled + kept.sum(dtype=jnp.int32), (-1 - elapsed[-1]) % self.stride)
