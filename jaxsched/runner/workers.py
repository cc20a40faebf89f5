"""Who runs chunks: a thread for each CPU core or accelerator, in each process of a cluster."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsched.base import backend
from jaxsched.base.settings import setting
from jaxsched.engine.scan import Groups
from jaxsched.runner import chunks, cluster, threads

Job = TypeVar("Job")
Out = TypeVar("Out")


def devices() -> list[Any]:
    """The local devices, or the one that `jax.default_device` has chosen."""
    chosen = setting("jax_default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def count() -> int:
    """How many chunks this process runs at once."""
    if setting("jax_disable_jit"):  # someone is debugging, and wants prints and breakpoints in order
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores if devices()[0].platform == "cpu" else 1, len(devices()))


def device_bytes() -> int:
    return (devices()[0].memory_stats() or {}).get("bytes_limit", chunks.USUAL_DEVICE_BYTES)


@dataclasses.dataclass(frozen=True)
class Team:
    """The processes that share some work, and what they have agreed on before it."""

    workers: tuple[int, ...]
    """How many each process has."""
    most_lanes: int
    """The largest chunk that suits them all."""

    @staticmethod
    def gather(
        users: int, bytes_per_lane: int = 0, *, asked: Callable[[], list[cluster.Facts]] | None = None
    ) -> "Team":
        """This process alone or, given what it was ``asked`` to run, all processes of the cluster.

        Each of those must then call this. Unless all were asked the same, all raise ValueError.
        """
        most = chunks.capacity(backend.layout_of(devices()[0]), users, bytes_per_lane, device_bytes())
        if asked is None or jax.process_count() == 1:
            return Team((count(),), most)
        cluster.agree(asked())
        hosts = cluster.exchange({"workers": np.array(count()), "most": np.array(most)})
        return Team(tuple(int(host["workers"]) for host in hosts), min(int(host["most"]) for host in hosts))

    @property
    def parallel(self) -> int:
        return sum(self.workers)

    @property
    def my_share(self) -> float:
        return 1 if len(self.workers) == 1 else self.workers[jax.process_index()] / self.parallel

    def run(self, work: Callable[[Job], Groups], jobs: Sequence[Job]) -> list[Groups]:
        """``work`` on every job, as NumPy arrays. Every process gets all the results."""
        if len(self.workers) == 1:
            return _run_here(work, jobs)
        # Each host's first worker comes before any host's second, so that few jobs still spread.
        turns = [host for k in range(max(self.workers)) for host, n in enumerate(self.workers) if k < n]
        mine = [i for i in range(len(jobs)) if turns[i % len(turns)] == jax.process_index()]
        with cluster.reporting_failure():
            done = _run_here(work, [jobs[i] for i in mine])
        flat = {
            f"{i}/{group}/{name}": array
            for i, groups in zip(mine, done, strict=True)
            for group, arrays in groups.items()
            for name, array in arrays.items()
        }
        found: list[Groups] = [{} for _ in jobs]
        for arrays in cluster.exchange(flat):
            for key, array in arrays.items():
                job, group, name = key.split("/", 2)
                found[int(job)].setdefault(group, {})[name] = array
        return found


def _run_here(work: Callable[[Job], Out], jobs: Sequence[Job]) -> list[Out]:
    waiting = collections.deque(enumerate(jobs))
    results: dict[int, Out] = {}

    def take_jobs(device: Any) -> None:
        with jax.default_device(device):
            while True:
                threads.stop_if_cancelled()
                try:
                    number, job = waiting.popleft()
                except IndexError:
                    return
                results[number] = jax.device_get(work(job))

    places = itertools.islice(itertools.cycle(devices()), min(count(), len(jobs)))
    with threads.meanwhile(*(functools.partial(take_jobs, device) for device in places)):
        pass
    return [results[number] for number in range(len(jobs))]
