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

from jaxsched.base import backend, internals
from jaxsched.engine.audit import CHECKS
from jaxsched.engine.batch import Batch
from jaxsched.engine.plan import RunPlan
from jaxsched.engine.rules import Model
from jaxsched.engine.scan import Groups
from jaxsched.engine.slopes import check_differentiable
from jaxsched.engine.task import SLOPES, Computation
from jaxsched.results.health import warn_of_faults
from jaxsched.runner import folding, host, memory, secants, spot_check, staged, workers
from jaxsched.runner.secants import Estimator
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
        shapes = call.shapes(operands)
        memory.check_result(memory.size_of(shapes), batch.points, batch.seeds, batch.scenario.channel.users)
        return jax.tree.unflatten(jax.tree.structure(shapes), _operation(*operands, call=call))

    def unpack(self, operands: Sequence[Any]) -> tuple[Batch, Groups]:
        return jax.tree.unflatten(self.inputs, operands)

    def shapes(self, operands: Sequence[Any]) -> Groups:
        return self.task.shapes(*self.unpack([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]))

    def but(self, **changes: Any) -> "_Call":
        return dataclasses.replace(self, task=self.task._replace(**changes))


def run(batch: Batch, plan: RunPlan, options: host.HostOptions, estimator: Estimator) -> Groups:
    """The metrics and traces of ``batch``, ``[point, seed, ...]``, under any transformation."""
    return _Call(Computation.of(plan), plan, options, estimator)(batch, {})


def _results(found: Groups) -> list[Any]:
    return jax.tree.leaves({group: arrays for group, arrays in found.items() if group != CHECKS})


def _evaluate(*operands: Any, call: _Call) -> list[Any]:
    batch, given = jax.device_get(call.unpack(operands))
    perform = functools.partial(host.perform, call.task, call.plan, batch, given, call.options)
    if not call.task.paths:
        found = perform()
        warn_of_faults(batch.scenario, found["metrics"], found.get(CHECKS, {}))
    elif call.task.spec.model is Model.GUIDED and spot_check.is_wanted():
        check = spot_check.SpotCheck(call.task, call.plan, batch, given)
        with workers.meanwhile(check.compile):
            found = perform()
        if not spot_check.warn_if_not_finite(found):
            check.judge(found)
    else:
        spot_check.warn_if_not_finite(found := perform())
    return jax.device_put(_results(found))


def _lower(platform: str | None, *operands: Any, call: _Call) -> list[Any]:
    return _results(staged.perform(platform, call.task, call.plan, *call.unpack(operands)))


def _shapes(*operands: Any, call: _Call) -> list[Any]:
    return [internals.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(call.shapes(operands))]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, call: _Call) -> tuple[list[Any], list[int]]:
    mapped = [folding.Mapped.of(x, axis) for x, axis in zip(operands, axes, strict=True)]
    results = jax.tree.leaves(folding.fold(call, call.task.transposed, *call.unpack(mapped)))
    return results, [0] * len(results)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[list[Any], list[Any]]:
    (batch, given), (moved, moved_given) = call.unpack(operands), call.unpack([_Tangent(t) for t in tangents])
    moving = {path: t.value for path, t in by_path(moved.scenario).items() if t.moves}
    if call.task.paths:
        if moving:
            raise ValueError(secants.NO_SECOND_DERIVATIVE)
        change = call(batch, jax.tree.map(lambda t: internals.instantiate(t.value), moved_given))
        return jax.tree.leaves(call(batch, given)), jax.tree.leaves(change)
    by_point = {
        path: moving[path]
        if path in batch.varied
        else jnp.broadcast_to(moving[path], (batch.points, *moving[path].shape))
        for path in sorted(moving)
        if moving[path].size
    }
    if call.estimator.differences:
        quiet = dataclasses.replace(call, options=call.options._replace(progress=False))
        change = secants.change(
            lambda points: quiet(points, {}), batch, by_point, call.estimator.step, call.plan.periods
        )
        return jax.tree.leaves(call(batch, given)), jax.tree.leaves(change)
    check_differentiable(batch.scenario, list(by_point))
    model = Model.RELAXED if call.task.spec.model is Model.RELAXED else Model.GUIDED
    linear = call.but(spec=call.task.spec._replace(model=model), paths=tuple(by_point))
    values, change = call(batch, given), linear(batch, {SLOPES: {path: t[:, None] for path, t in by_point.items()}})
    return jax.tree.leaves(values), [jax.lax.squeeze(x, [2]) for x in jax.tree.leaves(change)]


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
    found = jax.tree.leaves(call.but(transposed=not call.task.transposed)(batch, given))
    padded = [None] * (len(operands) - len(found)) + found
    return [x if wanted else None for x, wanted in zip(padded, unknown, strict=True)]


_operation = internals.primitive(
    "jaxsched_run",
    evaluate=_evaluate,
    shapes=_shapes,
    lower={platform: functools.partial(_lower, platform) for platform in (None, *backend.PLATFORMS)},
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    many=True,
)
