"""The offline bound f*: the highest minimum rate that any scheduler could reach, knowing all that is to come."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.allocation import exact
from jaxsched.base.checks import whole
from jaxsched.base.numerics import as_floats
from jaxsched.design import dual_bound
from jaxsched.engine import period
from jaxsched.engine.batch import Batch
from jaxsched.engine.plan import make_plan
from jaxsched.engine.rules import Model, rule_for
from jaxsched.engine.seeds import seed_keys
from jaxsched.engine.sources import sources
from jaxsched.model.draws import BLOCK
from jaxsched.model.harvest import Grid
from jaxsched.results.estimate import estimate
from jaxsched.scenario.scenario import Scenario

_USUAL_GAINS = 2**23
_MOST_GAINS = 10**8
_TILE_CELLS = 4096
"""Users × samples that are solved at once, so as to stay in a CPU's cache."""
_ROUGH_SAMPLES = 2**15
_GAP_IN_INTERVALS = 1 / 30
"""Where the sample's own error is larger than `dual_bound.GAP`, the search stops at this share of it."""


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The bound on one sample of channels."""

    min_rate_bps: float
    """f*."""
    radio_rate_bps: float
    """What f* would be with unlimited backhaul."""
    weights: np.ndarray
    """The optimal λ, scaled to sum to 1."""
    gap: float
    """The relative distance to a rate that is known to be reachable on the sample."""
    ci95: float = math.inf
    """The half-width of the 95% interval of ``min_rate_bps``, from the spread between seeds."""


def optimum(scenario: Scenario, seeds: int | None = None, periods: int | None = None, *, seed: Any = 0) -> Optimum:
    """The best minimum rate of a grid-powered scenario, whatever its scheduler.

    The channels are those that `simulate` draws for the same ``seeds``, ``periods`` and ``seed``. Whichever
    of the first two is left out is chosen to make a large sample, or the whole of a `GainSeries`.
    """
    make_plan(scenario, 1, 1)
    if not isinstance(scenario.harvest, Grid):
        raise ValueError(
            f"harvest = {type(scenario.harvest).__name__} has no offline bound here: use "
            "scenario.set({'harvest': Grid()}), which bounds every harvest."
        )
    seeds, periods = _sample_size(scenario, seeds, periods)
    make_plan(scenario, seeds, periods)
    snr = np.asarray(_sample_snr(as_floats(scenario), seed_keys(seed, seeds), periods))
    bound, by_seed = _solve(snr)
    if bound.gap > max(10 * dual_bound.GAP, _relative_interval(by_seed)):
        warnings.warn(f"The bound is valid but may be up to {bound.gap:.1%} above the optimum.", stacklevel=2)
    radio = estimate(by_seed * scenario.radio.bandwidth_hz)
    spread = 0.0 if hasattr(scenario.channel.fading, "gain") else float(radio.ci95)
    best = min(float(radio.mean), scenario.share_bps)
    return Optimum(
        min_rate_bps=best,
        radio_rate_bps=float(radio.mean),
        weights=bound.prices[:-1],
        gap=bound.gap,
        ci95=best - min(float(radio.mean) - spread, best),
    )


def _sample_size(scenario: Scenario, seeds: int | None, periods: int | None) -> tuple[int, int]:
    users, fading = scenario.channel.users, scenario.channel.fading
    recorded = len(fading.gain) if hasattr(fading, "gain") else None
    if seeds is None:
        length = BLOCK if periods is None else max(whole("periods", periods, 1, _MOST_GAINS // users), BLOCK)
        seeds = 1 if recorded else max(_USUAL_GAINS // (users * length), 1)
    seeds = whole("seeds", seeds, 1, 2**21 // users)
    if periods is None:
        periods = recorded or int(min(max(_USUAL_GAINS // (users * seeds), BLOCK), fading.duration(scenario.period_s)))
    return seeds, whole("periods", periods, 1, _MOST_GAINS // (users * seeds))


@functools.partial(jax.jit, static_argnums=2)
def _sample_snr(scenario: Scenario, keys: Array, periods: int) -> Array:
    """``[user, period, seed]``: the data users' SNRs once voice is served."""
    rule, channel, seeds = rule_for(scenario, Model.EXACT), scenario.channel, keys.shape[1]
    fading = sources(Batch(scenario, keys[:, None]), Model.EXACT)["fading"]
    fixed = fading.prepare()

    def draw_block(state: object, block: Array) -> tuple[object, Array]:
        fade, state = fading.step(fixed, state, block)
        return state, jnp.broadcast_to(fade, (BLOCK, channel.users, seeds))

    _, fade = jax.lax.scan(draw_block, fading.init(), jnp.arange(math.ceil(periods / BLOCK), dtype="int32"))
    fade = fade.reshape(-1, channel.users, seeds)[:periods].swapaxes(0, 1).reshape(channel.users, -1)
    none = jnp.zeros(fade.shape[1])
    draw = period.make_draw(scenario, channel.mean_snr_per_w(scenario.radio.noise_w) * fade, none)
    budget = period.power_budget(scenario, none, rule.gates)
    snr = period.data_cell(scenario, budget, period.admit_voice(scenario, budget, draw, rule.gates), draw, rule).snr
    return snr.reshape(-1, periods, seeds)


def _tiles(samples: np.ndarray) -> Array:
    """``[user, sample]`` as ``[tile, user, lane]``, padded with periods in which nobody can be served."""
    lanes = min(max(_TILE_CELLS // len(samples) // 16 * 16, 64), samples.shape[1])
    padded = np.pad(samples, [(0, 0), (0, -samples.shape[1] % lanes)])
    return jnp.asarray(padded.reshape(len(samples), -1, lanes).swapaxes(0, 1))


@jax.jit
def _answers(weights: Array, tiles: Array, count: Array) -> tuple[Array, Array]:
    """For the first ``count`` tiles: each one's sum of rates, ``[tile, user]``, and each sample's worth."""

    def solve(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        rate = exact.solve(jnp.broadcast_to(weights[:, None], tiles.shape[1:]), tiles[i]).rate
        return found[0].at[i].set(rate.sum(1)), found[1].at[i].set((weights[:, None] * rate).sum(0))

    return jax.lax.fori_loop(0, count, solve, (jnp.zeros(tiles.shape[:2]), jnp.zeros(tiles.shape[::2])))


def _relative_interval(by_seed: np.ndarray) -> float:
    mean, ci95 = estimate(by_seed)
    return float(ci95 / mean) if np.isfinite(ci95) and mean > 0 else 0.0


def _solve(snr: np.ndarray) -> tuple[dual_bound.Bound, np.ndarray]:
    """The bound on ``[user, period, seed]``, and each seed's part in it, whose mean is the bound in bit/s/Hz."""
    users, periods, seeds = snr.shape
    alone = np.log1p(snr).mean((1, 2), dtype=float) / math.log(2)
    unit = 1 / np.sum(1 / np.maximum(alone, 1e-300))  # what all would get by taking turns
    if unit < 1e-15:  # a user who can never be served
        return dual_bound.Bound(np.eye(users + 1)[alone.argmin()], 0.0, 0.0), np.zeros(seeds)
    tiles = _tiles(snr.reshape(users, -1))

    def oracle(prices: np.ndarray, count: int = len(tiles)) -> np.ndarray:
        sums = np.asarray(_answers(as_floats(prices[:-1]), tiles, count)[0]).sum(0, dtype=float)
        return np.r_[sums / min(count * tiles.shape[2], periods * seeds) / unit, 0]

    def by_seed(prices: np.ndarray) -> np.ndarray:
        worth = np.asarray(_answers(as_floats(prices[:-1]), tiles, len(tiles))[1])
        return worth.ravel()[: periods * seeds].reshape(periods, seeds).mean(0, dtype=float)

    bound = dual_bound.minimise(
        oracle,
        functools.partial(oracle, count=min(-(-_ROUGH_SAMPLES // tiles.shape[2]), len(tiles))),
        start=np.r_[unit / alone, 0],
        tolerance=lambda prices: max(dual_bound.GAP, _GAP_IN_INTERVALS * _relative_interval(by_seed(prices))),
    )
    return bound, by_seed(bound.prices)
