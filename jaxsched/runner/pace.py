"""How many blocks of periods go into one call of a compiled program.

A call cannot be interrupted, and each costs the host a fraction of a millisecond. A block takes from microseconds to
a second, so the length of a segment follows the time that the last one took. No result depends on where they end.
"""

import contextlib
import functools
import time
from collections.abc import Hashable, Iterator

import jax

from jaxsched.engine.batch import Batch
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.traces import TraceBuffer
from jaxsched.model.draws import BLOCK

_SEGMENT_S = 0.25
_MOST_OVERHEAD = 0.1
"""The share of a segment's time that may go to what every call costs, such as copying long traces."""
_MOST_BLOCKS = 1024


class Pace:
    """The length of the next segment of one program. All its chunks and runs share it."""

    def __init__(self) -> None:
        self.blocks = 1
        self.overhead_s: float | None = None
        """The time of a segment without periods."""

    @contextlib.contextmanager
    def timing(self, periods: int) -> Iterator[None]:
        """Learn from a segment of so many ``periods``. The program must have been compiled."""
        start = time.perf_counter()
        yield
        took_s = max(time.perf_counter() - start, 1e-6)
        if periods == 0:
            self.overhead_s = took_s
            return
        wanted_s = max(_SEGMENT_S, (self.overhead_s or 0) / _MOST_OVERHEAD)
        blocks = -(-periods // BLOCK)
        if blocks >= self.blocks or took_s > wanted_s:  # the short end of a run says little, unless it was slow
            self.blocks = min(max(int(blocks * wanted_s / took_s), 1), _MOST_BLOCKS)


def pace_of(spec: ProgramSpec, batch: Batch, traces: TraceBuffer) -> Pace:
    leaves, structure = jax.tree.flatten((batch, traces))
    return _pace_of_program(spec, structure, *(leaf.shape for leaf in leaves))


@functools.lru_cache(64)
def _pace_of_program(*_key: Hashable) -> Pace:
    return Pace()
