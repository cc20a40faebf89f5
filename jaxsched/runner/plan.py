"""From a call's arguments to a `RunPlan`, with every check that can be made before any work."""

from collections.abc import Sequence

import jax

from jaxsched.base.checks import one_of, whole
from jaxsched.engine.batch import Batch
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.metrics import described
from jaxsched.engine.sources import PLUGGABLE
from jaxsched.engine.spec import ProgramSpec, Recording, RunPlan, SmoothingMode
from jaxsched.engine.traces import signal_shapes
from jaxsched.gradients.computation import Computation
from jaxsched.gradients.smoothing import RELAXED
from jaxsched.plugins.audit import plugin_checks_for
from jaxsched.runner.memory import check_result
from jaxsched.scenario.scenario import Scenario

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
    *,
    points: int | None = None,
    keep_state: bool = False,
) -> RunPlan:
    """A checked plan for ``seeds`` seeds of ``scenario``. A sweep also gives the number of its ``points``."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario = {scenario!r} is not a Scenario: start from jaxsched.scenarios.paper().")
    periods, warmup = whole("periods", periods, 1, MAX_PERIODS), whole("warmup", warmup, 0, MAX_PERIODS)
    if warmup >= periods:
        raise ValueError(f"warmup = {warmup:,} leaves none of the {periods:,} periods, which include it: lower it.")
    names = (record,) if isinstance(record, str) else tuple(sorted(set(record or ()), key=str))
    recording = Recording(names, whole("stride", stride, 1, 2**30))
    check_duration(scenario, periods)
    scenario.radio.check_draws(scenario.channel.fading, scenario.channel.users)
    spec = ProgramSpec(recording, RELAXED if relaxed else SmoothingMode(), plugin_checks_for(scenario))
    known = signal_shapes(scenario, spec) if names else {}
    for name in names:
        one_of("record", name, known, "a signal of this scenario")
    plan = RunPlan(periods, warmup, spec)
    batch = Batch.of_one(scenario)
    check_result(Computation.of(plan), batch, lanes=(points or 1, seeds), keep_state=keep_state, is_sweep=bool(points))
    return plan


def check_duration(scenario: Scenario, periods: int) -> None:
    """Raise ValueError if a series ends before the run does."""
    for path in PLUGGABLE:
        try:
            most = scenario.get(path).duration(scenario.period_s)
        except (jax.errors.ConcretizationTypeError, TypeError):
            continue  # it depends on a traced number
        if periods > most:
            has_a_row_a_period = getattr(scenario.get(path), "step_s", False) is None
            if_slower = (
                f"if a row lasts longer than a period, give {path}.step_s. Otherwise " if has_a_row_a_period else ""
            )
            raise ValueError(
                f"periods = {periods:,} is more than the {most:,} that {path} holds: "
                f"{if_slower}run fewer, give more data, or set {path}.repeat to true."
            )


def metrics_of(scenario: Scenario) -> dict[str, Metric]:
    """The metrics that a run of ``scenario`` gives."""
    return described(Computation.of(make_plan(scenario, 1, 1)).shapes(Batch.of_one(scenario), {})["metrics"])
