"""Timing on a noisy machine: rivals take turns, and each keeps its best time."""

import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(rivals: Mapping[Any, Callable[[], Any]], rounds: int = 3) -> dict[Any, float]:
    """Each rival's best time. The first round also compiles, so it never wins."""
    times = [{name: seconds(work) for name, work in rivals.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in times) for name in rivals}


def in_fresh_process(code: str) -> tuple[float, float, float]:
    """The seconds that ``code`` takes after the imports, the peak memory in MB, and any ``answer`` that it sets."""
    script = f"""
import resource, sys, time, warnings
import jax, numpy as np, jaxsched as js
warnings.simplefilter("ignore")
paper = js.scenarios.paper()
answer, start = 0, time.perf_counter()
{code}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak / 1e6, answer)
"""
    # The shell forks, so that the child's peak does not start from this process's.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, script]
    took, peak, answer = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(took), float(peak), float(answer)
