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
from jaxsched.runner.chunks import Chunking, stacked
from jaxsched.runner.compiled import is_out_of_memory
from jaxsched.units import show

_FEW_CELLS = 2**18
"""So few users in all runs together fit any memory, and are not worth the time to count their bytes."""
_log = logging.getLogger("jaxsched")


@functools.cache
def room_bytes() -> int:
    """A quarter of the memory of the machine or its container, as joining a result's chunks takes a few copies."""
    size = 16 * 10**9  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size // 4


def check_result(task: Computation, batch: Batch, *, lanes: tuple[int, int], keep_state: bool = False) -> None:
    """Raise ValueError unless the values of ``task`` fit in memory, for these ``lanes``: points by seeds."""
    (points, seeds), users = lanes, batch.scenario.channel.users
    few = points * seeds * users <= _FEW_CELLS
    if task.paths or (few and not task.rows):
        return
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), batch)
    shapes = task.shapes(batch, {})
    begin = functools.partial(scan.begin, spec=task.spec, rows=0)
    state = jax.eval_shape(begin, batch) if keep_state and not few else None
    kept = shapes[HISTOGRAMS] if keep_state else None
    traces, rest = (
        _bytes(x) * points * seeds // batch.lanes for x in (shapes["trace"], (shapes["metrics"], state, kept))
    )
    most = f"{show(room_bytes(), 'B')} (a quarter of the memory) is the most allowed"
    if rest > room_bytes():
        raise ValueError(
            f"seeds = {seeds:,}{f' at each of {points:,} points' * (points > 1)} with {users:,} users gives "
            f"{show(rest, 'B')} of results, and {most}: use at most {max(seeds * room_bytes() // rest, 1):,} seeds in "
            f"one call, or fewer {'points or ' * (points > 1)}users."
        )
    if traces > room_bytes():
        recording = task.spec.recording
        stride = math.ceil(task.rows * recording.stride / max(room_bytes() * task.rows // traces, 1))
        raise ValueError(
            f"record = {list(recording.names)} would take {show(traces, 'B')}, and {most}: set stride to {stride:,} "
            "or more, or record fewer seeds or signals."
        )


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
