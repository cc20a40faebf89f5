"""One cell in a process of its own, which may have another JAX or another commit of jaxsched. See `versions.py`.

It prints JAX's version and the CPU time of a short first call. Then, for each line of its input, it prints the CPU
time of one period of one seed in a long run. It imports nothing else of this folder.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxsched as js

FIRST_PERIODS = 32
CALLS = {"channel.voice_path_loss_db": [110] * 3, "voice.load_erlangs": 0.5}


class Job(NamedTuple):
    scenario: js.Scenario
    seeds: int
    periods: int
    under_jit: bool = False


def _busy() -> Job:
    cell = js.scenarios.rural_macro()
    sleep = js.Sleep.tr38864(1, cell.power.full_w)
    changes = {"radio.rates": "256QAM", "traffic": "Files", "policy": "EnergyPrice", "sleep": sleep}
    return Job(cell.set(changes | CALLS), 64, 8192)


def _table(rows: int) -> Job:
    table = js.RateTable(np.linspace(-6, 28, rows), np.linspace(0.15, 7.4, rows))
    return Job(js.scenarios.rural_macro().set({"radio.rates": table, "policy": "EnergyPrice"} | CALLS), 64, 4096)


JOBS: dict[str, Callable[[], Job]] = {
    "the paper's cell": lambda: Job(js.scenarios.paper(), 1024, 16_384),
    "the paper's cell under jit": lambda: Job(js.scenarios.paper(), 1024, 16_384, under_jit=True),
    "rural_macro": lambda: Job(js.scenarios.rural_macro(), 256, 8192),
    "busy LTE": _busy,
    "a table of 12 rows": functools.partial(_table, 12),
    "a table of 100 rows": functools.partial(_table, 100),
}


def main(name: str) -> None:
    warnings.simplefilter("ignore")
    job = JOBS[name]()

    def rates(scenario: js.Scenario, periods: int) -> jax.Array:
        return js.simulate(scenario, job.seeds, periods, progress=False).rate_bps

    run = jax.jit(rates, static_argnums=1) if job.under_jit else rates

    def cpu_seconds(periods: int) -> float:
        start = time.process_time()
        jax.block_until_ready(run(job.scenario, periods))
        return time.process_time() - start

    print(jax.__version__, cpu_seconds(FIRST_PERIODS), flush=True)
    for _ in sys.stdin:
        print(cpu_seconds(job.periods) / (job.seeds * job.periods), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
