"""A run as one JAX operation, so that every transformation ends in the same batched scan.

Called on values, it hands chunks to the host's workers. Under `jit` it lowers to a pure loop. Under `vmap`
the mapped axis joins the batch's own seeds or points. Its derivative is the same operation with another `Computation`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsched.base import backend, internals, primitives
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import CHECKS
from jaxsched.engine.scan import Groups
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients import spot_check
from jaxsched.gradients.computation import Computation
from jaxsched.gradients.estimators import NO_SECOND_DERIVATIVE, Estimator
from jaxsched.results.health import warn_of_faults
from jaxsched.runner import folding, host, memory, staged, threads
from jaxsched.scenario.leaves import by_path


@dataclasses.dataclass(frozen=True)
class _Call:
    """All that is static in one use of the operation."""

    task: Computation
    plan: RunPlan
    options: host.HostOptions
    estimator: Estimator
    inputs: Any = dataclasses.field(default=None, repr=False)
    """The structure of the batch and of the arrays given with it."""

    def __call__(self, batch: Batch, given: Groups) -> Groups:
        operands, inputs = jax.tree.flatten((batch, given))
        call = dataclasses.replace(self, inputs=inputs)
        return jax.tree.unflatten(jax.tree.structure(call.shapes(operands)), _operation(*operands, call=call))

    def unpack(self, operands: Sequence[Any]) -> tuple[Batch, Groups]:
        return jax.tree.unflatten(self.inputs, operands)

    def shapes(self, operands: Sequence[Any]) -> Groups:
        return self.task.shapes(*self.unpack([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]))

    def perform(self, task: Computation, batch: Batch, given: Groups) -> Groups:
        """Another ``task`` of the same run, with no progress bar of its own."""
        return dataclasses.replace(self, task=task, options=self.options._replace(progress=False))(batch, given)


def run(batch: Batch, plan: RunPlan, options: host.HostOptions, estimator: Estimator) -> Groups:
    """The metrics and traces of ``batch``, ``[point, seed, ...]``, under any transformation."""
    return _Call(Computation.of(plan), plan, options, estimator)(batch, {})


def _results(found: Groups) -> list[Any]:
    return jax.tree.leaves({group: arrays for group, arrays in found.items() if group != CHECKS})


def _evaluate(*operands: Any, call: _Call) -> list[Any]:
    batch, given = jax.device_get(call.unpack(operands))
    job = host.Job(call.task, call.plan, batch, given)
    if call.task.spec.smoothing.slopes_only and spot_check.is_wanted():
        check = spot_check.SpotCheck(call.task, call.plan, batch, given, run=host.values)
        with threads.meanwhile(check.compile):
            (found,) = host.perform([job], call.options)
        if not spot_check.warn_if_not_finite(found):
            check.judge(found)
    else:
        (found,) = host.perform([job], call.options)
        if call.task.paths:
            spot_check.warn_if_not_finite(found)
        else:
            warn_of_faults(batch.scenario, found["metrics"], found.get(CHECKS, {}))
    return jax.device_put(_results(found))


def _lower(platform: str | None, *operands: Any, call: _Call) -> list[Any]:
    return _results(staged.perform(platform, call.task, call.plan, *call.unpack(operands)))


def _shapes(*operands: Any, call: _Call) -> list[Any]:
    return [internals.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(call.shapes(operands))]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, call: _Call) -> tuple[list[Any], list[int]]:
    def folded(batch: Batch, given: Groups) -> Groups:
        memory.check_result(call.task, batch, lanes=(batch.points, batch.seeds))
        return call(batch, given)

    mapped = [folding.Mapped.of(x, axis) for x, axis in zip(operands, axes, strict=True)]
    results = jax.tree.leaves(folding.fold(folded, call.task.transposed, *call.unpack(mapped)))
    return results, [0] * len(results)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[list[Any], list[Any]]:
    (batch, given), (moved, moved_given) = call.unpack(operands), call.unpack([_Tangent(t) for t in tangents])
    moving = {path: t.value for path, t in by_path(moved.scenario).items() if t.moves}
    if call.task.paths:
        if moving:
            raise ValueError(NO_SECOND_DERIVATIVE)
        change = call(batch, jax.tree.map(lambda t: internals.instantiate(t.value), moved_given))
        return jax.tree.leaves(call(batch, given)), jax.tree.leaves(change)
    by_point = {
        path: moving[path]
        if path in batch.varied
        else jnp.broadcast_to(moving[path], (batch.points, *moving[path].shape))
        for path in sorted(moving)
        if moving[path].size
    }
    change = call.estimator.change(call.perform, call.task, batch, by_point, call.plan.periods)
    return jax.tree.leaves(call(batch, given)), jax.tree.leaves(change)


@dataclasses.dataclass
class _Tangent:
    """Keeps a symbolic zero whole inside a pytree."""

    value: Any

    @property
    def moves(self) -> bool:
        return not isinstance(self.value, internals.Zero) and self.value.dtype != jax.dtypes.float0


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    unknown = [internals.is_unknown(x) for x in operands]
    shapes = call.shapes([x.aval if wanted else x for x, wanted in zip(operands, unknown, strict=True)])
    batch = call.unpack(operands)[0]
    given = jax.tree.unflatten(jax.tree.structure(shapes), map(internals.instantiate, cotangents))
    found = jax.tree.leaves(call.perform(call.task._replace(transposed=not call.task.transposed), batch, given))
    padded = [None] * (len(operands) - len(found)) + found
    return [x if wanted else None for x, wanted in zip(padded, unknown, strict=True)]


_operation = primitives.primitive(
    "jaxsched_run",
    evaluate=_evaluate,
    shapes=_shapes,
    lower={platform: functools.partial(_lower, platform) for platform in (None, *backend.PLATFORMS)},
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    many=True,
)
