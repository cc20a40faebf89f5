"""From a call's arguments to a `RunPlan`, with every check that can be made before any work."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxsched.base.checks import suggest, whole
from jaxsched.base.numerics import float_type
from jaxsched.engine.batch import Batch
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.metrics import described
from jaxsched.engine.sources import PLUGGABLE
from jaxsched.engine.spec import Decisions, ProgramSpec, Recording, RunPlan
from jaxsched.engine.traces import signal_shapes
from jaxsched.gradients.computation import Computation
from jaxsched.gradients.smoothing import RELAXED
from jaxsched.plugins.audit import oversight_for
from jaxsched.runner.memory import room_bytes
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

MAX_PERIODS = 2**35
MAX_SEEDS = 2**24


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
        periods, warmup, ProgramSpec(recording, RELAXED if relaxed else Decisions(), oversight_for(scenario))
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
    numbers = seeds * plan.rows * sum(math.prod(shapes[name]) for name in recording.names)
    size, room = numbers * float_type().itemsize, room_bytes()
    if size > room:
        stride = math.ceil(plan.periods / max(room * plan.rows // size, 1))
        raise ValueError(
            f"record = {list(recording.names)} would take {show(size, 'B')}, and {show(room, 'B')} (a quarter of "
            f"the memory) is the most allowed: set stride to {stride:,} or more, or record fewer seeds or signals."
        )


def metrics_of(scenario: Scenario) -> dict[str, Metric]:
    """The metrics that a run of ``scenario`` gives."""
    one_lane = Batch.of([scenario], np.zeros((2, 1), np.uint32))
    return described(Computation.of(make_plan(scenario, 1, 1)).shapes(one_lane, {})["metrics"])
