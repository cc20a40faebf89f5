"""Keeping within memory: a result that is too large is refused, and a chunk that is too large is halved."""

import contextlib
import functools
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax

from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import HISTOGRAMS
from jaxsched.engine.scan import Groups
from jaxsched.gradients.computation import Computation
from jaxsched.results.pooling import GROUPS
from jaxsched.runner.chunks import Chunking, stacked
from jaxsched.runner.compiled import is_out_of_memory
from jaxsched.units import show

_FEW_CELLS = 2**18
"""So few users in all runs together fit any memory, and are not worth the time to count their bytes."""
_FEW_QUEUES = 2**15
"""The same with finite traffic, where each user has histograms."""
_log = logging.getLogger("jaxsched")


@functools.cache
def room_bytes() -> int:
    """A quarter of the memory of the machine or its container, as joining a result's chunks takes a few copies."""
    size = 16 * 10**9  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size // 4


class TooLarge(ValueError):
    """A result that would not fit in memory."""

    def __init__(self, message: str, seeds_that_fit: int) -> None:
        super().__init__(message)
        self.seeds_that_fit = seeds_that_fit


def check_result(
    task: Computation, batch: Batch, *, lanes: tuple[int, int], keep_state: bool = False, is_sweep: bool = False
) -> None:
    """Raise `TooLarge` unless the values of ``task`` fit in memory, for these ``lanes``: points by seeds."""
    points, seeds = lanes
    users = batch.scenario.channel.users
    few = points * seeds * users <= (_FEW_QUEUES if batch.scenario.has_queues else _FEW_CELLS)
    if task.paths or (few and not task.rows):
        return
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), batch)
    shapes = task.shapes(batch, {})
    begin = functools.partial(scan.begin, spec=task.spec, rows=0)
    state = jax.eval_shape(begin, batch) if keep_state and not few else None
    kept = shapes[HISTOGRAMS] if keep_state else None
    traces = _bytes(shapes["trace"]) * points * seeds // batch.lanes
    rest = _bytes((shapes["metrics"], state, kept)) * points * seeds // batch.lanes
    grouped = _bytes(shapes[HISTOGRAMS]) * points * min(seeds, GROUPS) // batch.lanes if is_sweep else 0
    total = rest + grouped
    room = room_bytes()
    most = f"{show(room, 'B')} (a quarter of the memory) is the most allowed"
    if total > room and grouped > rest:
        raise TooLarge(
            f"axes has {points:,} points, whose histograms of delay for {users:,} users make {show(total, 'B')} of "
            f"results, and {most}: sweep at most {max(points * room // total, 1):,} points in one call.",
            seeds_that_fit=1,
        )
    if total > room:
        fitting = max(seeds * (room - grouped) // rest, 1)
        at_each = f" at each of {points:,} points" if points > 1 else ""
        fewer = "points or users" if points > 1 else "users"
        raise TooLarge(
            f"seeds = {seeds:,}{at_each} with {users:,} users gives {show(total, 'B')} of results, and {most}: "
            f"use at most {fitting:,} seeds in one call, or fewer {fewer}.",
            fitting,
        )
    if traces > room:
        recording = task.spec.recording
        stride = math.ceil(task.rows * recording.stride / max(room * task.rows // traces, 1))
        raise TooLarge(
            f"record = {list(recording.names)} would take {show(traces, 'B')}, and {most}: set stride to {stride:,} "
            "or more, or record fewer seeds or signals.",
            seeds_that_fit=max(seeds * room // traces, 1),
        )


def seeds_that_fit(task: Computation, batch: Batch, wanted: int) -> int:
    """The most seeds, up to those ``wanted``, whose result `simulate` can hold."""
    try:
        check_result(task, batch, lanes=(1, wanted), keep_state=True)
    except TooLarge as error:
        return 1 if wanted == 1 else seeds_that_fit(task, batch, min(error.seeds_that_fit, wanted - 1))
    return wanted


def _bytes(shapes: object) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))


class Halving:
    """Runs chunks, and runs one in two halves if the device has too little memory for it.

    The chunks that hosts and sweep folders have agreed on stay as they are.
    """

    def __init__(self) -> None:
        self._too_many_lanes = math.inf

    def run(self, work: Callable[[Batch, Groups], Groups], batch: Batch, given: Groups) -> Groups:
        """``work(batch, given)``, as NumPy arrays."""
        if batch.lanes < self._too_many_lanes or batch.lanes == 1:
            try:
                return jax.device_get(work(batch, given))
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX reports a failed allocation as either
                if not is_out_of_memory(error):
                    raise
                if batch.lanes == 1:
                    raise MemoryError(
                        "The device has too little memory even for one seed: free some, record less, or take a "
                        f"gradient over fewer periods. XLA said: {str(error).splitlines()[0]}"
                    ) from error
                _log.info("The device ran out of memory for %d runs at once, so it takes half.", batch.lanes)
                self._too_many_lanes = min(self._too_many_lanes, batch.lanes)
        cut = Chunking.halving(batch)
        halves = [self.run(work, *cut.chunk(batch, given, number)) for number in range(2)]
        return cut.join(batch, stacked(halves))
