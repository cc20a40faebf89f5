"""`simulate` and `resume`: many seeds of one scenario."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import is_traced, warn, whole
from jaxsched.base.numerics import float_type, is_float
from jaxsched.base.settings import model_settings
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import CHECKS, HISTOGRAMS
from jaxsched.engine.seeds import read_seed, run_keys
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients.computation import SLOPES, Computation
from jaxsched.gradients.differences import USUAL_STEP
from jaxsched.gradients.estimators import Differences, read_estimator
from jaxsched.results.archive import versions
from jaxsched.results.cautions import warn_before
from jaxsched.results.corrections import corrected_since, with_waits_past_latency
from jaxsched.results.health import warn_if_unsettled, warn_of_faults
from jaxsched.results.notices import Arrays, Points
from jaxsched.results.partial import of_time
from jaxsched.results.result import Result, Settings
from jaxsched.results.settling import warn_if_too_short
from jaxsched.runner import host, operation
from jaxsched.runner.memory import seeds_that_fit
from jaxsched.runner.plan import MAX_PERIODS, MAX_SEEDS, make_plan
from jaxsched.runner.precision import Limit, for_any_count_of_seeds, read_targets, refined
from jaxsched.scenario.leaves import by_path, is_under
from jaxsched.scenario.scenario import Scenario

_USUAL_MOST_SEEDS = 4096


@model_settings
def simulate(
    scenario: Scenario,
    seeds: int = 256,
    periods: int = 100_000,
    *,
    warmup: int = 0,
    seed: Any = 0,
    record: Sequence[str] = (),
    stride: int = 1,
    relaxed: bool = False,
    progress: bool | None = None,
    gradient: str = "autodiff",
    gradient_step: float = USUAL_STEP,
    precision: Mapping[str, Any] | None = None,
    max_seeds: int | None = None,
) -> Result:
    """Simulate many seeds, on every core or accelerator.

    It works under `jax.grad`, `jax.jacfwd`, `jax.vmap` and `jax.jit`. Values are the exact model's. Outside
    `jit` it uses every core, and a gradient that should not be trusted gives a `GradientWarning`.

    Args:
        scenario: what to simulate.
        seeds: how many independent runs. Seed i draws the same numbers whatever else is run.
        periods: the length of each run, warm-up included.
        warmup: the first periods, which the metrics leave out.
        seed: chooses the whole set of seeds: a whole number, or a PRNG key.
        record: names of signals to keep in ``result.trace``, from period 0.
        stride: keep every ``stride``-th period of those.
        relaxed: return the relaxed model's values, to see its bias.
        progress: show a bar. By default one appears on long runs, in a terminal or notebook.
        gradient: how JAX differentiates the result. "autodiff" smooths the model's jumps. "differences" runs the
            exact model at two points for each number, on the same seeds, and serves any scenario.
        gradient_step: how far those points lie on either side, as a share of the number.
        precision: the widest ``ci95`` for some metrics, such as ``{"downtime": 0.001, "delay_s": "5% of mean"}``.
            The run starts with ``seeds``, and adds more until each is met. It samples all the rows of a `Measured`.
        max_seeds: the most seeds that ``precision`` may take. By default it is 4,096.
    """
    seeds = whole("seeds", seeds, 1, MAX_SEEDS)
    on_host, most = not is_traced((scenario, seed)), _most_seeds(seeds, precision, max_seeds)
    plan = make_plan(scenario, seeds, periods, warmup, record, stride, relaxed, keep_state=on_host)
    if precision is not None:
        scenario = for_any_count_of_seeds(scenario)
    warn_before(Points([scenario]), seeds=seeds, periods=plan.periods, warmup=plan.warmup)
    settings, estimator = settings_for(seeds, plan, seed), read_estimator(gradient, gradient_step)
    if on_host:
        targets, checks = [] if precision is None else read_targets(precision, scenario), []

        def run(numbers: range) -> Result:
            result, its_checks = _on_host(
                scenario, settings._replace(seeds=len(numbers)), plan, progress, first=numbers[0]
            )
            checks.append(its_checks)
            return result

        fitting = seeds_that_fit(Computation.of(plan), Batch.of_one(scenario), most) if targets else most
        result = refined(run(range(seeds)), run, targets, Limit(most, fitting))
        return _announced(result, jax.tree.map(lambda *parts: np.concatenate(parts), *checks))
    if precision is not None:
        raise ValueError("precision cannot add seeds under jit, vmap or grad: give seeds alone there.")
    batch = Batch.of([scenario], run_keys(scenario, seed, seeds))
    found = operation.run(batch, plan, host.HostOptions(alone=False, progress=progress, seed=settings.seed), estimator)
    return Result(
        **_only_point(found), scenario=scenario, settings=settings, by_differences=isinstance(estimator, Differences)
    )


@model_settings
def resume(result: Result, periods: int, *, progress: bool | None = None) -> Result:
    """Run ``periods`` more periods. The answer is that of one unbroken run, traces included."""
    if not isinstance(result, Result) or not result.final_state:
        raise ValueError("result has no final state: give one that simulate made outside jit, vmap and grad.")
    if (stored := result.metrics["jain"].dtype) != float_type():
        raise ValueError(f"result was run in {stored}, not {float_type()}: set jax_enable_x64 as it was then.")
    old = result.settings
    if corrected := corrected_since(dict(old.versions), result.scenario):
        warn(f"The model of {corrected} has been corrected since this run began, so its metrics mix both: run it anew.")
    total = old.periods + whole("periods", periods, 1, MAX_PERIODS)
    plan = make_plan(result.scenario, old.seeds, total, old.warmup, list(result.trace), old.stride, old.relaxed)
    Points([result.scenario]).announce([of_time(result.scenario, total, old.warmup)])
    result = dataclasses.replace(result, final_state=with_waits_past_latency(result.final_state, result.scenario))
    more = _announced(*_on_host(result.scenario, settings_for(old.seeds, plan, old.seed), plan, progress, result))
    trace = {name: np.concatenate([early, more.trace[name]], axis=1) for name, early in result.trace.items()}
    return dataclasses.replace(more, trace=trace)


def compile_gradient(scenario: Scenario, paths: Sequence[str], seeds: int, periods: int, *, functions: int) -> None:
    """Compile what reverse mode will need for so many ``functions`` of a `simulate`, in this process alone."""
    plan, batch = make_plan(scenario, seeds, periods), Batch.of([scenario], run_keys(scenario, 0, seeds))
    moving = sorted(path for path, x in by_path(batch.scenario).items() if is_under(path, *paths) and is_float(x))
    if not moving:
        return
    task = Computation.of(plan).derivative(moving)
    shapes = task.shapes(batch, {SLOPES: {moving[0]: np.zeros((1, functions))}})
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    host.perform([host.Job(task._replace(transposed=True), plan._replace(periods=1), batch, zeros)])


def settings_for(seeds: int, plan: RunPlan, seed: Any) -> Settings:
    """The record of a run, with ``seed`` checked."""
    return Settings(
        seeds=seeds,
        periods=plan.periods,
        warmup=plan.warmup,
        seed=read_seed(seed),
        stride=plan.spec.recording.stride,
        relaxed=plan.spec.smoothing.smooth,
        versions=tuple(versions().items()),
    )


@jax.jit
def _only_point(found: Any) -> Any:
    return jax.tree.map(lambda x: x[0], found)


def _most_seeds(seeds: int, precision: Any, max_seeds: Any) -> int:
    if precision is None and max_seeds is not None:
        raise ValueError(f"max_seeds = {max_seeds!r} has no effect without precision: give that too, or set seeds.")
    if precision is None:
        return seeds
    return max(seeds, _USUAL_MOST_SEEDS) if max_seeds is None else whole("max_seeds", max_seeds, seeds, MAX_SEEDS)


def _on_host(
    scenario: Scenario,
    run: Settings,
    plan: RunPlan,
    progress: bool | None,
    earlier: Result | None = None,
    first: int = 0,
) -> tuple[Result, Arrays]:
    """The result of the seeds from number ``first`` on, and its checks."""
    start, stored = (earlier.settings.periods, earlier.final_state) if earlier else (0, {})
    given = {host.STATE: {name: np.moveaxis(x, -1, 0)[None] for name, x in stored.items()}}
    options = host.HostOptions(alone=False, progress=progress, start=start, keep_state=True, seed=run.seed)
    batch = Batch.of([scenario], run_keys(scenario, run.seed, first + run.seeds)[:, first:])
    (found,) = host.perform([host.Job(Computation.of(plan), plan, batch, given)], options)
    found = jax.tree.map(lambda x: x[0], found)
    state = {name: np.moveaxis(x, 0, -1) for name, x in found[host.STATE].items()}
    histograms = found.get(HISTOGRAMS, {})
    return Result(found["metrics"], found.get("trace", {}), scenario, run, state, histograms=histograms), found[CHECKS]


def _announced(result: Result, checks: Arrays) -> Result:
    if not warn_of_faults(result.scenario, result.metrics, checks):
        points = Points([result.scenario])
        metrics, checks = jax.tree.map(lambda x: x[None], (result.metrics, checks))
        warn_if_unsettled(points, metrics, checks, range(result.settings.warmup, result.settings.periods))
        warn_if_too_short(points, metrics, checks, result.settings.periods, result.settings.warmup)
    return result
