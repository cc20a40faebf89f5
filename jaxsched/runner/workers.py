"""Who runs chunks: a thread for each CPU core or accelerator, in each process of a cluster."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np
from jax.experimental import multihost_utils

Job = TypeVar("Job")
Out = TypeVar("Out")

_thread = threading.local()
_enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in JAX 0.8


def devices() -> list[Any]:
    """The local devices, or the one that `jax.default_device` has chosen."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def count() -> int:
    """How many chunks this process runs at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores if on_cpu() else 1, len(devices()))


def stop_if_cancelled() -> None:
    """End this worker's job if another has failed, or the user pressed Ctrl-C."""
    if _thread.cancelled.is_set():
        raise CancelledError


def run_all(work: Callable[[Job], Out], jobs: Sequence[Job]) -> list[Out]:
    """``work`` on every job, as NumPy arrays. In a cluster, every process gets all the results."""
    hosts, me = jax.process_count(), jax.process_index()
    if hosts == 1:
        return _run_here(work, jobs)
    mine = _run_here(work, jobs[me::hosts] or jobs[-1:])
    shares = [mine[min(i, len(mine) - 1)] for i in range(-(-len(jobs) // hosts))]
    # The exchange too runs in a worker, as the calling thread may be inside a JAX transformation.
    (rounds,) = _run_here(multihost_utils.process_allgather, [shares])
    return [jax.tree.map(lambda x, i=i: np.asarray(x)[i % hosts], rounds[i // hosts]) for i in range(len(jobs))]


def _run_here(work: Callable[[Job], Out], jobs: Sequence[Job]) -> list[Out]:
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for worker in range(count()):
        free.put(devices()[worker % len(devices())])
    cancelled, x64 = threading.Event(), jax.config.values["jax_enable_x64"]

    def run(job: Job) -> Out:
        _thread.cancelled, device = cancelled, free.get()
        try:
            with jax.default_device(device), _enable_x64(x64):  # JAX's contexts do not reach new threads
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
