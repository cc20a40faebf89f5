"""The dual of the long-run max-min problem, on a sample of channels.

Each period has its own choice: to be down, to sleep, or to serve some of the calls and spend some power on data.
Three averages tie the periods together: the energy, the downtime and the lost calls. With a price on each, and a
weight on each user, every period is solved by itself.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.numerics import as_floats
from jaxsched.base.users import ahead, best, largest, total
from jaxsched.design import cutting_planes
from jaxsched.engine.batch import Batch
from jaxsched.engine.sources import mean_channels, sources
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.state import faded
from jaxsched.model.draws import BLOCK
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls
from jaxsched.radio.allocation import BITS_PER_NAT
from jaxsched.radio.base import Links
from jaxsched.results.estimate import estimate
from jaxsched.runner.threads import fetched
from jaxsched.scenario.scenario import Scenario

_TILE_CELLS = 4096
"""Users × samples that are solved at once, so as to stay in a CPU's cache."""
_ROUGH_SAMPLES = 2**15
_GAP_IN_INTERVALS = 1 / 30
"""Where the sample's own error is larger than `cutting_planes.GAP`, the search stops at this share of it."""
_LEAST_SCALE, _FIRST_PRICE = 0.01, 0.1
"""Of the downtime and of the lost calls: the least amount that counts as 1 in the search, and their first price."""


class Usage(NamedTuple):
    """Means over the periods outside the off hours: what they use, what is allowed, or the price of each."""

    traffic_w: Any
    """Radiated beside the pilot. A period that is down counts as negative, by the idle draw that it saves."""
    down: Any
    lost_calls: Any


class Sample(NamedTuple):
    """The last axes count the periods and the seeds."""

    snr_per_w: Any
    talking: Any
    """How many calls there are."""
    calls: Calls
    """``[choice, ...]``: all the calls that fit in Pmax, and perhaps also those without the weakest 1, 2, ..."""

    def links(self, scenario: Scenario, calls: Calls | None = None) -> Links:
        calls = calls or jax.tree.map(lambda x: x[0], self.calls)
        return scenario.radio.links(self.snr_per_w, calls, scenario.power.pilot_w)


def draw(batch: Batch, stream: str, periods: int) -> Array:
    """``[period, ..., seed]``."""
    source = sources(batch)[stream]
    fixed = source.prepare()

    def draw_block(state: object, block: Array) -> tuple[object, Array]:
        values, state = source.step(fixed, state, block)
        return state, jnp.broadcast_to(values, (*values.shape[:-1], batch.seeds))

    _, blocks = jax.lax.scan(draw_block, source.init(), jnp.arange(math.ceil(periods / BLOCK), dtype="int32"))
    return jax.lax.collapse(blocks, 0, 2)[:periods]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def draw_sample(batch: Batch, periods: int, may_drop_calls: bool, spec: ProgramSpec) -> Sample:
    """With ``spec`` as an argument, an edited plug-in is traced again."""
    scenario, users, power = batch.scenario, batch.scenario.channel.data_users, batch.scenario.power

    def as_lanes(by_period: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(by_period, 0, -2), by_period.ndim - 2)

    snr_per_w = as_lanes(faded(scenario, mean_channels(batch).snr_per_w, draw(batch, "fading", periods)))
    voice_snr = snr_per_w[users:].mean(range(1, snr_per_w.ndim - 1))
    talking = as_lanes(draw(batch, "calls", periods)) if scenario.has_calls else jnp.ones_like(voice_snr)
    most_w = jnp.full(snr_per_w.shape[-1], power.max_traffic_w)
    budget = Budget(up=jnp.ones_like(most_w), traffic_w=most_w, ceiling_w=most_w)

    def without_weakest(dropped: Array) -> Calls:
        kept = talking * (ahead(voice_snr, talking) >= dropped) if may_drop_calls else talking
        radio, voice = scenario.radio, scenario.voice
        return radio.admit(voice, budget, snr_per_w[users:], power.pilot_w, Gates(), talking=kept, first=False)

    choices = jax.lax.map(without_weakest, jnp.arange(1 + len(talking) * may_drop_calls))
    sample = Sample(snr_per_w[:users], talking.sum(0), choices)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], periods, batch.seeds), sample)


@jax.jit
def at_share(scenario: Scenario, sample: Sample, share: Array) -> tuple[Array, Array]:
    """With all calls that fit and a ``share`` of the most data power: the traffic power, and each rate alone."""
    links = sample.links(scenario)
    return links.calls_w + share * links.most_w * links.traffic_per_w, links.band(share * links.most_w).rate_alone()


def _best_choice(
    scenario: Scenario, tile: Sample, weights: Array, price: Usage, paid: Usage, asleep_w: Any
) -> tuple[Array, Array]:
    """Each period's rates, in bit/s/Hz, with its `Usage` below them, and its profit. ``paid`` says what has a price."""

    def data_w(links: Links) -> Array:
        return links.best_data_w(weights, price.traffic_w / BITS_PER_NAT) if paid.traffic_w else links.most_w

    def answer(rate: Array, *usage: Any) -> tuple[Array, Array]:
        rows = jnp.stack(jnp.broadcast_arrays(*usage, tile.talking)[:-1])
        return jnp.concatenate([rate, rows]), total(weights * rate) - sum(map(jnp.multiply, price, rows))

    def profit_alone(calls: Calls) -> Array:
        links = tile.links(scenario, calls)
        worth, spent_w = largest(weights * links.band(data_w(links)).rate_alone()), data_w(links) * links.traffic_per_w
        return worth - price.traffic_w * (links.calls_w + spent_w) + price.lost_calls * calls.served

    calls = best(jax.lax.map(profit_alone, tile.calls), tile.calls)
    links, lost = tile.links(scenario, calls), tile.talking - calls.served + calls.degraded

    def spend(data_w: Array) -> tuple[Array, Array]:
        grant = links.band(data_w).share(weights)
        return answer(grant.rate, links.radiated_w(data_w, grant), 0, lost)

    answers, profits = jax.lax.map(
        spend, links.rivals_w(weights, data_w(links)) if paid.traffic_w else links.most_w[None]
    )
    resting = []
    if paid.down:  # an empty battery gives nothing, so the least that a site draws while down is 0
        resting.append(answer(0 * weights, -scenario.power.idle_w / scenario.power.amplifier_slope, 1, tile.talking))
    if asleep_w is not None:
        asleep, profit = answer(0 * weights, asleep_w, 0, tile.talking)
        resting.append((asleep, jnp.where(paid.lost_calls | (tile.talking == 0), profit, -jnp.inf)))
    for other, profit in resting:
        answers, profits = jnp.concatenate([answers, other[None]]), jnp.concatenate([profits, profit[None]])
    return best(profits, answers), profits.max(0)


@functools.partial(jax.jit, static_argnames="paid")
def _answers(
    scenario: Scenario, weights: Array, price: Usage, tiles: Sample, samples: Array, asleep_w: Any, *, paid: Usage
) -> tuple[Array, Array]:
    """For the first ``samples``: each tile's sum of `_best_choice`, and each sample's profit."""
    number, users, *_, lanes = tiles.snr_per_w.shape

    def solve(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        each = jnp.broadcast_to(weights[:, None], (users, lanes))
        answer, profit = _best_choice(scenario, jax.tree.map(lambda x: x[i], tiles), each, price, paid, asleep_w)
        real = i * lanes + jnp.arange(lanes) < samples
        return found[0].at[i].set((answer * real).sum(1)), found[1].at[i].set(profit)

    blank = jnp.zeros((number, users + len(price))), jnp.zeros((number, lanes))
    return jax.lax.fori_loop(0, -(-samples // lanes), solve, blank)


def _tiles(samples: Any, gains: int) -> Array:
    """``[..., period, seed]`` as ``[tile, ..., lane]``. The last tile is padded with copies of its last sample."""
    flat = samples.reshape(*samples.shape[:-2], math.prod(samples.shape[-2:]))
    lanes = min(max(_TILE_CELLS // gains // 16 * 16, 64), flat.shape[-1])
    padded = np.pad(flat, [(0, 0)] * (flat.ndim - 1) + [(0, -flat.shape[-1] % lanes)], mode="edge")
    return jnp.asarray(np.moveaxis(padded.reshape(*flat.shape[:-1], -1, lanes), -2, 0))


def relative_interval(by_seed: np.ndarray) -> float:
    mean, ci95 = estimate(by_seed)
    return float(ci95 / mean) if np.isfinite(ci95) and mean > 0 else 0.0


def solve(
    scenario: Scenario, sample: Sample, allowed: Usage, gap: float, asleep_w: float | None
) -> tuple[cutting_planes.Bound, np.ndarray]:
    """The bound, and each seed's part in it, whose mean is the bound in bit/s/Hz. ``allowed`` is by seed.

    ``asleep_w`` is what a period of sleep counts as in `Usage.traffic_w`.
    """

    def at_power_share(share: float) -> Any:
        """`at_share` as NumPy arrays."""
        return fetched(lambda: at_share(scenario, sample, share))

    users, *_, periods, seeds = sample.snr_per_w.shape
    most, may_drop_calls = Usage(*map(np.mean, allowed)), len(sample.calls.served) > 1
    calls_w, full_w = (np.mean(at_power_share(share)[0], dtype=float) for share in (0.0, 1.0))
    saved_w = most.down * (scenario.power.idle_w / scenario.power.amplifier_slope + calls_w)
    sleep_saves_w = -(asleep_w or 0) * (1.0 if may_drop_calls else np.mean(sample.talking == 0))
    spare_w = max(sleep_saves_w + most.traffic_w + saved_w - (not may_drop_calls) * calls_w, 0)
    paid = Usage(bool(most.traffic_w < full_w), bool(most.down > 0), may_drop_calls)
    share = min(spare_w / (full_w - calls_w + 1e-300), 1.0) if paid.traffic_w else 1.0
    alone = at_power_share(float(share))[1].mean((1, 2), dtype=float)
    if may_drop_calls:  # a call may leave a user no power at all
        alone = np.maximum(alone, _LEAST_SCALE * alone.max())
    if sleep_saves_w:
        alone *= min(spare_w / sleep_saves_w, 1)  # about the share of time that it can be awake
    unit = 1 / np.sum(1 / np.maximum(alone, 1e-300))  # what all would get by taking turns
    if unit < 1e-15:  # a user who can never be served
        return cutting_planes.Bound(np.eye(users)[alone.argmin()], 0.0, 0.0), np.zeros(seeds)

    # The search sees rates, prices and slacks of order 1, and only the limits that have a price.
    priced = np.flatnonzero(paid)
    scale = np.array([spare_w, max(most.down, _LEAST_SCALE), max(most.lost_calls, _LEAST_SCALE)])[priced]
    tiles = jax.tree.map(functools.partial(_tiles, gains=math.prod(sample.snr_per_w.shape[:-2])), sample)
    count, lanes, limits = periods * seeds, tiles.snr_per_w.shape[-1], np.array(np.broadcast_arrays(*allowed))[priced]

    def answers(prices: np.ndarray, samples: int) -> Any:
        price = np.zeros(len(paid))
        price[priced] = prices[users:] * unit / scale
        weights, each = as_floats((prices[:users], Usage(*price)))
        found = functools.partial(_answers, scenario, weights, each, tiles, samples, asleep_w, paid=paid)
        return fetched(found)

    def oracle(prices: np.ndarray, samples: int = count) -> np.ndarray:
        means = answers(prices, samples)[0].sum(0, dtype=float) / samples
        return np.r_[means[:users] / unit, (limits.mean(1) - means[users:][priced]) / scale]

    def by_seed(prices: np.ndarray) -> np.ndarray:
        profit = answers(prices, count)[1].ravel()[:count].reshape(periods, seeds).mean(0, dtype=float)
        return profit + (prices[users:] * unit / scale) @ limits

    bound = cutting_planes.minimise(
        oracle,
        functools.partial(oracle, samples=min(-(-_ROUGH_SAMPLES // lanes) * lanes, count)),
        start=np.r_[unit / alone, np.array([1, _FIRST_PRICE, _FIRST_PRICE])[priced]],
        users=users,
        tolerance=lambda prices: max(gap, _GAP_IN_INTERVALS * relative_interval(by_seed(prices))),
    )
    return bound, by_seed(bound.prices) * (bound.upper > 0)
