"""New JAX operations, with rules of their own for compiling, mapping and differentiating."""

import contextvars
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxsched.base import internals
from jaxsched.base.internals import Loss
from jaxsched.base.settings import model_settings

_program_devices: contextvars.ContextVar[int] = contextvars.ContextVar("program_devices", default=1)


def linear(
    name: str,
    *,
    plainly: Callable[[Any], Any],
    shape: Callable[[Any], Any],
    batch: Callable[..., tuple[Any, Any]],
    transpose: Callable[..., Any],
    on_cpu: Callable[[Any], Any] | None = None,
) -> Callable[[Any], Any]:
    """A linear function of one array, as an operation whose derivatives compile better than those of ``plainly``.

    ``on_cpu`` is its code on a CPU, if that differs. Where JAX cannot define the operation, the code itself serves.
    """
    lost = internals.has_lost(Loss.TRANSFORMATIONS, Loss.JIT, Loss.VMAP, Loss.GRADIENTS)
    if lost or internals.define_linear is None:
        return on_cpu or plainly
    lower = {None: plainly, "cpu": on_cpu or plainly}
    return primitive(name, evaluate=plainly, shapes=shape, lower=lower, batch=batch, transpose=transpose)


def primitive(
    name: str,
    *,
    evaluate: Callable[..., Any],
    shapes: Callable[..., Any],
    lower: Mapping[str | None, Callable[..., Any]],
    batch: Callable[..., tuple[Any, Any]],
    transpose: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    many: bool = False,
) -> Callable[..., Any]:
    """A new JAX operation, with ``many`` results or one. Without ``jvp`` it is linear.

    ``lower`` gives its JAX code for each platform, and under None for the rest. ``batch`` takes the
    operands and their mapped axes, of which at least one is not None. A rule that this JAX cannot take is left out.

    Under `jax.shard_map`, the results vary over the devices if any operand does. JAX must know that, or it
    would not sum a gradient over them.
    """
    if internals.has_lost(Loss.TRANSFORMATIONS):
        return _on_values_only(model_settings(evaluate))
    operation = internals.Primitive(name)
    operation.multiple_results = many

    def bind(*operands: Any, **params: Any) -> Any:
        return operation.bind(*internals.varying_alike(operands), **params)

    @model_settings
    def typed(*operands: Any, **params: Any) -> Any:
        model = next((x for x in operands if not x.sharding.mesh.empty), operands[0])

        def like(result: Any) -> Any:
            whole = model.sharding.update(spec=PartitionSpec())
            return model.update(shape=result.shape, dtype=result.dtype, weak_type=False, sharding=whole)

        return jax.tree.map(lambda x: x if x is operands[0] else like(x), shapes(*operands, **params))

    @model_settings
    def batch_if_mapped(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        results = bind(*operands, **params)
        return results, [None] * len(results) if many else None

    operation.def_impl(model_settings(evaluate))
    operation.def_abstract_eval(typed)
    if not internals.has_lost(Loss.JIT):
        for platform, code in lower.items():
            internals.register_lowering(operation, _lowering(code, many), platform=platform)
    if not internals.has_lost(Loss.VMAP):
        internals.batching_rules[operation] = batch_if_mapped
    if jvp is None:
        internals.define_linear(operation, transpose)
    elif not internals.has_lost(Loss.GRADIENTS):
        internals.jvp_rules[operation] = model_settings(jvp)
        internals.transpose_rules[operation] = model_settings(transpose)
    return bind


def _on_values_only(evaluate: Callable[..., Any]) -> Callable[..., Any]:
    def call(*operands: Any, **params: Any) -> Any:
        if any(map(internals.is_tracer, operands)):
            raise NotImplementedError(internals.notice())
        return evaluate(*operands, **params)

    return call


def program_devices() -> int:
    """While an operation is lowered: how many devices share its program. Inside `shard_map` or `pmap` it is 1."""
    return _program_devices.get()


def _lowering(code: Callable[..., Any], many: bool) -> Callable[..., Any]:
    """A lowering rule that sees no sharding in its operands' types, so that XLA is left to propagate it."""

    @model_settings
    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        devices = getattr(context.module_context.axis_context, "num_devices", 1)

        def outside_the_callers_mesh(*args: Any, **params: Any) -> Any:
            with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                return code(*args, **params)

        rule = internals.lower_fun(code if devices == 1 else outside_the_callers_mesh, multiple_results=many)
        unsharded = [internals.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
        token = _program_devices.set(devices)
        try:
            return rule(context.replace(avals_in=unsharded), *operands, **params)
        finally:
            _program_devices.reset(token)

    return lower


def on_each_device(function: Callable[..., Any], items: Any, shared: Any) -> Any:
    """``function(its_items, shared)`` on each of the `program_devices`, with the results joined on their first axis."""
    mesh = AbstractMesh((program_devices(),), ("chunks",), (AxisType.Auto,))
    split = PartitionSpec("chunks")
    spread = jax.shard_map(function, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
    return spread(items, shared)
