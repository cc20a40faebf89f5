"""One chunk of seeds, driven from the host in segments.

Segments let the progress bar move and Ctrl-C act, and one compilation serves any number of periods.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsched.base.numerics import float_type
from jaxsched.base.parts import built_in
from jaxsched.base.users import UNROLLED
from jaxsched.engine import scan
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.plan import Plan, blank_tape
from jaxsched.engine.rollout import conclude, seed_keys
from jaxsched.engine.traces import Recording
from jaxsched.model.draws import BLOCK
from jaxsched.runner import workers
from jaxsched.runner.compiled import Compiled
from jaxsched.scenario.scenario import Scenario

_SEGMENT_BLOCKS = 256


def indices(first: int, width: int) -> np.ndarray:
    """The seed numbers of a chunk. The last chunk runs on past the end, and the surplus is dropped."""
    return np.arange(first, first + width, dtype=np.uint32)


def join(chunks: list[Any], seeds: int, axis: int = 0) -> Any:
    """The chunks' arrays as one, without the padding."""
    return jax.tree.map(lambda *xs: np.concatenate(xs, axis).take(range(seeds), axis), *chunks)


def can_be_native(scenario: Scenario) -> bool:
    """One native kernel cannot hold library calls, such as reductions over many users or a plug-in's sort."""
    return workers.on_cpu() and built_in(type(scenario.scheduler)) and scenario.channel.data_users <= UNROLLED


@functools.cache
def _stages(relaxed: bool, recording: Recording, stacked: bool, native: bool) -> tuple[Callable, ...]:
    def begin(scenario: Scenario, seed: Array, numbers: Array) -> tuple[Array, scan.Carry]:
        keys = seed_keys(seed, numbers)
        return keys, scan.begin(scenario, keys, relaxed)

    def advance(native: bool) -> Callable:
        options = {"blocks": None, "relaxed": relaxed, "recording": recording}
        segment = functools.partial(scan.advance, **options, native=native)  # type: ignore[arg-type]
        return jax.vmap(segment, (0, None, 0, None, None), (0, None)) if stacked else segment

    return (
        Compiled(jax.vmap(begin, (0, None, None), (None, 0)) if stacked else begin, hot=False),
        Compiled(*map(advance, [True, False] if native else [False]), hot=True, donate=(3,)),
        Compiled(jax.vmap(conclude, (0, 0, None, None)) if stacked else conclude, hot=False),
    )


def run(
    scenario: Scenario,
    seed: int,
    numbers: np.ndarray,
    plan: Plan,
    tick: Callable[[int], Any],
    resumed: tuple[int, Callable[[scan.Carry], scan.Carry]] | None = None,
) -> tuple[Metrics, scan.Carry]:
    """Run the seeds ``numbers`` in a worker, calling ``tick`` with each count of periods done.

    ``scenario`` may be a stack of scenarios. ``resumed`` is a period to start at, and a function that
    puts the state of that period into a fresh carry.
    """
    stacked = np.ndim(scenario.period_s) > 0
    begin, advance, finish = _stages(plan.relaxed, plan.recording, stacked, can_be_native(scenario) and not stacked)
    now, restore = resumed or (0, lambda carry: carry)
    keys, carry = begin(scenario, np.uint32(seed), numbers)
    tape = blank_tape(scenario, plan.recording, len(numbers), now, plan.periods)
    scenario, carry, tape = jax.device_put((scenario, restore(carry), tape))
    while now < plan.periods:
        workers.stop_if_cancelled()
        stop = min((now // BLOCK + _SEGMENT_BLOCKS) * BLOCK, plan.periods)
        carry, tape = jax.block_until_ready(advance(scenario, keys, carry, tape, scan.Span.of(now, plan.warmup, stop)))
        tick(stop - now)
        now = stop
    return finish(scenario, carry, tape, np.asarray(plan.periods - plan.warmup, float_type())), carry
