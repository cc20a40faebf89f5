"""`simulate` and `resume`: many seeds of one scenario."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import is_traced, whole
from jaxsched.base.numerics import as_floats, float_type
from jaxsched.engine.gradient import Leaves, push_forward, with_derivative
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.plan import MAX_PERIODS, MAX_SEEDS, Plan, make_plan, trace_bytes
from jaxsched.engine.scan import Carry
from jaxsched.results.archive import versions
from jaxsched.results.health import warn_if_unsound
from jaxsched.results.result import Result, Settings
from jaxsched.runner import chunk, layout, staged, workers
from jaxsched.runner.derivative import derivative
from jaxsched.runner.progress import bar
from jaxsched.scenario.scenario import Scenario


def simulate(
    scenario: Scenario,
    seeds: int = 256,
    periods: int = 100_000,
    *,
    warmup: int = 0,
    seed: int = 0,
    record: Sequence[str] = (),
    stride: int = 1,
    relaxed: bool = False,
    progress: bool | None = None,
) -> Result:
    """Simulate many seeds, on every core or accelerator.

    It works under `jax.grad`, `jax.jacfwd`, `jax.vmap` and `jax.jit`. Values are the exact model's, and
    derivatives are the relaxed model's on the same draws. On a CPU it is fastest outside `jit`.

    Args:
        scenario: what to simulate.
        seeds: how many independent runs. Seed i draws the same numbers whatever else is run.
        periods: the length of each run, warm-up included.
        warmup: the first periods, which the metrics leave out.
        seed: chooses the whole set of seeds.
        record: names of signals to keep in ``result.trace``, from period 0.
        stride: keep every ``stride``-th period of those.
        relaxed: return the relaxed model's values, to see its bias.
        progress: show a bar. By default one appears on long runs, in a terminal or notebook.
    """
    seeds = whole("seeds", seeds, 1, MAX_SEEDS)
    plan = make_plan(scenario, seeds, periods, warmup, record, stride, relaxed)
    settings = settings_for(seeds, plan, seed)
    if not is_traced((scenario, seed)):
        return _on_host(scenario, settings, plan, progress)

    def value(scenario: Scenario, seed: Any) -> Metrics:
        if is_traced((scenario, seed)):
            return staged.run(scenario, seed, seeds, plan)
        return jax.tree.map(jnp.asarray, _run_chunks(scenario, int(seed), seeds, plan, progress)[0])

    def slope(scenario: Scenario, seed: Any, tangents: Leaves, values: Metrics) -> Metrics:
        smooth = plan._replace(relaxed=True)
        if is_traced((scenario, seed)):
            return push_forward(functools.partial(staged.run, seeds=seeds, plan=smooth), scenario, seed, tangents)
        return derivative(scenario, seed, tangents, values, smooth)

    found = with_derivative(value, slope)(as_floats(scenario), seed if settings.seed is None else np.uint32(seed))
    return Result(found.metrics, found.trace, scenario, settings)


def resume(result: Result, periods: int, *, progress: bool | None = None) -> Result:
    """Run ``periods`` more periods. The answer is that of one unbroken run, traces included."""
    if not isinstance(result, Result) or not result._state:
        raise ValueError("result has no final state: give one that simulate made outside jit, vmap and grad.")
    if (stored := result.metrics["jain"].dtype) != float_type():
        raise ValueError(f"result was run in {stored}, not {float_type()}: set jax_enable_x64 as it was then.")
    old = result.settings
    total = old.periods + whole("periods", periods, 1, MAX_PERIODS)
    plan = make_plan(result.scenario, old.seeds, total, old.warmup, list(result.trace), old.stride, old.relaxed)
    more = _on_host(result.scenario, settings_for(old.seeds, plan, old.seed), plan, progress, result)
    trace = {name: np.concatenate([early, more.trace[name]], axis=1) for name, early in result.trace.items()}
    return dataclasses.replace(more, trace=trace)


def settings_for(seeds: int, plan: Plan, seed: Any) -> Settings:
    """The record of a run, with ``seed`` checked."""
    seed = None if is_traced(seed) else whole("seed", seed, 0, 2**32 - 1)
    return Settings(
        seeds, plan.periods, plan.warmup, seed, plan.recording.stride, plan.relaxed, tuple(versions().items())
    )


def _on_host(
    scenario: Scenario, run: Settings, plan: Plan, progress: bool | None, earlier: Result | None = None
) -> Result:
    found, carry = _run_chunks(as_floats(scenario), run.seed or 0, run.seeds, plan, progress, earlier)
    state = {_name(path): leaf for path, leaf in jax.tree_util.tree_flatten_with_path(carry)[0]}
    warn_if_unsound(found.metrics | {f"the final {name}": x for name, x in state.items() if name.startswith("state")})
    return Result(found.metrics, found.trace, scenario, run, state)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _run_chunks(
    scenario: Scenario, seed: int, seeds: int, plan: Plan, progress: bool | None, earlier: Result | None = None
) -> tuple[Metrics, Carry]:
    start = earlier.settings.periods if earlier else 0
    width = layout.width(seeds, layout.capacity(scenario, trace_bytes(scenario, plan)))

    def work(first: int) -> tuple[Metrics, Carry]:
        numbers = chunk.indices(first, width)

        def restore(fresh: Carry) -> Carry:
            stored = earlier._state if earlier else {}
            return jax.tree.map_with_path(lambda path, _: stored[_name(path)].take(numbers, -1, mode="clip"), fresh)

        real = min(width, seeds - first)
        return chunk.run(
            scenario, seed, numbers, plan, lambda n: shown.update(n * real), (start, restore) if earlier else None
        )

    with bar(seeds * (plan.periods - start) // jax.process_count(), "periods", progress) as shown:
        metrics, carries = zip(*workers.run_all(work, range(0, seeds, width)), strict=True)
    return chunk.join(list(metrics), seeds), chunk.join(list(carries), seeds, axis=-1)
