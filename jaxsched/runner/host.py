"""A batch driven from the host: its chunks go to all workers, and each runs in segments.

Segments let the progress bar move and Ctrl-C act, and one compilation serves any number of periods.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.engine import audit, scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.carry import Carry
from jaxsched.engine.plan import ProgramSpec, RunPlan
from jaxsched.engine.scan import Groups, Span
from jaxsched.engine.task import Computation
from jaxsched.engine.traces import TraceBuffer
from jaxsched.model.draws import BLOCK
from jaxsched.runner import identity, memory, workers
from jaxsched.runner.compiled import Compiled
from jaxsched.runner.cut import Chunking
from jaxsched.runner.progress import bar

STATE = "state"
"""The group that holds a carry's arrays by name."""
_SEGMENT_BLOCKS = 256


class HostOptions(NamedTuple):
    """How the host goes about a batch."""

    alone: bool = True
    """Whether this process does it all, or shares it with the others of a cluster."""
    progress: bool | None = False
    start: int = 0
    """The period at which the given `STATE` was left."""
    keep_state: bool = False
    seed: int | None = None
    """The number that the batch's keys come from, for messages."""


def segment(
    spec: ProgramSpec, batch: Batch, carry: Carry, traces: TraceBuffer, span: Span
) -> tuple[Carry, TraceBuffer]:
    """The program in which `simulate` and `sweep` spend their time."""
    return scan.advance(batch, carry, traces, span=span, spec=spec, blocks=None)


_begin = Compiled(lambda task, batch, wait: scan.begin(batch, spec=task.spec, rows=task.rows, wait=wait), hot=False)
advance = Compiled(segment, hot=True, donate=(2,), returns=(1, 2))
_conclude = Compiled(lambda _, batch, carry, traces, span: scan.conclude(batch, carry, traces, span=span), hot=False)
_perform = Compiled(Computation.perform, hot=True)


def perform(task: Computation, plan: RunPlan, batch: Batch, given: Groups, options: HostOptions) -> Groups:
    """`Computation.perform` on concrete arrays, as NumPy arrays."""
    task, (batch, given) = task.for_any_length(batch), jax.device_get((batch, given))
    audit.check_ranges(batch)

    def asked() -> identity.Facts:
        return identity.of_run(plan, batch, options.seed) | {
            "the differentiated paths": task.paths,
            "the resumed state or the gradient's weights": identity.of_arrays(given),
        }

    users = batch.scenario.channel.users
    team = workers.Team.gather(users, task.bytes_per_lane(batch), asked=None if options.alone else asked)
    cut = Chunking.of(batch.points, batch.seeds, team.most_lanes, team.parallel)
    chunks, halving = range(int(np.prod(cut.counts(batch)))), memory.Halving()

    def work(part: Batch, its: Groups) -> Groups:
        if task.paths:
            return _perform(task, part, its, Span.of(0, plan.warmup, plan.periods), keep_nan=bool(plan.spec.plug_ins))
        lanes = part.lanes * batch.lanes / (len(chunks) * cut.stack * cut.width)  # less its share of the padding
        return run_chunk(part, plan, lambda n: shown.update(int(n * lanes)), options, its.get(STATE))

    total = round(batch.lanes * (plan.periods - options.start) * team.my_share)
    with bar(total, "periods", False if task.paths else options.progress) as shown:
        found = team.run(lambda number: halving.run(work, *cut.chunk(batch, given, number)), chunks)
    return cut.join(batch, jax.tree.map(lambda *xs: np.stack(xs), *found))


def run_chunk(
    batch: Batch,
    plan: RunPlan,
    tick: Callable[[int], Any],
    options: HostOptions = HostOptions(),
    stored: dict[str, np.ndarray] | None = None,
) -> Groups:
    """Run one chunk in a worker, calling ``tick`` with each count of periods done."""
    now, recording = options.start, plan.spec.recording
    opening = Computation(plan.spec, rows=recording.rows(now, plan.periods), blocks=None)
    batch = jax.device_put(batch)
    carry, traces = _begin(opening, batch, np.int32(-now % recording.stride))
    if stored:
        carry = jax.device_put(carry.restored({name: np.moveaxis(x[0], 0, -1) for name, x in stored.items()}))
    while now < plan.periods:
        workers.stop_if_cancelled()
        stop = min((now // BLOCK + _SEGMENT_BLOCKS) * BLOCK, plan.periods)
        span = Span.of(now, plan.warmup, stop)
        carry, traces = advance(plan.spec, batch, carry, traces, span, keep_nan=bool(plan.spec.plug_ins))
        tick(stop - now)
        now = stop
    found = _conclude(plan.spec, batch, carry, traces, Span.of(0, plan.warmup, plan.periods))
    if options.keep_state:
        found[STATE] = {name: np.moveaxis(np.asarray(x), -1, 0)[None] for name, x in carry.named().items()}
    return found
