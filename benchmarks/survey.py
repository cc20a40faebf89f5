"""The gradient's error over random regimes, against secants of the exact model."""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js

PATHS = ("battery.alpha", "scheduler.step_size", "battery.capacity_j", "harvest.probability")
GROUPS = (slice(0, 3), slice(3, 4))
"""The design's three slopes are judged together, in norm, and the sun's alone."""
SECANTS = (0.04, 0.1)
SEEDS, PERIODS = 512, 6000
FLAT_SHARE, FLAT_DOWNTIME = 0.02, 0.005
"""Groups with a smaller norm are left out: as a share of their metric, and as a downtime."""


class Verdict(NamedTuple):
    error: float
    warned: bool
    noisy_error: float
    """With autodiff's own sampling noise counted as error."""


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_regime(rng: np.random.Generator) -> js.Scenario:
    nearest_db = rng.uniform(101, 116)
    return js.scenarios.paper().set(
        {
            "battery.alpha": _log_uniform(rng, 0.07, 0.9),
            "scheduler.step_size": _log_uniform(rng, 1e-3, 0.3),
            "battery.capacity_j": _log_uniform(rng, 1e-4, 2e-3),
            "harvest.probability": rng.uniform(0.45, 0.9),
            "backhaul.capacity_bps": _log_uniform(rng, 5e5, 2e7),
            "radio.orthogonality": _log_uniform(rng, 0.03, 0.55),
            "channel.data_path_loss_db": np.linspace(nearest_db, nearest_db + rng.uniform(2, 16), 6),
            "channel.fading": js.Rayleigh(),
        }
    )


def _with_files(cell: js.Scenario, rng: np.random.Generator) -> js.Scenario:
    """At 30 to 80% of the rate that the weakest user has with full buffers."""
    load_bps = rng.uniform(0.3, 0.8) * js.simulate(cell, 32, PERIODS).min_rate_bps.mean()
    return cell.set({"traffic": js.Files(rate_per_s=max(load_bps, 1e3) / 4e3, size_bits=4e3)})


class Family(NamedTuple):
    regimes: int
    seeds: int
    change: Callable[[js.Scenario, np.random.Generator], js.Scenario]


FAMILIES = {
    "paper": Family(24, 256, lambda cell, rng: cell),
    "EnergyPrice": Family(12, 256, lambda cell, rng: cell.set({"policy": js.EnergyPrice()})),
    "Files": Family(12, 128, _with_files),
    "Ofdma": Family(12, 128, lambda cell, rng: cell.set({"radio": js.Ofdma(blocks=25)})),
}


def outcomes(scenario: js.Scenario, shifts: Any, seeds: int = SEEDS) -> Any:
    """``[metric, seed]``, with each ln(path) shifted: the minimum rate or with queues the delay, and the downtime."""
    moved = scenario.set({path: scenario.get(path) * jnp.exp(x) for path, x in zip(PATHS, shifts, strict=True)})
    result = js.simulate(moved, seeds, PERIODS)
    return jnp.stack([result.delay_s.mean(-1) if scenario.has_queues else result.min_rate_bps, result.downtime])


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
    miss = slope - np.clip(slope, band.min(0), band.max(0))
    noises = np.hypot([ci95, np.zeros_like(ci95)], band_ci95)
    errors = np.zeros(2)
    for metric, flat in enumerate((FLAT_SHARE * float(values[0].mean()), FLAT_DOWNTIME)):
        for group in GROUPS:
            if (size := np.linalg.norm(band.mean(0)[metric, group])) > flat:
                beyond = np.linalg.norm(miss[metric, group]) - np.linalg.norm(noises[:, metric, group], axis=-1)
                errors = np.maximum(errors, beyond / size)
    return Verdict(errors[0], any(issubclass(x.category, js.GradientWarning) for x in seen), errors[1])


def verdicts_for(family: Family, seed: int) -> list[Verdict]:
    """One for each of the family's regimes, which are drawn from ``seed``."""
    rng = np.random.default_rng(seed)
    verdicts = []
    for _ in range(family.regimes):
        scenario = family.change(draw_regime(rng), rng)
        band = js.estimate(secants(scenario, family.seeds), axis=2)
        verdict = judge(scenario, band.mean, band.ci95[0], family.seeds)
        verdicts.append(verdict)
        settings = ", ".join(f"{path.partition('.')[2]} {scenario.get(path):.3g}" for path in PATHS)
        print(f"  {settings}: {verdict.error:.1%}{', warned' if verdict.warned else ''}", flush=True)
    return verdicts


def survey() -> None:
    """Set ``SURVEY_SEED`` for other regimes, and ``SURVEY_FAMILIES`` to some of `FAMILIES` with commas between."""
    seed = int(os.environ.get("SURVEY_SEED", 1))
    warnings.filterwarnings("ignore", "The queue|Data user")
    for name in os.environ.get("SURVEY_FAMILIES", ",".join(FAMILIES)).split(","):
        family = FAMILIES[name]
        verdicts = verdicts_for(family, seed)
        errors, warned, noisy_errors = map(np.array, zip(*verdicts, strict=True))
        print(
            f"{name}, {family.regimes} regimes from seed {seed}: median {np.median(errors):.1%}, worst "
            f"{errors.max():.1%}, worst without a warning {errors[~warned].max(initial=0):.1%} "
            f"({noisy_errors[~warned].max(initial=0):.1%} with its own noise), {warned.mean():.0%} warned"
        )
