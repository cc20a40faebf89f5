"""The derivative of `simulate` outside `jit`, with its chunks spread over all workers.

One XLA program uses about one CPU core. So the derivative, a linear map from changes of the scenario
to changes of the metrics, is a JAX primitive that hands chunks to the workers. It knows its transpose,
which gives reverse mode, and how to batch, which gives `jacfwd` and `jacrev`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsched.base.numerics import float_type
from jaxsched.engine.gradient import Leaves, along, push_forward
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.plan import Plan
from jaxsched.engine.rollout import run_batch, seed_keys
from jaxsched.runner import chunk, layout, staged, workers
from jaxsched.runner.compiled import Compiled
from jaxsched.scenario.scenario import Scenario


def _on_one_chunk(plan: Plan, paths: tuple[str, ...], transposed: bool, depth: int, *, native: bool) -> Callable:
    run = functools.partial(run_batch, plan=plan, native=native)

    def apply(scenario: Scenario, seed: Array, numbers: Array, inputs: list[Any]) -> list[Array]:
        keys = seed_keys(seed, numbers)
        if not transposed:
            return jax.tree.leaves(push_forward(run, scenario, keys, dict(zip(paths, inputs, strict=True))))
        function, point = along(run, scenario, keys, list(paths))
        return jax.tree.leaves(jax.vjp(lambda leaves: jax.tree.leaves(function(leaves)), *point)[1](inputs))

    batched: Callable = apply
    for _ in range(depth):
        batched = jax.vmap(batched, (None, None, None, 0))
    return batched


@functools.cache
def _chunk_map(kind: tuple, on_host: bool, native: bool) -> Callable:
    if not on_host:
        return jax.jit(_on_one_chunk(*kind, native=False))
    return Compiled(*(_on_one_chunk(*kind, native=x) for x in ([True, False] if native else [False])), hot=True)


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    """The linear map at one scenario."""

    scenario: Scenario
    seed: Any
    seeds: int
    plan: Plan
    paths: tuple[str, ...]
    shapes: tuple[list[tuple[int, ...]], list[tuple[int, ...]]]
    """Of the inputs and of the outputs."""
    transposed: bool = False
    batch: tuple[int, ...] = ()

    def apply(self, operands: tuple[Any, ...], on_host: bool) -> list[Any]:
        xp: Any = np if on_host else jnp
        axis, inputs = len(self.batch), [xp.asarray(x, float_type()) for x in operands]
        width = layout.width(self.seeds, staged.capacity(self.scenario, self.plan))
        function = _chunk_map(
            (self.plan, self.paths, self.transposed, axis), on_host, chunk.can_be_native(self.scenario)
        )

        def part(x: Any, first: int) -> Any:
            piece = x[(slice(None),) * axis + (slice(first, first + width),)]
            return xp.pad(piece, [(0, width - n if i == axis else 0) for i, n in enumerate(piece.shape)])

        def work(first: int) -> list[Any]:
            mine = jax.tree.map(lambda x: part(x, first), inputs) if self.transposed else inputs
            return function(self.scenario, self.seed, chunk.indices(first, width), mine)

        firsts = range(0, self.seeds, width)
        by_output = zip(*(workers.run_all(work, firsts) if on_host else map(work, firsts)), strict=True)
        if self.transposed:
            return [jnp.asarray(sum(pieces)) for pieces in by_output]
        return [jnp.asarray(xp.concatenate(xs, axis).take(np.arange(self.seeds), axis)) for xs in by_output]


def _transpose(cotangents: list[Any], *operands: Any, linear: _Map) -> list[Any]:
    back = dataclasses.replace(linear, shapes=(linear.shapes[1], linear.shapes[0]), transposed=not linear.transposed)
    outputs = _linear.bind(*map(ad.instantiate_zeros, cotangents), linear=back)
    return [x if ad.is_undefined_primal(operand) else None for x, operand in zip(outputs, operands, strict=True)]


def _batch(operands: list[Any], axes: list[int | None], *, linear: _Map) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    fronted = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True)]
    outputs = _linear.bind(*fronted, linear=dataclasses.replace(linear, batch=(size, *linear.batch)))
    return outputs, [0] * len(outputs)


def _jvp(operands: list[Any], tangents: list[Any], *, linear: _Map) -> tuple[list[Any], list[Any]]:
    return _linear.bind(*operands, linear=linear), _linear.bind(*map(ad.instantiate_zeros, tangents), linear=linear)


_linear = Primitive("jaxsched_derivative")
_linear.multiple_results = True
_linear.def_impl(lambda *operands, linear: linear.apply(operands, on_host=True))
_linear.def_abstract_eval(
    lambda *_, linear: [jax.core.ShapedArray(linear.batch + shape, float_type()) for shape in linear.shapes[1]]
)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(lambda *operands, linear: linear.apply(operands, on_host=False)))


def derivative(scenario: Scenario, seed: Any, tangents: Leaves, values: Metrics, plan: Plan) -> Metrics:
    """The change along ``tangents`` of the relaxed ``plan``, in the shape of ``values``."""
    paths, (outputs, structure) = tuple(sorted(tangents)), jax.tree.flatten(values)
    shapes = [np.shape(tangents[path]) for path in paths], [x.shape for x in outputs]
    linear = _Map(jax.device_get(scenario), np.uint32(seed), len(outputs[0]), plan, paths, shapes)
    return jax.tree.unflatten(structure, _linear.bind(*(tangents[path] for path in paths), linear=linear))
