"""A batch as part of someone else's program: each of its devices runs some chunks in turn, in one pure loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend, primitives
from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups, Span
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients.computation import Computation
from jaxsched.runner import workers
from jaxsched.runner.chunks import USUAL_DEVICE_BYTES, Chunking, capacity
from jaxsched.runner.compiled import accepts, traced_for


def perform(platform: str | None, task: Computation, plan: RunPlan, batch: Batch, given: Groups) -> Groups:
    """`Computation.perform` on traced arrays, laid out for ``platform``."""
    layout, span = backend.layout_for(platform), Span.of(0, plan.warmup, plan.periods)
    here = layout.platform == backend.layout_of(workers.devices()[0]).platform
    memory = workers.device_bytes() if here else USUAL_DEVICE_BYTES
    most = capacity(layout, batch.scenario.gains_a_period, task.bytes_per_lane(batch), memory)
    devices = primitives.program_devices()

    def one(part: Batch, its: Groups) -> Groups:
        program = _program(layout, task)
        # The caller's compilation has no fallback, so it gets the one kernel only if XLA is sure to take it.
        if layout.one_kernel and not accepts(program, part, its, span):
            program = _program(layout._replace(one_kernel=False), task)
        return program(part, its, span)

    if batch.lanes <= most and devices == 1:
        return one(batch, given)
    cut = Chunking.of(batch.points, batch.seeds, most, devices)
    count = cut.count(batch)

    def in_turn(numbers: Array, whole: tuple[Batch, Groups]) -> Groups:
        return jax.lax.map(lambda number: one(*cut.chunk(*whole, number)), numbers)

    numbers = jnp.arange(count + -count % devices, dtype=jnp.int32) % count
    if devices == 1:
        found = in_turn(numbers, (batch, given))
    else:
        found = primitives.on_each_device(in_turn, numbers, (batch, given))
    return cut.join(batch, jax.tree.map(lambda x: x[:count], found))


@functools.lru_cache(64)
def _program(layout: backend.Layout, task: Computation) -> Any:
    return traced_for(layout, task.perform)
