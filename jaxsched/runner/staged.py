"""A batch as part of someone else's program: its chunks run in turn, in one pure loop."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsched.base import backend
from jaxsched.engine.batch import Batch
from jaxsched.engine.plan import Plan
from jaxsched.engine.scan import Groups, Span
from jaxsched.engine.task import Task
from jaxsched.runner import workers
from jaxsched.runner.compiled import accepts, traced_for
from jaxsched.runner.cut import USUAL_DEVICE_BYTES, Cut, capacity


def perform(platform: str | None, task: Task, plan: Plan, batch: Batch, given: Groups) -> Groups:
    """`Task.perform` on traced arrays, laid out for ``platform``."""
    layout, span = backend.layout_for(platform), Span.of(0, plan.warmup, plan.periods)
    if layout.one_kernel and jax.device_count("cpu") > 1:  # sharded lanes would put a collective inside the kernel
        layout = layout._replace(one_kernel=False)
    here = layout.platform == backend.layout_of(workers.devices()[0]).platform
    memory = workers.device_bytes() if here else USUAL_DEVICE_BYTES
    most = capacity(layout, batch.scenario.channel.users, task.bytes_per_lane(batch), memory)
    # A batch that fits is left whole, so that it keeps any sharding that its caller gave it.
    cut = Cut.of(batch.points, batch.seeds, most) if batch.lanes > most else None

    def one(part: Batch, its: Groups) -> Groups:
        program = _program(layout, task)
        # The caller's compilation has no fallback, so a special layout is first tried by itself.
        if layout.one_kernel and not accepts(program, part, its, span):
            program = _program(layout._replace(one_kernel=False), task)
        return program(part, its, span)

    if cut is None:
        return one(batch, given)
    numbers = jnp.arange(math.prod(cut.counts(batch)), dtype=jnp.int32)
    return cut.join(batch, jax.lax.map(lambda number: one(*cut.chunk(batch, given, number)), numbers))


@functools.lru_cache(64)
def _program(layout: backend.Layout, task: Task) -> Any:
    return traced_for(layout, task.perform)
