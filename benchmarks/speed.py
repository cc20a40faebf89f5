"""`simulate` beside compiled C, NumPy and CVXPY, and the cost of each scheduler."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxsched as js
from benchmarks import reference
from benchmarks.timing import race, seconds

PAPER = js.scenarios.paper()
SEEDS, PERIODS = 2048, 8192


def speed() -> None:
    first = seconds(lambda: js.simulate(PAPER, SEEDS, 32))
    print(f"first call (tracing and compiling): {first:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("yardstick.c"), f"{folder}/yardstick"
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp"]
        subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)

        def yardstick(seeds: int, periods: int) -> bytes:
            return subprocess.check_output([program, str(seeds), str(periods)])

        for seeds, periods in ((SEEDS, PERIODS), (32, 50_000), (1, 100_000)):
            rivals: dict[str, Any] = {"jax": js.simulate, "c": lambda _, *size: yardstick(*size)}
            took = race({name: functools.partial(run, PAPER, seeds, periods) for name, run in rivals.items()})
            ours, theirs = (seeds * periods / took[name] / 1e6 for name in rivals)
            print(
                f"{seeds} seeds: simulate {ours:.3g} M periods/s, yardstick.c {theirs:.3g}, ratio {ours / theirs:.2f}"
            )
            if seeds == SEEDS:
                _plain_loops(1e6 * ours)


def _plain_loops(ours: float) -> None:
    def loop(solver: reference.Solver, periods: int) -> None:
        rng, state = np.random.default_rng(0), (410e-6, np.ones(6), np.zeros(6))
        mean = 10 ** (-np.r_[PAPER.channel.data_path_loss_db, PAPER.channel.voice_path_loss_db] / 10)
        for _ in range(periods):
            state = reference.step(PAPER, state, rng.exponential(mean), 30e-6 * (rng.random() < 0.8), solver)[0]

    for name, solver, periods in (("NumPy", reference.rates_by_pairs, 2000), ("CVXPY", reference.cvxpy_solver(6), 200)):
        rate = periods / race({name: functools.partial(loop, solver, periods)}, 2)[name]
        print(f"  per-period {name} loop: {rate:,.0f} periods/s, ratio {ours / rate:,.0f}")


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        for name, flags in (("first, default size", []), ("second, start-up alone", ["--periods", "32"])):
            call = [sys.executable, "-m", "jaxsched", "run", *flags]
            took = seconds(functools.partial(subprocess.run, call, env=environment, capture_output=True, check=True))
            print(f"jaxsched run, {name}: {took:.1f} s")


def schedulers() -> None:
    lengths = {
        "MaxMin": (js.MaxMin(), 8192),
        "ProportionalFair": (js.ProportionalFair(), 8192),
        "ProportionalFair(cap='user')": (js.ProportionalFair("user"), 1024),
        "ProportionalFair(cap='sum')": (js.ProportionalFair("sum"), 1024),
        "MaxMin(solver='paper')": (js.MaxMin(0.03, solver="paper"), 256),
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
