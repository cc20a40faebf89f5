"""`simulate` beside compiled C, NumPy and CVXPY, and the cost of each scheduler."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxsched as js
from benchmarks import reference
from benchmarks.timing import race, seconds

PAPER = js.scenarios.paper()
SEEDS, PERIODS = 2048, 8192


def _compile(source: str, program: Path) -> Path:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-Wno-psabi"]
    subprocess.run(["cc", *flags, "-x", "c", "-", "-o", program, "-lm"], input=source, text=True, check=True)
    return program


def _baselines(folder: Path) -> dict[str, Path]:
    """`limit.c` is written for vectors of 16 floats. Where they hold 8, GCC only vectorises a copy that says so."""
    yardstick, limit = (Path(__file__).with_name(name).read_text() for name in ("yardstick.c", "limit.c"))
    sources = {"yardstick.c": yardstick, "limit.c": limit, "limit.c, 8 lanes": limit.replace("LANES = 16", "LANES = 8")}
    return {name: _compile(source, folder / str(i)) for i, (name, source) in enumerate(sources.items())}


def speed() -> None:
    first = seconds(lambda: js.simulate(PAPER, SEEDS, 32))
    print(f"first call (tracing and compiling): {first:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        programs = _baselines(Path(folder))
        for seeds, periods in ((SEEDS, PERIODS), (32, 50_000), (1, 100_000)):
            rivals: dict[str, Any] = {"simulate": functools.partial(js.simulate, PAPER, seeds, periods)}
            for name, program in programs.items():
                if seeds % 16 == 0 or name == "yardstick.c":
                    rivals[name] = functools.partial(subprocess.check_output, [program, str(seeds), str(periods)])
            took = race(rivals, rounds=5)
            print(f"{seeds} seeds:")
            for name, time_s in took.items():
                print(
                    f"  {name}: {seeds * periods / time_s / 1e6:.3g} M periods/s, ratio {time_s / took['simulate']:.2f}"
                )
            if seeds == SEEDS:
                _plain_loops(seeds * periods / took["simulate"])


def _plain_loops(ours: float) -> None:
    def loop(solver: reference.Solver, periods: int) -> None:
        rng, state = np.random.default_rng(0), (410e-6, np.ones(6), np.zeros(6))
        mean = 10 ** (-np.r_[PAPER.channel.data_path_loss_db, PAPER.channel.voice_path_loss_db] / 10)
        for _ in range(periods):
            state = reference.step(PAPER, state, rng.exponential(mean), 30e-6 * (rng.random() < 0.8), solver)[0]

    for name, solver, periods in (("NumPy", reference.rates_by_pairs, 2000), ("CVXPY", reference.cvxpy_solver(6), 200)):
        rate = periods / race({name: functools.partial(loop, solver, periods)}, 2)[name]
        print(f"  per-period {name} loop: {rate:,.0f} periods/s, ratio {ours / rate:,.0f}")


_UNTIL_IT_SIMULATES = """
import contextlib, os
from jaxsched.cli.main import main
from jaxsched.runner import pace
@contextlib.contextmanager
def stop_after_a_segment(_, periods):
    yield
    if periods:
        os._exit(0)
pace.Pace.timing = stop_after_a_segment
main(["run"])
"""


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}

        def python(*args: str) -> Any:
            call = [sys.executable, *args]
            return functools.partial(subprocess.run, call, env=environment, capture_output=True, check=True)

        print(f"a first jaxsched run, to its end: {seconds(python('-m', 'jaxsched', 'run')):.1f} s")
        rivals = {
            "a second, until it has simulated its first periods": python("-c", _UNTIL_IT_SIMULATES),
            "a second, of 32 periods, to its end": python("-m", "jaxsched", "run", "--periods", "32"),
            "importing JAX alone": python("-c", "import jax, os; os._exit(0)"),
        }
        for name, time_s in race(rivals, rounds=5).items():
            print(f"{name}: {time_s:.2f} s")


def schedulers() -> None:
    warnings.filterwarnings("ignore", "The queue")  # the runs hold only a few files
    lengths = {
        "MaxMin": (js.MaxMin(), 8192),
        "ProportionalFair": (js.ProportionalFair(), 8192),
        "ProportionalFair(cap='user')": (js.ProportionalFair("user"), 8192),
        "ProportionalFair(cap='sum')": (js.ProportionalFair("sum"), 8192),
        "MaxMin(solver='paper')": (js.MaxMin(0.03, solver="paper"), 512),
    }
    took = race(
        {
            name: functools.partial(js.simulate, PAPER.set({"scheduler": s}), SEEDS, n)
            for name, (s, n) in lengths.items()
        }
    )
    for name, (_, periods) in lengths.items():
        print(f"{name}: {took[name] / periods / (took['MaxMin'] / 8192):.1f} x MaxMin a period")
    parts: dict[str, dict[str, Any]] = {
        "": {},
        "MaxMin(adaptive=True)": {"scheduler.adaptive": True},
        "Files": {"traffic": js.Files(rate_per_s=2, size_bits=4e4)},
        **{kind: {"policy": kind} for kind in ("EnergyPrice", "Lyapunov", "ConstantPower")},
    }
    took = race({name: functools.partial(js.simulate, PAPER.set(x), SEEDS, 4096) for name, x in parts.items()})
    for name in list(parts)[1:]:
        print(f"{name}: {took[name] / took['']:.1f} x the paper's scenario a period")
    pair = [js.simulate(PAPER.set({"scheduler": js.MaxMin(0.03, solver=s)}), 16, 2000) for s in ("exact", "paper")]
    print(
        f"  the paper's solver: sum rate {pair[1].sum_rate_bps.mean() / pair[0].sum_rate_bps.mean() - 1:+.1%}, "
        f"{pair[1].unconverged.mean() / 2000:.1%} of periods unconverged"
    )
