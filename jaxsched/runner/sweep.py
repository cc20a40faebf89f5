"""`sweep`: a grid of scenarios, all on the same seeds."""

import functools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import each_warning_once, is_traced, warn, whole
from jaxsched.base.files import PathLike
from jaxsched.base.numerics import float_type
from jaxsched.base.settings import model_settings
from jaxsched.base.tables import as_table
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import BY_LEVEL, CHECKS
from jaxsched.engine.seeds import run_keys
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients.computation import Computation
from jaxsched.plugins.fingerprint import model_hash
from jaxsched.results.cautions import warn_before
from jaxsched.results.health import warn_if_unsettled, warn_of_faults
from jaxsched.results.notices import Arrays, Points
from jaxsched.results.pooling import GROUPED
from jaxsched.results.result import FOLDER_RESULT, Sweep, plain_axes, points_of, read_axes
from jaxsched.results.settling import warn_if_too_short
from jaxsched.runner import host
from jaxsched.runner.folder import Folder
from jaxsched.runner.plan import MAX_SEEDS, check_duration, make_plan
from jaxsched.runner.simulate import settings_for
from jaxsched.scenario.files import to_plain
from jaxsched.scenario.scenario import Scenario, lookup

MAX_POINTS = 100_000


@model_settings
@each_warning_once()
def sweep(
    scenario: Scenario,
    axes: Mapping[str, Iterable[Any]],
    seeds: int = 256,
    periods: int = 100_000,
    *,
    warmup: int = 0,
    seed: Any = 0,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate every combination of the values in ``axes``, which maps paths to lists.

    Numeric axes share one compilation; each static choice costs one more. With ``out``, finished chunks
    are kept in that folder, and the same call continues an interrupted sweep. The other arguments are
    those of `simulate`.
    """
    seeds = whole("seeds", seeds, 1, MAX_SEEDS)
    plan = make_plan(scenario, seeds, periods, warmup)
    settings = settings_for(seeds, plan, seed)
    scenario, grid = _read_grid(scenario, axes)
    # Building many points takes a while, so the first is asked at once whether they can all fit.
    (first,) = points_of(scenario, {path: along[:1] for path, along in grid.items()})
    make_plan(first, seeds, periods, warmup, points=math.prod(map(len, grid.values())))
    points = points_of(scenario, grid)
    groups = _alike(points)
    for point in points:
        check_duration(point, plan.periods)
    plans = [make_plan(points[group[0]], seeds, periods, warmup, points=len(points)) for group in groups]
    warn_before(Points(points, grid), seeds=seeds, periods=plan.periods, warmup=plan.warmup)

    jobs = []
    for group, its in zip(groups, plans, strict=True):
        if out is not None:
            its = its._replace(spec=its.spec._replace(model_hash=model_hash(points[group[0]], its.spec.plugin_checks)))
        keys = run_keys(points[group[0]], settings.seed, seeds)
        jobs.append(host.Job(Computation.of(its), its, Batch.of([points[i] for i in group], keys, grid), {}))
    options = host.HostOptions(alone=False, progress=progress, group_seeds=True, seed=settings.seed)
    if out is not None:
        run = {"seeds": seeds, "periods": plan.periods, "warmup": plan.warmup, "seed": settings.seed}
        facts = {"paths": list(grid), "axes": plain_axes(grid, brief=True), **run, "precision": float_type().name}
        facts |= to_plain(scenario, brief=True)
        variants = [(points[group[0]], job.plan.spec) for group, job in zip(groups, jobs, strict=True)]
        options = options._replace(open_folder=functools.partial(Folder, out, facts, variants))
    done, shape = host.perform(jobs, options), tuple(len(values) for values in grid.values())
    found = (
        _report(Points(points, grid), groups, done, plan),
        _side_by_side(groups, [x.get(GROUPED, {}) for x in done], np.nan),
    )
    metrics, histograms = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)
    result = Sweep(metrics, {}, scenario, settings, grid, histograms=histograms)
    if out is not None:
        result.save(Path(out) / FOLDER_RESULT)
    return result


def _read_grid(scenario: Scenario, axes: Mapping[str, Iterable[Any]]) -> tuple[Scenario, dict[str, list[Any]]]:
    """The axes' values as they are stored, and the scenario with any clock that their own times give."""
    if not isinstance(axes, Mapping) or not axes:
        raise ValueError(f"axes = {axes!r} names no path: give a mapping such as {{'battery.alpha': [0.1, 0.3]}}.")
    grid = {}
    for path, values in axes.items():
        listed = (
            isinstance(values, Iterable) and not isinstance(values, str | Mapping) and getattr(values, "ndim", 1) > 0
        )
        grid[path] = list(values) if listed else []
        if not grid[path]:
            raise ValueError(f"The axis {path} = {values!r} is not a list of values: give one or more in [brackets].")
    if is_traced((scenario, grid)):
        raise ValueError("sweep cannot run under jit, vmap or grad: use jax.vmap of simulate there.")
    if (points := math.prod(map(len, grid.values()))) > MAX_POINTS:
        lengths = " x ".join(f"{len(values):,} of {path}" for path, values in grid.items())
        raise ValueError(f"axes has {points:,} points, from {lengths}: give at most {MAX_POINTS:,} in one call.")
    for path in grid:
        scenario = _with_clock_of(path, grid, scenario)
    return scenario, read_axes(scenario, grid)


def _with_clock_of(path: str, grid: Mapping[str, list[Any]], scenario: Scenario) -> Scenario:
    """An axis keeps only the numbers of its series. So those that come with times must agree on their clock."""
    if not any(isinstance(value, Mapping) or as_table(value) is not None for value in grid[path]):
        return scenario
    first = {other: along[0] for other, along in grid.items() if not other.startswith(f"{path}.")}
    clock = lookup(scenario.set(first), path)[0].metadata.get("clock")
    part = path.rpartition(".")[0]
    if not clock or f"{part}.{clock}" in grid:
        return scenario
    clocks_s = list(dict.fromkeys(scenario.set(first | {path: x}).get(f"{part}.{clock}") for x in grid[path]))
    if len(clocks_s) > 1:
        raise ValueError(
            f"The axis {path} has series whose {clock} is {clocks_s[0]} and {clocks_s[1]}: resample them alike, or "
            f"sweep {part} itself, with a mapping of {path.rpartition('.')[2]} for each."
        )
    return scenario.set({f"{part}.{clock}": clocks_s[0]})


def _alike(points: list[Scenario]) -> list[list[int]]:
    """The points, grouped by the compilation that they need."""
    groups: dict[Any, list[int]] = {}
    for i, point in enumerate(points):
        leaves, structure = jax.tree.flatten(point)
        groups.setdefault((structure, tuple((np.shape(x), np.asarray(x).dtype.kind) for x in leaves)), []).append(i)
    return list(groups.values())


def _report(
    points: Points, groups: list[list[int]], done: list[dict[str, Any]], plan: RunPlan
) -> dict[str, np.ndarray]:
    """The metrics of all points, ``[point, seed, ...]``, after any warnings about them."""
    metrics, checks = [found["metrics"] for found in done], [found.get(CHECKS, {}) for found in done]
    if not any([*map(warn_of_faults, (points.scenarios[group[0]] for group in groups), metrics, checks)]):
        both = _side_by_side(groups, metrics, absent=0), _side_by_side(groups, checks, absent=0)
        warn_if_unsettled(points, *both, range(plan.warmup, plan.periods))
        warn_if_too_short(points, *both, plan.periods, plan.warmup)
    whole = _side_by_side(groups, metrics, absent=np.nan)
    uneven = {name for its in metrics for name, x in its.items() if x.shape[2:] != whole[name].shape[2:]}
    if uneven - BY_LEVEL:
        warn("Points differ in their number of users: metrics by user are NaN for absent ones.")
    if uneven & BY_LEVEL:
        warn("Points differ in their number of levels: metrics by level are NaN for absent ones.")
    if partial := sorted({name for its in metrics for name in whole.keys() - its.keys()}):
        warn(f"Only some points have {', '.join(partial)}: at the others they are NaN.")
    return whole


def _side_by_side(groups: list[list[int]], parts: list[Arrays], absent: float) -> dict[str, np.ndarray]:
    """Each group's arrays at its own points. A user or an array that a group does not have is ``absent``."""
    if len(groups) == 1:  # a copy of the histograms would be large
        return dict(parts[0])
    whole = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        found = [(group, part[name]) for group, part in zip(groups, parts, strict=True) if name in part]
        shape = np.max([x.shape[1:] for _, x in found], axis=0)
        whole[name] = np.full((sum(map(len, groups)), *shape), absent, found[0][1].dtype)
        for group, x in found:
            whole[name][:, *map(slice, x.shape[1:])][group] = x
    return whole
