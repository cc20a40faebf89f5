"""`RunPlan`: how long to run and what to record, checked before any work is done."""

import functools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxsched.base.checks import suggest, whole
from jaxsched.base.numerics import as_arrays, float_type
from jaxsched.engine import traces
from jaxsched.engine.fingerprint import fingerprint
from jaxsched.engine.meters.base import PeriodView
from jaxsched.engine.rehearsal import trace_period
from jaxsched.engine.rules import Model
from jaxsched.engine.sources import PLUGGABLE
from jaxsched.engine.traces import Recording
from jaxsched.model.draws import BLOCK
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

MAX_PERIODS = 2**35
MAX_SEEDS = 2**24


class ProgramSpec(NamedTuple):
    """What a compiled program depends on, beside the shapes of its batch."""

    recording: Recording = Recording()
    model: Model = Model.EXACT
    plug_ins: str = ""
    """The `fingerprint` of their code, which can change while their classes stay the same."""
    built_ins: str = ""
    """Where results are stored: a hash of the whole model, which an edit of the package changes too."""


class RunPlan(NamedTuple):
    """Run ``periods`` periods, of which the first ``warmup`` are not counted."""

    periods: int
    warmup: int = 0
    spec: ProgramSpec = ProgramSpec()

    @property
    def blocks(self) -> int:
        return -(-self.periods // BLOCK)

    @property
    def rows(self) -> int:
        """The length of each trace."""
        return self.spec.recording.rows(0, self.periods)


def make_plan(
    scenario: Scenario,
    seeds: int,
    periods: int,
    warmup: int = 0,
    record: Sequence[str] | str | None = (),
    stride: int = 1,
    relaxed: bool = False,
) -> RunPlan:
    """A checked plan for ``seeds`` seeds of ``scenario``."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario = {scenario!r} is not a Scenario: start from jaxsched.scenarios.paper().")
    periods, warmup = whole("periods", periods, 1, MAX_PERIODS), whole("warmup", warmup, 0, MAX_PERIODS)
    if warmup >= periods:
        raise ValueError(f"warmup = {warmup:,} leaves none of the {periods:,} periods, which include it: lower it.")
    names = (record,) if isinstance(record, str) else tuple(dict.fromkeys(record or ()))
    recording = Recording(names, whole("stride", stride, 1, 2**30))
    check_duration(scenario, periods)
    plan = RunPlan(
        periods,
        warmup,
        ProgramSpec(recording, Model.RELAXED if relaxed else Model.EXACT, plug_ins=fingerprint(scenario)),
    )
    _check_recording(scenario, seeds, plan)
    return plan


def check_duration(scenario: Scenario, periods: int) -> None:
    """Raise ValueError if a series ends before the run does."""
    for path in PLUGGABLE:
        try:
            most = scenario.get(path).duration(scenario.period_s)
        except (jax.errors.ConcretizationTypeError, TypeError):
            continue  # it depends on a traced number
        if periods > most:
            raise ValueError(
                f"periods = {periods:,} is more than the {most:,} that {path} holds: "
                f"run fewer, give more data, or set {path}.repeat to true."
            )


def _check_recording(scenario: Scenario, seeds: int, plan: RunPlan) -> None:
    recording = plan.spec.recording
    if not recording.names:
        return
    shapes = signal_shapes(scenario, plan.spec)
    for name in recording.names:
        if name not in shapes:
            raise ValueError(f"record = {name!r} is not a signal of this scenario. {suggest(str(name), shapes)}")
    size, room = seeds * trace_bytes(scenario, plan), memory_bytes() // 4
    if size > room:
        stride = math.ceil(plan.periods / max(room * plan.rows // size, 1))
        raise ValueError(
            f"record = {list(recording.names)} would take {show(size, 'B')}, and {show(room, 'B')} (a quarter of "
            f"the memory) is the most allowed: set stride to {stride:,} or more, or record fewer seeds or signals."
        )


def trace_bytes(scenario: Scenario, plan: RunPlan) -> int:
    """The size of one seed's traces."""
    values = sum(math.prod(signal_shapes(scenario, plan.spec)[name]) for name in plan.spec.recording.names)
    return values * plan.rows * float_type().itemsize


@functools.cache
def memory_bytes() -> int:
    """The machine's memory, or its container's limit. 16 GB where the system does not say."""
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 10**9
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(size, int(limit.read()))
    except (OSError, ValueError):
        return size


@functools.partial(jax.jit, static_argnums=1)
def _signals(scenario: Scenario, spec: ProgramSpec) -> dict[str, jax.Array]:
    return traces.signals(PeriodView(scenario, *trace_period(scenario)))


def signal_shapes(scenario: Scenario, spec: ProgramSpec = ProgramSpec()) -> dict[str, tuple[int, ...]]:
    """The shape of one seed's sample of every signal that ``scenario`` can record."""
    return {name: value.shape[:-1] for name, value in _signals.eval_shape(as_arrays(scenario), spec).items()}
