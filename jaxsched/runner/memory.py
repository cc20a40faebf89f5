"""Keeping within memory: a result that is too large is refused, and a chunk that is too large is halved."""

import contextlib
import functools
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients.computation import Computation
from jaxsched.runner.chunks import Chunking, stacked
from jaxsched.runner.compiled import is_out_of_memory
from jaxsched.scenario.scenario import Scenario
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


def check_result(size: int, points: int, seeds: int, users: int) -> None:
    """Raise ValueError if a result of ``size`` bytes would not fit."""
    if size > (room := room_bytes()):
        grid = f" at each of {points:,} points" * (points > 1)
        raise ValueError(
            f"seeds = {seeds:,}{grid} with {users:,} users gives {show(size, 'B')} of results, and {show(room, 'B')} "
            f"(a quarter of the memory) is the most allowed: use at most {max(seeds * room // size, 1):,} seeds in "
            f"one call, or fewer {'points or ' * (points > 1)}users."
        )


def check_run(scenario: Scenario, plan: RunPlan, seeds: int, *, points: int = 1, keep_state: bool = False) -> None:
    """`check_result` for the metrics of ``scenario`` and, with ``keep_state``, for the state that `resume` needs."""
    if points * seeds * scenario.channel.users > _FEW_CELLS:
        lane = Batch.of([scenario], np.zeros((2, 1), np.uint32))
        size = size_of(Computation.of(plan).shapes(lane, {})["metrics"])
        if keep_state:
            size += size_of(jax.eval_shape(functools.partial(scan.begin, spec=plan.spec, rows=0), lane))
        check_result(points * seeds * size, points, seeds, scenario.channel.users)


def size_of(arrays: object) -> int:
    """The bytes in a pytree of arrays, or of their shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(arrays))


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
