"""`sweep`: a grid of scenarios, all on the same seeds."""

import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import is_traced, whole
from jaxsched.base.files import PathLike
from jaxsched.base.internals import numpy_promotion
from jaxsched.base.numerics import float_type
from jaxsched.engine.audit import CHECKS
from jaxsched.engine.batch import Batch
from jaxsched.engine.model_code import model_fingerprint
from jaxsched.engine.plan import MAX_SEEDS, check_duration, make_plan
from jaxsched.engine.scan import Groups
from jaxsched.engine.seeds import seed_keys
from jaxsched.results.health import Arrays, warn, warn_if_unsettled, warn_of_faults
from jaxsched.results.result import FOLDER_RESULT, Sweep, plain_axes, read_axes
from jaxsched.runner import cluster, host, identity, memory, workers
from jaxsched.runner.cut import Chunking
from jaxsched.runner.folder import Folder
from jaxsched.runner.progress import bar
from jaxsched.runner.simulate import settings_for
from jaxsched.scenario.files import to_plain
from jaxsched.scenario.scenario import Scenario

MAX_POINTS = 100_000
_BY_VOICE_USER = "voice_path_loss_db"


class _Job(NamedTuple):
    number: int
    group: int
    points: list[int]
    first_seed: int


@numpy_promotion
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
    grid = _read_grid(scenario, axes)
    points = [scenario.set(dict(zip(grid, values, strict=True))) for values in itertools.product(*grid.values())]
    groups = _alike(points)
    for point in points:
        check_duration(point, plan.periods)
    plans = [make_plan(points[group[0]], seeds, periods, warmup) for group in groups]
    most_users = _users(points).max(1)
    for group, its_plan in zip(groups, plans, strict=True):
        memory.check_run(points[group[0]], its_plan, seeds, points=len(points))
    keys = seed_keys(settings.seed, seeds)

    def asked() -> identity.Facts:
        return identity.of_run(plan, Batch.of([scenario], keys), settings.seed) | {
            "the swept paths": list(grid),
            "axes": plain_axes(grid),
            "the points' plug-ins": [its_plan.spec.plug_ins[:8] for its_plan in plans],
        }

    team, folder = workers.Team.gather(max(point.channel.users for point in points), asked=asked), None
    cut, halving = Chunking.of(min(map(len, groups)), seeds, team.most_lanes, team.parallel), memory.Halving()
    with cluster.reporting_failure():
        if out is not None:
            # With the model's hash in its spec, no chunk comes from a program that was compiled before an edit.
            models = [model_fingerprint(points[group[0]]) for group in groups]
            plans = [x._replace(spec=x.spec._replace(built_ins=model)) for x, model in zip(plans, models, strict=True)]
            run = {"seeds": seeds, "periods": plan.periods, "warmup": plan.warmup, "seed": settings.seed}
            facts = {"paths": list(grid), "axes": plain_axes(grid, brief=True), **run, "precision": float_type().name}
            folder = Folder(out, facts | to_plain(scenario, brief=True), [x.spec for x in plans], cut)
            cut = Chunking(*folder.cut)
    if jax.process_count() > 1:
        cluster.agree({"the size of the chunks in the folder": cut})

    def work(job: _Job) -> Groups:
        size = len(job.points) * min(cut.width, seeds - job.first_seed)
        if folder and (stored := folder.load(job.number)):
            shown.update(size * plan.periods)
            return stored
        padded = job.points + job.points[-1:] * (cut.stack - len(job.points))
        its_keys = keys.take(range(job.first_seed, job.first_seed + cut.width), axis=1, mode="clip")
        batch = Batch.of([points[i] for i in padded], its_keys, varied=grid)

        def run_part(part: Batch, _: Groups) -> Groups:
            return host.run_chunk(part, plans[job.group], lambda n: shown.update(n * size * part.lanes // batch.lanes))

        found = halving.run(run_part, batch, {})
        found = {
            group: {name: _pad_users(x, most_users[int(name == _BY_VOICE_USER)]) for name, x in found[group].items()}
            for group in ("metrics", CHECKS)
        }
        if folder:
            folder.store(job.number, found)
        return found

    jobs = _jobs(groups, seeds, cut)
    with bar(round(len(points) * seeds * plan.periods * team.my_share), "periods", progress) as shown:
        done = team.run(work, jobs)
    metrics, checks = (_assemble(jobs, done, group, (len(points), seeds)) for group in ("metrics", CHECKS))
    _warn(points, groups, metrics, checks)
    _mask_absent(metrics, points, jobs, done)
    shape = tuple(len(values) for values in grid.values())
    result = Sweep({k: x.reshape(*shape, *x.shape[1:]) for k, x in metrics.items()}, {}, scenario, settings, grid)
    if out is not None:
        result.save(Path(out) / FOLDER_RESULT)
    return result


def _read_grid(scenario: Scenario, axes: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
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
    whole("the number of points", math.prod(map(len, grid.values())), 1, MAX_POINTS)
    return read_axes(scenario, grid)


def _alike(points: list[Scenario]) -> list[list[int]]:
    """The points, grouped by the compilation that they need."""
    groups: dict[Any, list[int]] = {}
    for i, point in enumerate(points):
        leaves, structure = jax.tree.flatten(point)
        groups.setdefault((structure, tuple((np.shape(x), np.asarray(x).dtype.kind) for x in leaves)), []).append(i)
    return list(groups.values())


def _jobs(groups: list[list[int]], seeds: int, cut: Chunking) -> list[_Job]:
    stacks = [(g, group[i : i + cut.stack]) for g, group in enumerate(groups) for i in range(0, len(group), cut.stack)]
    pieces = itertools.product(stacks, range(0, seeds, cut.width))
    return [_Job(number, group, points, first) for number, ((group, points), first) in enumerate(pieces)]


def _users(points: list[Scenario]) -> np.ndarray:
    """Each point's count of data users, and of voice users."""
    return np.transpose([(point.channel.data_users, len(point.channel.voice_path_loss_db)) for point in points])


def _pad_users(values: np.ndarray, users: int) -> np.ndarray:
    return np.pad(values, [(0, 0), (0, 0), (0, users - values.shape[2])]) if values.ndim == 3 else values


def _assemble(jobs: list[_Job], done: list[Groups], group: str, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """One group's arrays for all points and seeds. They are 0 where a chunk does not have them."""
    whole: dict[str, np.ndarray] = {}
    for job, found in zip(jobs, done, strict=True):
        for name, x in found.get(group, {}).items():
            if name not in whole:
                whole[name] = np.zeros((*shape, *x.shape[2:]), x.dtype)
            real = x[: len(job.points), : shape[1] - job.first_seed]
            whole[name][job.points, job.first_seed : job.first_seed + real.shape[1]] = real
    return whole


def _warn(points: list[Scenario], groups: list[list[int]], metrics: Arrays, checks: Arrays) -> None:
    def of(group: list[int], arrays: Arrays) -> Arrays:
        return {name: x[group] for name, x in arrays.items()}

    faulty = [warn_of_faults(points[group[0]], of(group, metrics), of(group, checks)) for group in groups]
    if not any(faulty):
        warn_if_unsettled(metrics, checks)


def _mask_absent(metrics: Arrays, points: list[Scenario], jobs: list[_Job], done: list[Groups]) -> None:
    """Mark the users and the metrics that a point does not have."""
    absent, counts = False, _users(points)
    for name, values in metrics.items():
        if values.ndim == 3:
            missing = np.arange(values.shape[2]) >= counts[int(name == _BY_VOICE_USER)][:, None, None]
            np.copyto(values, np.nan, where=missing)
            absent |= missing.any()
    if absent:
        warn("Points differ in their number of users: metrics by user are NaN for absent ones.")
    partial = set()
    for job, found in zip(jobs, done, strict=True):
        for name in metrics.keys() - found["metrics"].keys():
            metrics[name][job.points] = np.nan
            partial.add(name)
    if partial:
        warn(f"Only some points have {', '.join(sorted(partial))}: at the others they are NaN.")
