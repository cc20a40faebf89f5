"""`Computation`: what is wanted of a batch, be it its values or their derivative in either mode."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.numerics import float_type
from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.meters.kinds import BINS
from jaxsched.engine.metrics import CHECKS
from jaxsched.engine.scan import Blocks, Groups, Span
from jaxsched.engine.spec import ProgramSpec, RunPlan
from jaxsched.gradients import autodiff
from jaxsched.gradients.smoothing import GUIDED, RELAXED
from jaxsched.model.draws import BLOCK
from jaxsched.scenario.leaves import by_path

SLOPES = "slopes"
"""The one group whose arrays are ``[point, ...]``. All others' are ``[point, seed, ...]``."""
_FEWEST_SPARE_BLOCKS = 512
_CARRIED_BY_USER, _CARRIED_BESIDE = 4, 32
"""About so many numbers of a lane go from one block to the next."""


class Computation(NamedTuple):
    """With no ``paths``, the values. Otherwise a linear map, whose arrays have an axis of directions.

    It takes the group `SLOPES` to the changes of the metrics and traces, or back if it is ``transposed``.
    """

    spec: ProgramSpec
    rows: int
    blocks: Blocks | None
    paths: tuple[str, ...] = ()
    transposed: bool = False

    @staticmethod
    def of(plan: RunPlan) -> "Computation":
        return Computation(plan.spec, plan.rows, Blocks(plan.blocks))

    def derivative(self, paths: Iterable[str]) -> "Computation":
        smoothing = RELAXED if self.spec.smoothing == RELAXED else GUIDED
        return self._replace(spec=self.spec._replace(smoothing=smoothing), paths=tuple(paths))

    def _keeps_checkpoints(self, batch: Batch) -> bool:
        return self.transposed and not autodiff.are_few(batch, self.paths)

    def for_any_length(self, batch: Batch) -> "Computation":
        """The same computation, in a form that runs of other lengths share. Reverse mode needs an upper bound."""
        if not self._keeps_checkpoints(batch) or self.blocks is None:
            return self._replace(blocks=None)
        return self._replace(blocks=Blocks(max(1 << (self.blocks.length - 1).bit_length(), _FEWEST_SPARE_BLOCKS), True))

    def perform(self, batch: Batch, given: Groups, span: Span) -> Groups:
        run = functools.partial(scan.run, span=span, spec=self.spec, rows=self.rows, blocks=self.blocks)
        if self.transposed:
            whole, parts = autodiff.pull(run, batch, self.paths, given)
            return {SLOPES: whole, CHECKS: {} if parts is None else {SLOPES: parts}}
        return autodiff.push(run, batch, given[SLOPES]) if self.paths else run(batch)

    def shapes(self, batch: Batch, given: Groups) -> Groups:
        """The shapes and types that `perform` returns beside its checks, without tracing a period."""
        if self.transposed:
            leaves, lead = by_path(batch.scenario), (batch.points, jax.tree.leaves(given)[0].shape[2])
            tails = {path: leaves[path].shape[path in batch.varied :] for path in self.paths}
            return {SLOPES: {path: jax.ShapeDtypeStruct(lead + tail, float_type()) for path, tail in tails.items()}}
        directions = jax.tree.leaves(given)[0].shape[1:2] if self.paths else ()
        values = self._value_shapes(batch)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:2], *directions, *x.shape[2:]), x.dtype), values)

    def _value_shapes(self, batch: Batch) -> Groups:
        """They are traced with one row of each signal, so that runs of all lengths share the work."""
        found = _blank_values.eval_shape(batch, self.spec)
        traces = {name: x.update(shape=(*x.shape[:2], self.rows, *x.shape[3:])) for name, x in found["trace"].items()}
        return found | {"trace": traces}

    def bytes_per_lane(self, batch: Batch) -> int:
        """What traces, histograms and reverse mode's checkpoints take."""
        traces = self._value_shapes(batch)["trace"].values() if self.rows else []
        numbers = sum(int(np.prod(x.shape[2:])) for x in traces)
        numbers += batch.scenario.has_queues * 4 * BINS * batch.scenario.channel.data_users
        if self._keeps_checkpoints(batch) and self.blocks:
            prices = BLOCK * (self.spec.smoothing == RELAXED)
            carry = _CARRIED_BY_USER * batch.scenario.channel.data_users + _CARRIED_BESIDE
            numbers += (prices + carry) * self.blocks.length
        return numbers * float_type().itemsize


@functools.partial(jax.jit, static_argnums=1)
def _blank_values(batch: Batch, spec: ProgramSpec) -> Any:
    carry, traces = scan.begin(batch, spec=spec, rows=1)
    found = scan.conclude(batch, carry._replace(waits=None), traces, span=Span.of(0, 0, 1))  # the same shapes, sooner
    return {group: arrays for group, arrays in found.items() if group != CHECKS}
