"""Opt-in traces: the signals of every ``stride``-th period."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import as_arrays
from jaxsched.engine.meters import meters_for
from jaxsched.engine.meters.base import Named, PeriodView
from jaxsched.engine.rehearsal import trace_period
from jaxsched.engine.spec import ProgramSpec
from jaxsched.scenario.scenario import Scenario


def signals(view: PeriodView) -> Named:
    """All that can be recorded."""
    return {name: value for meter in meters_for(view.scenario) for name, value in meter.signals(view).items()}


@functools.partial(jax.jit, static_argnums=1)
def _first_signals(scenario: Scenario, spec: ProgramSpec) -> Named:
    return signals(trace_period(scenario, spec))


def signal_shapes(scenario: Scenario, spec: ProgramSpec = ProgramSpec()) -> dict[str, tuple[int, ...]]:
    """The shape of one seed's sample of every signal that ``scenario`` can record."""
    return {name: value.shape[:-1] for name, value in _first_signals.eval_shape(as_arrays(scenario), spec).items()}


class TraceBuffer(NamedTuple):
    """A recording in progress."""

    rows: Named
    """``[row, ..., seed]`` for each name."""
    filled: Array
    wait: Array
    """Periods to pass before the next row."""

    @staticmethod
    def blank(scenario: Scenario, spec: ProgramSpec, rows: int, lanes: int, wait: Any) -> "TraceBuffer":
        shapes = signal_shapes(scenario, spec) if spec.recording.names else {}
        zeros = {name: jnp.zeros((rows, *shapes[name], lanes)) for name in spec.recording.names}
        return TraceBuffer(zeros, filled=jnp.int32(0), wait=jnp.asarray(wait, jnp.int32))

    def sample(self, view: PeriodView) -> Named:
        return {name: value for name, value in signals(view).items() if name in self.rows} if self.rows else {}

    def with_block(self, samples: Named, live: Array, stride: int) -> "TraceBuffer":
        """Add one block's ``samples``, of which the ``live`` ones were really run."""
        if not self.rows:
            return self
        elapsed = jnp.cumsum(live, dtype=jnp.int32) - 1 - self.wait
        kept = live & (elapsed >= 0) & (elapsed % stride == 0)
        row = jnp.where(kept, self.filled + elapsed // stride, jnp.iinfo(jnp.int32).max)
        rows = {name: values.at[row].add(samples[name], mode="drop") for name, values in self.rows.items()}
        return TraceBuffer(rows, self.filled + kept.sum(dtype=jnp.int32), (-1 - elapsed[-1]) % stride)
