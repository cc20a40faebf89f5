"""Whether the CUDA graph is safe and worth it on this machine. Only a child process can try it, as it may abort."""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base import backend
from jaxsched.results.health import unsettled_allowed
from jaxsched.runner import host, workers
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.presets import paper

_COMMAND = (sys.executable, "-m", __name__)
_PATIENCE_S = 600
_TIMED_S = 2.0
_MOST_TIMED_SEEDS = 2**15
_SEEDS, _PERIODS = 256, 256
_SAME = 2e-3
"""How far rounding may move the numbers of so short a run."""
_WORTHWHILE = 1.1


class Speed(NamedTuple):
    periods_per_s: float
    seeds: int


def time_the_paper() -> Speed:
    """The paper's scenario on full chunks, for a run long enough to time."""
    team = workers.Team.gather(paper().channel.users)
    seeds, periods = min(team.most_lanes, _MOST_TIMED_SEEDS) * team.parallel, 32
    simulate(paper(), seeds, periods, progress=False)
    took = 0.0
    while took < _TIMED_S / 4:
        periods, start = 4 * periods, time.perf_counter()
        simulate(paper(), seeds, periods, progress=False)
        took = time.perf_counter() - start
    return Speed(seeds * periods / took, seeds)


def numbers() -> list[float]:
    """Values and slopes from programs that each run twice, as a faulty graph fails on its second run."""

    def sum_rate(alpha: Any) -> Any:
        return simulate(paper().set({"battery.alpha": alpha}), _SEEDS, _PERIODS, progress=False).sum_rate_bps.mean()

    return [float(x) for alpha in (0.1, 0.15) for x in jax.jvp(sum_rate, (alpha,), (1.0,))]


def advice(speed: Speed) -> str:
    """Try the graph in a child process, beside this one's numbers and ``speed`` without it."""
    unset = f"Leave {backend.GRAPH_SWITCH} unset"
    if backend.is_on(backend.PLAIN_SWITCH):
        return f"not tried, as {backend.PLAIN_SWITCH} is set"
    # This process holds most of the device's memory, so the child takes only what it needs.
    environment = os.environ | {backend.GRAPH_SWITCH: "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        child = subprocess.run(_COMMAND, env=environment, capture_output=True, text=True, timeout=_PATIENCE_S)
    except subprocess.TimeoutExpired:
        return f"{unset}: with it, a run had not ended after {_PATIENCE_S} s."
    if child.returncode:
        last_words = "".join(child.stderr.strip().splitlines()[-1:])[:200]
        return f"{unset}: with it, the process ended with code {child.returncode}. {last_words}".strip()
    found = json.loads(child.stdout.splitlines()[-1])
    if found["refused"]:
        return f"{unset}: XLA refuses it here."
    if not (error := np.max(np.abs(np.divide(found["numbers"], numbers()) - 1))) <= _SAME:
        return f"{unset}: with it, the numbers differ by {error:.2g} of their size."
    gain = found["periods_per_s"] / speed.periods_per_s
    verdict = f"Set {backend.GRAPH_SWITCH}=1" if gain >= _WORTHWHILE else unset
    return f"{verdict}: it gives the same numbers, at {gain:.2g} times the speed."


if __name__ == "__main__":
    with unsettled_allowed():
        report = {"numbers": numbers(), "periods_per_s": time_the_paper().periods_per_s}
    print(json.dumps(report | {"refused": host.advance.latest_layout != backend.layout_of(workers.devices()[0])}))
