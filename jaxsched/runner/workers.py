"""Who runs chunks: a thread for each CPU core or accelerator, in each process of a cluster."""

import contextlib
import dataclasses
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsched.base import backend
from jaxsched.base.settings import local_settings, setting
from jaxsched.engine.scan import Groups
from jaxsched.runner import chunks, cluster

Job = TypeVar("Job")
Out = TypeVar("Out")

_thread = threading.local()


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


def stop_if_cancelled() -> None:
    """End this worker's job if another has failed, or the user pressed Ctrl-C."""
    if _thread.cancelled.is_set():
        raise CancelledError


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


@contextlib.contextmanager
def meanwhile(work: Callable[[], Any]) -> Iterator[None]:
    """Do ``work`` in another thread, with this one's settings of JAX, and wait for it on leaving."""
    settings = local_settings()

    def run() -> None:
        with settings():
            work()

    with ThreadPoolExecutor(1, thread_name_prefix="jaxsched") as pool:
        future = pool.submit(run)
        yield
        future.result()


def _run_here(work: Callable[[Job], Out], jobs: Sequence[Job]) -> list[Out]:
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for worker in range(count()):
        free.put(devices()[worker % len(devices())])
    cancelled, settings = threading.Event(), local_settings()

    def run(job: Job) -> Out:
        _thread.cancelled, device = cancelled, free.get()
        try:
            with settings(), jax.default_device(device):  # JAX's contexts do not reach new threads
                return jax.device_get(work(job))
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(count(), thread_name_prefix="jaxsched")
    try:
        futures = [pool.submit(run, job) for job in jobs]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
