"""`simulate` and `resume`: many seeds of one scenario."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import is_traced, warn, whole
from jaxsched.base.internals import numpy_promotion
from jaxsched.base.numerics import float_type
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import CHECKS
from jaxsched.engine.seeds import read_seed, seed_keys
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients.computation import Computation
from jaxsched.gradients.differences import USUAL_STEP
from jaxsched.gradients.estimators import Differences, read_estimator
from jaxsched.results.archive import versions
from jaxsched.results.corrections import corrected_since
from jaxsched.results.health import warn_if_unsettled, warn_of_faults
from jaxsched.results.result import Result, Settings
from jaxsched.runner import host, operation
from jaxsched.runner.plan import MAX_PERIODS, MAX_SEEDS, make_plan
from jaxsched.scenario.scenario import Scenario


@numpy_promotion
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
    """
    seeds = whole("seeds", seeds, 1, MAX_SEEDS)
    plan = make_plan(
        scenario, seeds, periods, warmup, record, stride, relaxed, keep_state=not is_traced((scenario, seed))
    )
    settings, estimator = settings_for(seeds, plan, seed), read_estimator(gradient, gradient_step)
    if not is_traced((scenario, seed)):
        return _on_host(scenario, settings, plan, progress)
    batch = Batch.of([scenario], seed_keys(seed, seeds))
    found = operation.run(batch, plan, host.HostOptions(alone=False, progress=progress, seed=settings.seed), estimator)
    found = jax.tree.map(lambda x: jax.lax.squeeze(x, [0]), found)
    return Result(**found, scenario=scenario, settings=settings, by_differences=isinstance(estimator, Differences))


@numpy_promotion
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
    more = _on_host(result.scenario, settings_for(old.seeds, plan, old.seed), plan, progress, result)
    trace = {name: np.concatenate([early, more.trace[name]], axis=1) for name, early in result.trace.items()}
    return dataclasses.replace(more, trace=trace)


def compile_for(scenario: Scenario, seeds: int) -> None:
    """Compile what `simulate` will need, in this process alone."""
    host.values(make_plan(scenario, seeds, 1), Batch.of([scenario], seed_keys(0, seeds)))


def settings_for(seeds: int, plan: RunPlan, seed: Any) -> Settings:
    """The record of a run, with ``seed`` checked."""
    return Settings(
        seeds=seeds,
        periods=plan.periods,
        warmup=plan.warmup,
        seed=read_seed(seed),
        stride=plan.spec.recording.stride,
        relaxed=plan.spec.decisions.smooth,
        versions=tuple(versions().items()),
    )


def _on_host(
    scenario: Scenario, run: Settings, plan: RunPlan, progress: bool | None, earlier: Result | None = None
) -> Result:
    start, stored = (earlier.settings.periods, earlier.final_state) if earlier else (0, {})
    given = {host.STATE: {name: np.moveaxis(x, -1, 0)[None] for name, x in stored.items()}}
    options = host.HostOptions(alone=False, progress=progress, start=start, keep_state=True, seed=run.seed)
    batch = Batch.of([scenario], seed_keys(run.seed, run.seeds))
    (found,) = host.perform([host.Job(Computation.of(plan), plan, batch, given)], options)
    found = jax.tree.map(lambda x: x[0], found)
    state = {name: np.moveaxis(x, 0, -1) for name, x in found[host.STATE].items()}
    if not warn_of_faults(scenario, found["metrics"], found.get(CHECKS, {})):
        warn_if_unsettled(found["metrics"], found.get(CHECKS, {}))
    return Result(found["metrics"], found.get("trace", {}), scenario, run, state)
