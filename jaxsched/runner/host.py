"""Batches driven from the host: their chunks go to all workers, and each runs in segments.

Segments let the progress bar move and Ctrl-C act, and one compilation serves any number of periods.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.numerics import float_type
from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.carry import Carry
from jaxsched.engine.ranges import check_ranges
from jaxsched.engine.scan import Groups, Span
from jaxsched.engine.spec import ProgramSpec, RunPlan
from jaxsched.engine.traces import TraceBuffer
from jaxsched.gradients.computation import Computation
from jaxsched.model.draws import BLOCK
from jaxsched.results.archive import source_digest
from jaxsched.results.pooling import GROUPED
from jaxsched.runner import cluster, memory, threads, workers
from jaxsched.runner.chunks import Chunking, stacked
from jaxsched.runner.compiled import Compiled
from jaxsched.runner.folder import Folder
from jaxsched.runner.group_sums import GroupSums
from jaxsched.runner.pace import pace_of
from jaxsched.runner.progress import bar
from jaxsched.scenario.files import to_plain

STATE = "state"
"""The group that holds a carry's arrays by name."""


class HostOptions(NamedTuple):
    """How the host goes about a batch."""

    alone: bool = True
    """Whether this process does it all, or shares it with the others of a cluster."""
    progress: bool | None = False
    start: int = 0
    """The period at which the given `STATE` was left."""
    keep_state: bool = False
    group_seeds: bool = False
    """Whether histograms are wanted only by groups of seeds."""
    seed: int | None = None
    """The number that the batch's keys come from, for messages."""
    open_folder: Callable[[Chunking], Folder] | None = None
    """Gives the place that keeps finished chunks, which may already have a chunking of its own."""


class Job(NamedTuple):
    """A computation on a batch, and the arrays that it is given."""

    task: Computation
    plan: RunPlan
    batch: Batch
    given: Groups

    def facts(self, seed: int | None) -> cluster.Facts:
        def digest(*arrays: Any) -> str:
            return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()[:8]

        return to_plain(self.batch.scenario) | {
            "seed": f"the key {digest(self.batch.keys[..., 0])}" if seed is None else seed,
            "seeds": self.batch.seeds,
            "periods": self.plan.periods,
            "warmup": self.plan.warmup,
            "record": self.plan.spec.recording._asdict(),
            "relaxed": self.plan.spec.smoothing.smooth,
            "the differentiated paths": self.task.paths,
            "the resumed state or the gradient's weights": digest(*jax.tree.leaves(self.given)),
            "precision": float_type().name,
            "the plug-ins' code": self.plan.spec.plugin_checks.fingerprint[:8],
            "jaxsched's code": source_digest()[:8],
        }


def segment(
    spec: ProgramSpec, batch: Batch, carry: Carry, traces: TraceBuffer, span: Span
) -> tuple[Carry, TraceBuffer]:
    """The program in which `simulate` and `sweep` spend their time."""
    return scan.advance(batch, carry, traces, span=span, spec=spec, blocks=None)


def _opening(task: Computation, batch: Batch, wait: Any) -> tuple[Batch, Carry, TraceBuffer]:
    """It hands the batch back, which puts it on the device sooner than `jax.device_put` would."""
    carry, traces = scan.begin(batch, spec=task.spec, rows=task.rows, wait=wait)
    return batch, carry, traces


_begin = Compiled(_opening, hot=False)
advance = Compiled(segment, hot=True, donate=(2,), returns=(1, 2))
_conclude = Compiled(lambda _, batch, carry, traces, span: scan.conclude(batch, carry, traces, span=span), hot=False)
_perform = Compiled(Computation.perform, hot=True)


def perform(jobs: Sequence[Job], options: HostOptions = HostOptions()) -> list[Groups]:
    """The result of each job, as NumPy arrays. All have the same seeds and length, and share the workers."""
    jobs = [Job(task.for_any_length(batch), plan, *jax.device_get((batch, given))) for task, plan, batch, given in jobs]
    for job in jobs:
        check_ranges(job.batch)
    team, cut, folder = _divide(jobs, options)
    sums = [GroupSums(job.batch, cut) for job in jobs]
    chunks = [(turn, number) for turn, job in enumerate(jobs) for number in range(cut.count(job.batch))]
    halving, periods = memory.Halving(), jobs[0].plan.periods - options.start
    lanes = sum(job.batch.lanes for job in jobs)
    real_share = lanes / (len(chunks) * cut.stack * cut.width)  # the rest is padding

    def compute(job: Job, part: Batch, given: Groups) -> Groups:
        if job.task.paths:
            span = Span.of(0, job.plan.warmup, job.plan.periods)
            return _perform(job.task, part, given, span, keep_nan=bool(job.plan.spec.plugin_checks.fingerprint))
        counted = part.lanes * real_share
        return run_chunk(part, job.plan, lambda n: shown.update(round(n * counted)), options, given.get(STATE))

    def loaded_or_run(index: int, job: Job, number: int) -> Groups:
        if folder and (found := folder.load(index, job.batch.scenario.channel)):
            shown.update(periods * lanes // len(chunks))
            return found
        found = halving.run(functools.partial(compute, job), *cut.chunk(job.batch, job.given, number))
        found = cut.with_grouped(job.batch, number, found) if options.group_seeds else found
        if folder:
            folder.store(index, found)
        return found

    def work(index: int) -> Groups:
        turn, number = chunks[index]
        found = loaded_or_run(index, jobs[turn], number)
        sums[turn].add(number, found.pop(GROUPED, {}))
        return found

    with bar(round(lanes * periods * team.my_share), "periods", options.progress) as shown:
        done = iter(team.run(work, range(len(chunks))))
    results = [cut.join(job.batch, stacked([*itertools.islice(done, cut.count(job.batch))])) for job in jobs]
    if options.group_seeds:
        for result, its_sums in zip(results, sums, strict=True):
            result[GROUPED] = its_sums.whole(of_cluster=len(team.workers) > 1)
    return results


def values(plan: RunPlan, batch: Batch) -> Groups:
    """A run's values, from this process alone."""
    return perform([Job(Computation.of(plan), plan, batch, {})])[0]


def _divide(jobs: Sequence[Job], options: HostOptions) -> tuple[workers.Team, Chunking, Folder | None]:
    """Who runs the jobs, in which chunks, and where those are kept. The hosts of a cluster agree on the first two."""
    users = max(job.batch.scenario.gains_a_period for job in jobs)
    bytes_per_lane = max(job.task.bytes_per_lane(job.batch) for job in jobs)
    asked = None if options.alone else lambda: [job.facts(options.seed) for job in jobs]
    team = workers.Team.gather(users, bytes_per_lane, asked=asked)
    cut = Chunking.of(min(job.batch.points for job in jobs), jobs[0].batch.seeds, team.most_lanes, team.parallel)
    with cluster.reporting_failure():
        folder = options.open_folder(cut) if options.open_folder else None
    cut = Chunking(*folder.cut) if folder else cut
    if len(team.workers) > 1:
        cluster.agree([{"the size of the chunks in the folder": cut}])
    return team, cut, folder


def run_chunk(
    batch: Batch,
    plan: RunPlan,
    tick: Callable[[int], Any],
    options: HostOptions = HostOptions(),
    stored: dict[str, np.ndarray] | None = None,
) -> Groups:
    """Run one chunk in a worker, calling ``tick`` with each count of periods done."""
    now, recording = options.start, plan.spec.recording
    opening = Computation(plan.spec, rows=recording.rows(now, plan.periods), blocks=None)
    batch, carry, traces = _begin(opening, batch, np.int32(-now % recording.stride))
    if stored:
        carry = jax.device_put(carry.restored({name: np.moveaxis(x[0], 0, -1) for name, x in stored.items()}))
    run_span = functools.partial(advance, plan.spec, batch, keep_nan=bool(plan.spec.plugin_checks.fingerprint))
    pace = pace_of(plan.spec, batch, traces)
    if pace.overhead_s is None:
        no_periods = Span.of(now, plan.warmup, now, is_last=False)
        carry, traces = run_span(carry, traces, no_periods)  # this call compiles
        with pace.timing(0):
            carry, traces = run_span(carry, traces, no_periods)
    while now < plan.periods:
        threads.stop_if_cancelled()
        stop = min((now // BLOCK + pace.blocks) * BLOCK, plan.periods)
        with pace.timing(stop - now):
            carry, traces = run_span(carry, traces, Span.of(now, plan.warmup, stop, is_last=False))
        tick(stop - now)
        now = stop
    kept = {STATE: _as_stored(carry)} if options.keep_state else {}
    if carry.waits is not None and now % BLOCK:
        # An empty last span counts the waits of the unfinished block. A resumed run counts them when it is whole.
        carry, traces = run_span(carry, traces, Span.of(now, plan.warmup, now, is_last=True))
    return _conclude(plan.spec, batch, carry, traces, Span.of(0, plan.warmup, plan.periods)) | kept


def _as_stored(carry: Carry) -> dict[str, np.ndarray]:
    """``[1, seed, ...]``. They are copies, as a later span overwrites the carry."""
    return {name: np.moveaxis(np.array(x), -1, 0)[None] for name, x in carry.named().items()}
