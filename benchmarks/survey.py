"""The gradient's error over random regimes, against secants of the exact model."""

import os
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js

PATHS = ("battery.alpha", "scheduler.step_size", "battery.capacity_j", "harvest.probability")
GROUPS = (slice(0, 3), slice(3, 4))
"""The design's three slopes are judged together, in norm, and the sun's alone."""
SECANTS = (0.04, 0.1)
SEEDS, PERIODS, REGIMES = 512, 6000, 24
FLAT_RATE, FLAT_DOWNTIME = 0.02, 0.005
"""Groups with a smaller norm are left out: as a share of the minimum rate, and as a downtime."""


class Verdict(NamedTuple):
    error: float
    warned: bool


def draw_regime(rng: np.random.Generator) -> js.Scenario:
    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    nearest_db = rng.uniform(101, 116)
    return js.scenarios.paper().set(
        {
            "battery.alpha": log_uniform(0.07, 0.9),
            "scheduler.step_size": log_uniform(1e-3, 0.3),
            "battery.capacity_j": log_uniform(1e-4, 2e-3),
            "harvest.probability": rng.uniform(0.45, 0.9),
            "backhaul.capacity_bps": log_uniform(5e5, 2e7),
            "radio.orthogonality": log_uniform(0.03, 0.55),
            "channel.data_path_loss_db": np.linspace(nearest_db, nearest_db + rng.uniform(2, 16), 6),
            "channel.fading": js.Rayleigh(),
        }
    )


def outcomes(scenario: js.Scenario, shifts: Any, seeds: int = SEEDS) -> Any:
    """``[metric, seed]``: the minimum rate and the downtime, with each ln(path) shifted."""
    moved = scenario.set({path: scenario.get(path) * jnp.exp(x) for path, x in zip(PATHS, shifts, strict=True)})
    result = js.simulate(moved, seeds, PERIODS)
    return jnp.stack([result.min_rate_bps, result.downtime])


def secants(scenario: js.Scenario, seeds: int = SEEDS) -> np.ndarray:
    """``[secant, metric, seed, path]``."""
    shifts = np.multiply.outer(np.outer(SECANTS, [1, -1]), np.eye(len(PATHS))).reshape(-1, len(PATHS))
    found = np.asarray(jax.vmap(lambda x: outcomes(scenario, x, seeds))(jnp.asarray(shifts)), float)
    up, down = found.reshape(len(SECANTS), 2, len(PATHS), 2, seeds).transpose(1, 0, 3, 4, 2)
    return (up - down) / (2 * np.reshape(SECANTS, (-1, 1, 1, 1)))


def judge(scenario: js.Scenario, band: np.ndarray, band_ci95: Any = 0.0, seeds: int = SEEDS) -> Verdict:
    """The worst group's distance from the ``band``, ``[secant, metric, path]``, beyond sampling noise."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", js.GradientWarning)
        by_seed, values = jax.jacfwd(lambda x: (outcomes(scenario, x, seeds),) * 2, has_aux=True)(jnp.zeros(len(PATHS)))
    slope, ci95 = js.estimate(by_seed, axis=1)
    miss, noise = slope - np.clip(slope, band.min(0), band.max(0)), np.hypot(ci95, band_ci95)
    errors = [0.0]
    for metric, flat in enumerate((FLAT_RATE * float(values[0].mean()), FLAT_DOWNTIME)):
        for group in GROUPS:
            if (size := np.linalg.norm(band.mean(0)[metric, group])) > flat:
                errors.append(float(np.linalg.norm(miss[metric, group]) - np.linalg.norm(noise[metric, group])) / size)
    return Verdict(max(errors), any(issubclass(x.category, js.GradientWarning) for x in seen))


def survey() -> None:
    """Set ``SURVEY_SEED`` for other regimes."""
    seed = int(os.environ.get("SURVEY_SEED", 1))
    rng, verdicts = np.random.default_rng(seed), []
    for _ in range(REGIMES):
        scenario = draw_regime(rng)
        band = js.estimate(secants(scenario), axis=2)
        verdicts.append(verdict := judge(scenario, band.mean, band.ci95[0]))
        settings = ", ".join(f"{path.partition('.')[2]} {scenario.get(path):.3g}" for path in PATHS)
        print(f"  {settings}: {verdict.error:.1%}{', warned' * verdict.warned}", flush=True)
    errors, warned = map(np.array, zip(*verdicts, strict=True))
    print(
        f"{REGIMES} regimes from seed {seed}: median {np.median(errors):.1%}, worst {errors.max():.1%}, "
        f"worst without a warning {errors[~warned].max(initial=0):.1%}, {warned.mean():.0%} warned"
    )
