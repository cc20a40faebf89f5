"""The same cells on each supported JAX, and the wait for a first call against an earlier commit.

Each contestant is a process with empty caches. They take turns, and each keeps its best CPU time.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
OLDEST_JAX = "0.7.2"
BASELINE = "87e1158"
"""The commit of release 0.3."""
_FIRST_CALLS = 3
_ROUNDS = 7
_TABLES = ("a table of 12 rows", "a table of 100 rows")


class Setup(NamedTuple):
    python: str | Path
    source: Path = ROOT
    """The folder that holds the package."""


class Timing(NamedTuple):
    jax: str
    first_call_s: float
    period_s: float


@contextlib.contextmanager
def _contestant(setup: Setup, job: str) -> Iterator[subprocess.Popen[str]]:
    environment = os.environ | {"PYTHONPATH": str(setup.source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [str(setup.python), "-P", str(ROOT / "benchmarks" / "contestant.py"), job]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as process:
        yield process


def _answer(process: subprocess.Popen[str], *, ask: bool) -> list[str]:
    assert process.stdin is not None and process.stdout is not None
    if ask:
        print(file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise RuntimeError("A contestant has failed: see its messages above.")
    return line.split()


def race(setups: Mapping[str, Setup], job: str, first_calls: int) -> dict[str, Timing]:
    """Each setup's best of ``first_calls`` first calls, and its best time for a period."""
    firsts: dict[str, list[float]] = {name: [] for name in setups}
    periods: dict[str, list[float]] = {name: [] for name in setups}
    jax_versions = {}
    processes = {}
    with contextlib.ExitStack() as running:
        for _ in range(first_calls):
            running.close()  # only the processes of the last turn go on to the long runs
            for name, setup in setups.items():
                processes[name] = running.enter_context(_contestant(setup, job))
                jax_versions[name], seconds = _answer(processes[name], ask=False)
                firsts[name].append(float(seconds))
        for _ in range(_ROUNDS):
            for name, process in processes.items():
                periods[name].append(float(_answer(process, ask=True)[0]))
    return {name: Timing(jax_versions[name], min(firsts[name]), min(periods[name])) for name in setups}


def _environment(folder: Path, python: str, *packages: str) -> Setup:
    uv = [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "venv", "--python", python, str(folder)], check=True)
    install = [*uv, "pip", "install", "--compile-bytecode", "--python", str(folder)]
    subprocess.run([*install, str(ROOT), *packages], check=True)
    return Setup(folder / "bin" / "python")


def versions() -> None:
    """It installs the oldest JAX, and the newest on the newest Python of this machine."""
    newest_python = subprocess.check_output(ROOT / ".ci" / "newest-python", text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        setups = {
            "the oldest": _environment(Path(folder, "oldest"), sys.executable, f"jax=={OLDEST_JAX}"),
            "this one": Setup(sys.executable),
            "the newest": _environment(Path(folder, "newest"), newest_python),
        }
        for job in ("the paper's cell", "rural_macro", "busy LTE"):
            timings = race(setups, job, first_calls=1)
            fastest_s = min(timing.period_s for timing in timings.values())
            print(job)
            for name, timing in timings.items():
                print(
                    f"  {name}, JAX {timing.jax}: {fastest_s / timing.period_s:.2f} of the fastest, "
                    f"{1e6 * timing.period_s:.3g} µs a period, first call {timing.first_call_s:.1f} s",
                    flush=True,
                )


def waiting() -> None:
    """It needs the history of a git clone."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", BASELINE, "jaxsched"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        setups = {"then": Setup(sys.executable, Path(folder)), "now": Setup(sys.executable)}
        found = {}
        for job in ("busy LTE", "the paper's cell", "the paper's cell under jit", *_TABLES):
            found[job] = race(setups, job, _FIRST_CALLS)
            then, now = found[job].values()
            print(
                f"{job}: first call {now.first_call_s:.1f} s, which is {now.first_call_s / then.first_call_s:.2f} of "
                f"that at {BASELINE}; a period takes {now.period_s / then.period_s:.2f} of its time there",
                flush=True,
            )
    for name in setups:
        short, long = (found[job][name].first_call_s for job in _TABLES)
        print(f"100 rows over 12, {name}: {long / short:.2f}")
