"""What a gradient costs, how right it is, and tuning against a grid."""

import functools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsched as js
from benchmarks.timing import in_fresh_process, race, seconds

PAPER = js.scenarios.paper()
RAYLEIGH = PAPER.set({"channel.fading": js.Rayleigh()})
THREE = ["battery.alpha", "scheduler.step_size", "battery.capacity_j"]
TWENTY = [
    *THREE,
    *("harvest.probability", "harvest.packet_j", "backhaul.capacity_bps", "power.max_traffic_w", "power.pilot_w"),
    *("power.circuit_w", "voice.sinr_target", "radio.orthogonality"),
    *("channel.data_path_loss_db", "channel.voice_path_loss_db"),  # nine numbers
]


def cost() -> None:
    def min_rate(values: dict[str, Any]) -> Any:
        return js.simulate(PAPER.set(values), 1024, 4096).min_rate_bps.mean()

    three, twenty = ({path: PAPER.get(path) for path in paths} for paths in (THREE, TWENTY))
    rivals = {
        "forward run": functools.partial(min_rate, {}),
        "grad, 3 parameters": functools.partial(jax.grad(min_rate), three),
        "grad, 20 parameters": functools.partial(jax.grad(min_rate), twenty),
        "jacfwd, 3 parameters": functools.partial(jax.jacfwd(min_rate), three),
    }
    first = {name: seconds(work) for name, work in rivals.items()}
    for name, took in (times := race(rivals)).items():
        print(f"{name}: {took / times['forward run']:.1f} forward runs (compiling {first[name] - took:.0f} s)")
    run = "js.simulate(paper.set({'battery.alpha': a}), 256, 100_000).min_rate_bps.mean()"
    print(
        f"grad of 256 seeds x 100,000 periods: {in_fresh_process(f'jax.grad(lambda a: {run})(0.3)')[1]:.0f} MB at most"
    )


def accuracy() -> None:
    cases = json.loads((Path(__file__).parents[1] / "tests/data/gradients.json").read_text())
    alpha, step, capacity = THREE
    sun = "harvest.probability"
    for name, case in zip(("energy-limited", "near and far", "backhaul-limited"), cases, strict=True):
        scenario = RAYLEIGH.set(case["settings"])
        checks = {
            n: js.check_gradient(scenario, THREE, seeds=128 if n < 100_000 else 32, periods=n)
            for n in (1000, 10_000, 100_000)
        }
        expected = [case["d_min_rate_bps_per_log"][path] for path in THREE]
        error = np.linalg.norm(checks[10_000].gradient.mean - expected) / np.linalg.norm(expected)
        print(
            f"{name}: {error:.1%} from the reference;", ", ".join(f"{c.error:.1%} at {n:,}" for n, c in checks.items())
        )
    regimes: list[dict[str, Any]] = [
        {},
        {sun: 0.4, step: 0.01},
        {sun: 0.5, alpha: 0.1, step: 0.02, capacity: 2e-4},
        {sun: 0.6, alpha: 0.9, step: 0.03},
        {step: 0.3},
        {sun: 0.7, alpha: 0.5, step: 0.005, capacity: 6e-5},
        {**cases[1]["settings"], "radio.orthogonality": 0.02, capacity: 4.1e-4},
    ]
    for changes in regimes:
        print(f"{changes}: {js.check_gradient(RAYLEIGH.set(changes), THREE, seeds=128, periods=10_000).error:.1%}")


def tuning() -> None:
    bounds = dict(zip(THREE, [(0.05, 1.0), (1e-4, 0.3), (4e-5, 1e-3)], strict=True))
    poor = RAYLEIGH.set(
        {"harvest.probability": 0.6, "battery.initial": 0, **dict(zip(THREE, [0.9, 2e-4, 5e-5], strict=True))}
    )
    found: dict[str, Any] = {}
    axes = {path: np.geomspace(*ends, 10) for path, ends in bounds.items()}
    took = {
        "tune": seconds(lambda: found.update(tune=js.tune(poor, "min_rate", bounds, 32, 6000))),
        "grid": seconds(lambda: found.update(grid=js.sweep(poor, axes, 32, 6000, warmup=3000))),
    }
    tuned, best = found["tune"].after.min_rate_bps.mean(), found["grid"].min_rate_bps.mean(-1).max()
    print(f"tune reaches {tuned / best:.1%} of a 1,000-point grid, in {took['tune']:.0f} s to {took['grid']:.0f} s")
