"""The offline bound f*: the highest minimum rate that any scheduler and policy could reach."""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import warn, whole
from jaxsched.base.internals import numpy_promotion
from jaxsched.base.numerics import as_floats
from jaxsched.base.parts import built_in
from jaxsched.base.users import best, total
from jaxsched.design import cutting_planes
from jaxsched.engine.batch import Batch
from jaxsched.engine.seeds import seed_keys
from jaxsched.engine.sources import mean_snr_per_w, sources
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.state import faded
from jaxsched.model.draws import BLOCK
from jaxsched.model.gates import Gates
from jaxsched.model.harvest import Grid
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls
from jaxsched.radio.allocation import BITS_PER_NAT
from jaxsched.radio.base import Links
from jaxsched.results.estimate import estimate
from jaxsched.runner.plan import check_duration, make_plan
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

_USUAL_GAINS = 2**23
_MOST_GAINS = 10**8
_TILE_CELLS = 4096
"""Users × samples that are solved at once, so as to stay in a CPU's cache."""
_ROUGH_SAMPLES = 2**15
_USUAL_DROPS, _DROP_PERIODS, _DROP_GAP = 64, 8192, 2e-3
_NEARBY = (0.8, 1.0, 1.25)
_GAP_IN_INTERVALS = 1 / 30
"""Where the sample's own error is larger than `cutting_planes.GAP`, the search stops at this share of it."""


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The bound on one sample of channels."""

    min_rate_bps: float
    """f*."""
    radio_rate_bps: float
    """What f* would be with unlimited backhaul."""
    weights: np.ndarray
    """The optimal λ, scaled to sum to 1. Over drops, its mean."""
    gap: float
    """The relative distance to a rate that is known to be reachable on the sample."""
    ci95: float = math.inf
    """The half-width of the 95% interval of ``min_rate_bps``, from the spread between seeds."""


class _Sample(NamedTuple):
    """Channels, and the calls that fit in Pmax on them. The last axes count the periods and the seeds."""

    snr_per_w: Any
    calls: Calls

    def links(self, scenario: Scenario) -> Links:
        return scenario.radio.links(self.snr_per_w, self.calls, scenario.power.pilot_w)


@numpy_promotion
def optimum(scenario: Scenario, seeds: int | None = None, periods: int | None = None, *, seed: Any = 0) -> Optimum:
    """The best minimum rate of a scenario, whatever its scheduler and its policy.

    On a harvest the battery is taken to be endless and lossless: the cell is always up, serves every call that
    fits in Pmax, and draws no more than the mean harvest.

    Where seeds may differ for good, as with shadowing or a fading of your own, each is bounded by itself, and
    the answer is their mean. Traffic is left out: every user is taken to want all that it can get.

    The channels are those that `simulate` draws for the same ``seeds``, ``periods`` and ``seed``. Whichever
    of the first two is left out is chosen to make a large sample, or the whole of a `GainSeries`.
    """
    spec = make_plan(scenario, 1, 1).spec
    seeds, periods = _sample_size(scenario, seeds, periods)
    check_duration(scenario.set({"harvest": Grid(), "traffic": "FullBuffer"}), periods)
    batch = Batch.of([scenario], seed_keys(seed, seeds))
    sample, calls_w = jax.device_get(_draw_sample(batch, periods, spec))
    spare_w, bandwidth_hz = _spare_w(scenario, batch, calls_w), scenario.radio.bandwidth_hz * scenario.power.share_on
    if _by_drop(scenario):
        samples = (jax.tree.map(operator.itemgetter((..., [i])), sample) for i in range(seeds))
        drops = [_solve(batch.scenario, its, spare_w[[i]], _DROP_GAP) for i, its in enumerate(samples)]
        bounds, radio_bps = [x[0] for x in drops], bandwidth_hz * np.concatenate([x[1] for x in drops])
        highest, ci95 = estimate(np.minimum(radio_bps, scenario.share_bps))
    else:
        bound, by_seed = _solve(batch.scenario, sample, spare_w, cutting_planes.GAP)
        bounds, radio_bps = [bound], bandwidth_hz * by_seed
        radio = estimate(radio_bps)
        highest = min(radio.mean, scenario.share_bps)
        ci95 = (
            0
            if seeds == 1 and hasattr(scenario.channel.fading, "gain")
            else highest - min(radio.mean - radio.ci95, highest)
        )
    if (gap := float(np.mean([x.gap for x in bounds]))) > max(2 * _DROP_GAP, _relative_interval(radio_bps)):
        warn(f"The bound is valid but may be up to {gap:.1%} above the optimum.")
    return Optimum(
        min_rate_bps=float(highest),
        radio_rate_bps=float(radio_bps.mean()),
        weights=np.mean([x.prices[:-1] for x in bounds], axis=0),
        gap=gap,
        ci95=float(ci95),
    )


def _by_drop(scenario: Scenario) -> bool:
    return scenario.channel.has_drops or not built_in(type(scenario.channel.fading))


def _sample_size(scenario: Scenario, seeds: int | None, periods: int | None) -> tuple[int, int]:
    users, fading = scenario.channel.users, scenario.channel.fading
    recorded = len(fading.gain) if hasattr(fading, "gain") else None
    if _by_drop(scenario):
        seeds = _USUAL_DROPS if seeds is None else whole("seeds", seeds, 1, 2**21 // users)
        longest = min(_DROP_PERIODS, _MOST_GAINS // (users * seeds), fading.duration(scenario.period_s))
        periods = int(longest) if periods is None else periods
    if seeds is None:
        length = BLOCK if periods is None else max(whole("periods", periods, 1, _MOST_GAINS // users), BLOCK)
        seeds = 1 if recorded else max(_USUAL_GAINS // (users * length), 1)
    seeds = whole("seeds", seeds, 1, 2**21 // users)
    if periods is None:
        periods = recorded or int(min(max(_USUAL_GAINS // (users * seeds), BLOCK), fading.duration(scenario.period_s)))
    return seeds, whole("periods", periods, 1, _MOST_GAINS // (users * seeds))


def _draw(batch: Batch, stream: str, periods: int) -> Array:
    """``[period, ..., seed]``."""
    source = sources(batch)[stream]
    fixed = source.prepare()

    def draw_block(state: object, block: Array) -> tuple[object, Array]:
        values, state = source.step(fixed, state, block)
        return state, jnp.broadcast_to(values, (*values.shape[:-1], batch.seeds))

    _, blocks = jax.lax.scan(draw_block, source.init(), jnp.arange(math.ceil(periods / BLOCK), dtype="int32"))
    return jax.lax.collapse(blocks, 0, 2)[:periods]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draw_sample(batch: Batch, periods: int, spec: ProgramSpec) -> tuple[_Sample, Array]:
    """A sample, and the traffic power of its calls. With ``spec`` as an argument, an edited plug-in is traced again."""
    scenario, users, power = batch.scenario, batch.scenario.channel.data_users, batch.scenario.power

    def as_lanes(by_period: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(by_period, 0, -2), by_period.ndim - 2)

    snr_per_w = as_lanes(faded(scenario, mean_snr_per_w(batch), _draw(batch, "fading", periods)))
    most_w = jnp.full(snr_per_w.shape[-1], power.max_traffic_w)
    budget = Budget(up=jnp.ones_like(most_w), traffic_w=most_w, ceiling_w=most_w)
    talking = as_lanes(_draw(batch, "calls", periods)) if scenario.has_calls else 1.0
    calls = scenario.radio.admit(
        scenario.voice, budget, snr_per_w[users:], power.pilot_w, Gates(), talking=talking, first=False
    )
    sample = _Sample(snr_per_w[:users], calls)
    found = sample, sample.links(scenario).calls_w
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], periods, batch.seeds), found)


def _spare_w(scenario: Scenario, batch: Batch, calls_w: np.ndarray) -> np.ndarray:
    """``[seed]``: the mean traffic power that the harvest leaves for data."""
    harvest_w = scenario.harvest.long_run_mean_w(scenario.period_s)
    if harvest_w is None:
        periods = int(min(max(_USUAL_GAINS // batch.seeds, BLOCK), scenario.harvest.duration(scenario.period_s)))
        drawn = jax.jit(lambda batch: _draw(batch, "harvest", periods))(batch)
        harvest_w = np.asarray(drawn).mean(0, dtype=float) / scenario.period_s
    traffic_w = (harvest_w / scenario.power.share_on - scenario.power.idle_w) / scenario.power.amplifier_slope
    spare_w = traffic_w - calls_w.mean(0, dtype=float)
    if spare_w.mean() < 0:
        harvest = show(float(np.mean(harvest_w)), "W")
        warn(f"The mean harvest of {harvest} cannot keep the cell up and serve its calls, so the bound is 0.")
    return spare_w


def _tiles(samples: Any, users: int) -> Array:
    """``[..., period, seed]`` as ``[tile, ..., lane]``. The last tile is padded with copies of its last sample."""
    flat = samples.reshape(*samples.shape[:-2], -1)
    lanes = min(max(_TILE_CELLS // users // 16 * 16, 64), flat.shape[-1])
    padded = np.pad(flat, [(0, 0)] * (flat.ndim - 1) + [(0, -flat.shape[-1] % lanes)], mode="edge")
    return jnp.asarray(np.moveaxis(padded.reshape(*flat.shape[:-1], -1, lanes), -2, 0))


@jax.jit
def _at_share(scenario: Scenario, sample: _Sample, share: Array) -> tuple[Array, Array]:
    """With a ``share`` of the most data power: the traffic power that it takes, and each user's rate alone."""
    links = sample.links(scenario)
    return share * links.most_w * links.traffic_per_w, links.band(share * links.most_w).rate_alone()


@functools.partial(jax.jit, static_argnames="priced")
def _answers(
    scenario: Scenario, weights: Array, price: Array, tiles: _Sample, samples: Array, *, priced: bool
) -> tuple[Array, Array]:
    """For the first ``samples``: each tile's sum of rates and then of traffic power, and each sample's profit.

    The rates are in bit/s/Hz. The best power for one user alone is exact where nobody shares, and the powers
    near it catch what sharing adds.
    """
    number, users, *_, lanes = tiles.snr_per_w.shape

    def solve(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        links = jax.tree.map(lambda x: x[i], tiles).links(scenario)
        each = jnp.broadcast_to(weights[:, None], (users, lanes))

        def spend(data_w: Array) -> tuple[Array, Array]:
            rate, traffic_w = links.band(data_w).share(each).rate, links.traffic_per_w * data_w
            return jnp.concatenate([rate, traffic_w[None]]), total(each * rate) - price * traffic_w

        if priced:
            alone_w = links.best_data_w(each, price / BITS_PER_NAT)
            powers = jnp.stack([*(jnp.minimum(x * alone_w, links.most_w) for x in _NEARBY), links.most_w])
            answers, profits = jax.lax.map(spend, powers)
            answer, profit = best(profits, answers), profits.max(0)
        else:
            answer, profit = spend(links.most_w)
        real = i * lanes + jnp.arange(lanes) < samples
        return found[0].at[i].set((answer * real).sum(1)), found[1].at[i].set(profit)

    return jax.lax.fori_loop(
        0, -(-samples // lanes), solve, (jnp.zeros((number, users + 1)), jnp.zeros((number, lanes)))
    )


def _relative_interval(by_seed: np.ndarray) -> float:
    mean, ci95 = estimate(by_seed)
    return float(ci95 / mean) if np.isfinite(ci95) and mean > 0 else 0.0


def _solve(
    scenario: Scenario, sample: _Sample, spare_w: np.ndarray, gap: float
) -> tuple[cutting_planes.Bound, np.ndarray]:
    """The bound, and each seed's part in it, whose mean is the bound in bit/s/Hz."""
    users, *_, periods, seeds = sample.snr_per_w.shape
    full_w, spare = np.mean(jax.device_get(_at_share(scenario, sample, 1.0)[0]), dtype=float), max(spare_w.mean(), 0)
    priced = bool(spare < full_w)
    alone = np.asarray(_at_share(scenario, sample, float(spare / full_w if priced else 1))[1]).mean((1, 2), dtype=float)
    unit = 1 / np.sum(1 / np.maximum(alone, 1e-300))  # what all would get by taking turns
    if unit < 1e-15:  # a user who can never be served
        return cutting_planes.Bound(np.eye(users + 1)[alone.argmin()], 0.0, 0.0), np.zeros(seeds)
    tiles = jax.tree.map(functools.partial(_tiles, users=users), sample)
    count, lanes = periods * seeds, tiles.snr_per_w.shape[-1]
    per_w = unit / spare if priced else 0.0  # makes the price of energy of order 1

    def answers(prices: np.ndarray, samples: int) -> Any:
        weights, price = as_floats((prices[:-1], prices[-1] * per_w))
        return jax.device_get(_answers(scenario, weights, price, tiles, samples, priced=priced))

    def oracle(prices: np.ndarray, samples: int = count) -> np.ndarray:
        means = answers(prices, samples)[0].sum(0, dtype=float) / samples
        return np.r_[means[:-1] / unit, 1 - means[-1] / spare if priced else 0]

    def by_seed(prices: np.ndarray) -> np.ndarray:
        profit = answers(prices, count)[1].ravel()[:count].reshape(periods, seeds).mean(0, dtype=float)
        return profit + (prices[-1] * per_w * spare_w if priced else 0)

    bound = cutting_planes.minimise(
        oracle,
        functools.partial(oracle, samples=min(-(-_ROUGH_SAMPLES // lanes) * lanes, count)),
        start=np.r_[unit / alone, float(priced)],
        tolerance=lambda prices: max(gap, _GAP_IN_INTERVALS * _relative_interval(by_seed(prices))),
    )
    return bound, by_seed(bound.prices)
