"""Whether a change of the code has left the results as they were, over varied scenarios and every route.

``python -m benchmarks.unchanged FILE [NAME ...]`` records the numbers that FILE lacks, and compares the others.
Run it before the change, and again after it.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js

SEEDS, PERIODS, WARMUP = 16, 200, 40
ROUNDING = 1e-4


class Oldest(js.Scheduler):
    differentiable = True

    def step(self, state: None, cell: js.Cell) -> tuple[js.Allocation, None]:
        return cell.allocate(1 + 50 * cell.wait_s), state


class Squared(js.MaxMin):
    def allocate(self, weights: jax.Array, cell: js.Cell) -> js.Allocation:
        return cell.allocate(weights * abs(weights))


CELL = js.scenarios.paper().set(
    {
        "channel": {"data_path_loss_db": [112, 117, 122], "voice_path_loss_db": [101, 112], "fading": "Rayleigh"},
        "harvest.probability": 0.5,
        "battery.capacity_j": 1e-4,
    }
)
NIGHTS = {"power.day_s": 0.1, "power.off_from_s": 0.08, "power.off_until_s": 0.01}
FILES, STREAM = js.Files(rate_per_s=20, size_bits=4e3, limit_bits=2e4), js.SteadyRate([2e5, 5e4, 2e4])
SCENARIOS: dict[str, dict[str, Any]] = {
    "jakes": {"channel.fading": js.Jakes()},
    "grid": {"harvest": js.Grid(), "scheduler": js.AlphaFair(0.02, pooled=True), "backhaul.capacity_bps": 6e5},
    "adaptive": {"scheduler.adaptive": True, "harvest": js.Markov(0.3, 0.2), "voice.remedy": "raise_alpha"},
    "nights": NIGHTS | {"policy": "ConstantPower", "scheduler": "ProportionalFair", "voice.remedy": "lower_sinr"},
    "streams": {"traffic": STREAM, "scheduler": "MaxWeight", "battery.floor": 0.1, "battery.charge_efficiency": 0.9},
    "controller": NIGHTS | {"battery.reconnect": 0.7, "power.sleep_w": 1e-3, "power.other_w": 1e-3},
    "user cap": {"scheduler": js.ProportionalFair("user"), "policy": "Lyapunov"},
    "sum cap": {"scheduler": js.MaxRate("sum"), "backhaul.capacity_bps": 6e5, "battery.alpha": [0.2, 0.5]},
    "paper's solver": {"scheduler.solver": "paper", "traffic": STREAM},
    "price": {"policy": "EnergyPrice", "channel.shadowing_db": 4},
    "price, adaptive": {"policy": "EnergyPrice", "scheduler": js.AlphaFair(adaptive=True), "traffic": FILES} | NIGHTS,
    "price, turns": {"policy": "EnergyPrice", "scheduler": "RoundRobin", "traffic": FILES},
    "price, delay": {"policy": "Lyapunov", "scheduler": "MLWDF", "traffic": FILES, "voice.load_erlangs": 1},
    "price, plug-in": {"policy": "EnergyPrice", "scheduler": Oldest(), "traffic": STREAM},
    "subclass": {"policy": "Lyapunov", "scheduler": Squared(adaptive=True)},
    "ring": {"channel.placement": "Ring", "scheduler": "MaxRate", "traffic": FILES, "voice.load_erlangs": 1},
}


def run(name: str, **options: Any) -> Any:
    result = js.simulate(CELL.set(SCENARIOS[name]), SEEDS, PERIODS, warmup=WARMUP, **options)
    return result.metrics, result.trace


def slopes(name: str, numbers: int = 2, **options: Any) -> Any:
    cell = CELL.set(SCENARIOS[name])
    paths = ["battery.alpha", "radio.orthogonality", "battery.capacity_j", "power.pilot_w", "radio.noise_w"][:numbers]

    def loss(shifts: jax.Array) -> Any:
        moved = cell.set({path: cell.get(path) * jnp.exp(x) for path, x in zip(paths, shifts, strict=True)})
        result = js.simulate(moved, SEEDS, PERIODS, **options)
        return result.min_rate_bps.mean() / 1e5 - result.voice_outage.mean()

    return jax.value_and_grad(loss)(jnp.zeros(numbers))


def episode(name: str) -> Any:
    env, key = js.Env(CELL.set(SCENARIOS[name]), "both"), jax.random.key(0)

    def step(state: Any, _: None) -> Any:
        observation, state, reward, *_, info = env.step(key, state, env.own_action(state))
        return state, (observation, reward, info["drawn_j"])

    return jax.lax.scan(step, env.reset(key)[1], length=40)[1]


def grid() -> Any:
    axes: dict[str, Any] = {
        "channel.data_path_loss_db": [[110, 120], [112, 117, 122]],
        "battery.alpha": [0.1, 0.2, 0.5],
    }
    return js.sweep(CELL, axes, 5, PERIODS).metrics


def checked() -> Any:
    paths = ["battery.alpha", "channel.data_path_loss_db"]
    found = js.check_gradient(CELL.set({"battery.alpha": 0.97}), paths, "sum_rate_bps", SEEDS, PERIODS)
    return found.gradient, found.finite_difference


def sized() -> Any:
    cell = js.scenarios.village().set({"battery.reconnect": 0.4, "power.off_from_s": "1 h", "power.off_until_s": "4 h"})
    return js.size(cell, seeds=2, periods=400).summary() | {"worst_year": 0}


CASES: dict[str, Callable[[], Any]] = {
    **{name: functools.partial(run, name) for name in SCENARIOS},
    "traces": lambda: run("controller", record=["gain", "codes", "power_w", "voice_power_w", "up"], stride=50),
    "relaxed": lambda: run("nights", relaxed=True),
    **{f"slopes, {name}": functools.partial(slopes, name) for name in ("adaptive", "nights", "streams")},
    "slopes, relaxed": lambda: slopes("grid", relaxed=True),
    "slopes, reverse": lambda: slopes("jakes", numbers=5),
    "slopes, differences": lambda: slopes("price", gradient="differences"),
    "env": lambda: episode("nights"),
    "bound": lambda: vars(js.optimum(CELL.set({"harvest.probability": 0.7} | NIGHTS), 8, 256)) | {"gap": 0},
    "sweep": grid,
    "check_gradient": checked,
    "size": sized,
}


def main(file: Path, names: list[str]) -> bool:
    """Whether all that was compared is equal to rounding."""
    stored, same = json.loads(file.read_text()) if file.exists() else {}, True
    for name in names or CASES:
        found = {jax.tree_util.keystr(at): np.asarray(x, float) for at, x in jax.tree.leaves_with_path(CASES[name]())}
        if name not in stored:
            stored[name] = {at: x.tolist() for at, x in found.items()}
            file.write_text(json.dumps(stored))
            continue
        before = {at: np.nan_to_num(x, nan=-1) for at, x in stored[name].items()}
        changes = {
            at: np.abs(np.nan_to_num(found[at], nan=-1) - x).max(initial=0) / np.abs(x).max(initial=1e-9)
            for at, x in before.items()
        }
        worst = max(changes, key=changes.__getitem__)
        same &= changes[worst] <= ROUNDING
        print(f"{name}: " + (f"{worst} changed by {changes[worst]:.1e}" if changes[worst] else "identical"), flush=True)
    return same


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(not main(Path(sys.argv[1]), sys.argv[2:]))
