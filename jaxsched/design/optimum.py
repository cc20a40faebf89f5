"""The offline bound f*: the highest minimum rate that any scheduler and policy could reach, on stated terms."""

import dataclasses
import math
import operator
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import warn, whole
from jaxsched.base.parts import built_in
from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings
from jaxsched.design import cutting_planes, dual
from jaxsched.engine.batch import Batch
from jaxsched.engine.seeds import run_keys
from jaxsched.model.backhaul import Backhaul
from jaxsched.model.battery import Battery
from jaxsched.model.draws import BLOCK
from jaxsched.model.harvest import Grid
from jaxsched.model.sleep import Sleep
from jaxsched.model.traffic import FullBuffer
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.results.estimate import Estimate, estimate
from jaxsched.results.notices import Points
from jaxsched.results.partial import of_rows
from jaxsched.results.result import Result
from jaxsched.results.table import Table, Tabular
from jaxsched.runner.plan import check_duration, make_plan
from jaxsched.runner.threads import fetched
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.max_rate import MaxRate
from jaxsched.units import show

_USUAL_GAINS = 2**23
_MOST_GAINS = 10**8
_USUAL_DROPS, _DROP_PERIODS, _DROP_GAP = 64, 8192, 2e-3
_IRRELEVANT = {
    "scheduler": MaxRate(),
    "policy": FixedFraction(),
    "traffic": FullBuffer(),
    "harvest": Grid(),
    "battery": Battery(),
    "backhaul": Backhaul(),
    "sleep": Sleep(),
}
"""In place of the parts that the sample of channels does not depend on, so that changing them compiles nothing."""
_LEEWAY = 1e-4
"""Added to the voice outage that Pmax forces, where no more is allowed. Without it the calls' price has no limit."""


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum(Tabular):
    """The bound on one sample of channels, and its terms. A run that is allowed more than these can pass it."""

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
    downtime: float = 0.0
    voice_outage: float = 0.0
    """The most that is allowed, with calls below their target counted as lost."""
    mean_draw_w: float = math.inf

    def tables(self) -> list[Table]:
        draw = show(self.mean_draw_w, "W") if self.mean_draw_w < math.inf else "any, from the grid"
        rows = [
            ["downtime", show(self.downtime, "%")],
            ["voice outage", show(self.voice_outage, "%")],
            ["mean draw", draw],
            ["battery", "endless and lossless"],
            ["demand", "full buffers"],
        ]
        rate = Estimate(self.min_rate_bps, self.ci95).show("bit/s")
        return [
            Table(f"No method has a long-run minimum rate above {rate} on these terms:", [["term", "at most"], *rows])
        ]


@model_settings
def optimum(
    scenario: Any,
    seeds: int | None = None,
    periods: int | None = None,
    *,
    seed: Any = 0,
    downtime: Any = 0.0,
    voice_outage: Any = None,
) -> Optimum:
    """The best minimum rate of a scenario, whatever its scheduler and its policy.

    The battery is taken to be endless and lossless, and the site draws no more than the mean harvest. Traffic is
    left out: every user is taken to want all that it can get. A cell that can sleep may do so in any period without a
    call, and wakes for nothing. Where seeds may differ for good, as with shadowing or
    a fading of your own, each is bounded by itself, and the answer is their mean.

    Args:
        scenario: a `Scenario`. Or a `Result`, to bound it on its own terms: its downtime, its lost calls, its draw
            if that was above the mean harvest, and its drops.
        seeds: with ``periods`` and ``seed``, they choose the channels that `simulate` would draw. Whichever of the
            first two is left out is chosen to make a large sample, or the whole of a `GainSeries`.
        downtime: the share of time that the cell may be down, outside its off hours.
        voice_outage: the share of call-periods that may be lost, those while down included. By default a cell
            that is up serves every call that fits in Pmax.
    """
    drawn_w = 0.0
    if isinstance(run := scenario, Result):
        if downtime or voice_outage is not None or run.batch_axes():
            raise ValueError("scenario is a Result, which gives its own terms: pass one run, and no other terms.")
        scenario, (downtime, voice_outage, drawn_w) = run.scenario, _terms_of(run)
        seeds, seed = (run.settings.seeds, run.settings.seed) if _by_drop(scenario) else (seeds, seed)
    else:
        downtime = Range("", 0, 1).read("downtime", downtime)
        voice_outage = None if voice_outage is None else Range("", 0, 1).read("voice_outage", voice_outage)
    make_plan(scenario, 1, 1)
    if scenario.voice.follows_the_day:
        raise ValueError(
            "voice.profile has no bound, as the sample of calls cannot span a day: set it to [1], and bound the load "
            "of each hour by itself."
        )
    seeds, periods = _sample_size(scenario, seeds, periods)
    if not isinstance(run, Result):  # that one has said so itself
        Points([scenario]).announce([of_rows(scenario, seeds)])
    may_drop_calls = voice_outage is not None and scenario.channel.voice_users > 0
    bare = scenario.set(_IRRELEVANT | ({"voice.remedy": "drop"} if may_drop_calls else {}))
    check_duration(bare, periods)
    batch = Batch.of([bare], run_keys(bare, seed, seeds))
    spec = make_plan(bare, 1, 1).spec
    sample = fetched(lambda: dual.draw_sample(batch, periods, may_drop_calls, spec))

    draw_w, power = np.maximum(_mean_harvest_w(scenario, batch.keys[:2, 0]), drawn_w) + np.zeros(seeds), scenario.power
    talking = sample.talking.mean(0, dtype=float)
    # Only calls that could have been served count in the search. Part of a sample may have more of the others.
    sample = sample._replace(talking=sample.calls.served[0] - sample.calls.degraded[0])
    unfit = talking - sample.talking.mean(0, dtype=float)
    if not _by_drop(scenario):
        talking, unfit = talking.mean(), unfit.mean()
    allowed = dual.Usage(
        traffic_w=(draw_w / power.share_on - power.idle_w) / power.amplifier_slope,
        down=downtime + np.zeros(seeds),
        lost_calls=np.zeros(seeds)
        + (np.maximum(voice_outage * talking - unfit, _LEEWAY * talking) if may_drop_calls else 0),
    )
    found = _bound(scenario, batch, sample, allowed)
    if not found.min_rate_bps and draw_w.mean() < math.inf:
        harvest = show(float(draw_w.mean()), "W")
        warn(f"The mean harvest of {harvest} cannot keep the cell up and serve its calls, so the bound is 0.")
    outage = np.mean(allowed.lost_calls + unfit) / max(np.mean(talking), 1e-30)
    if not may_drop_calls and scenario.channel.voice_users:  # the calls of a cell that is down are lost too
        outage = min(outage + np.mean(downtime), 1)
    terms = {"downtime": np.mean(downtime), "voice_outage": outage, "mean_draw_w": draw_w.mean()}
    return dataclasses.replace(found, **{name: float(x) for name, x in terms.items()})  # type: ignore[arg-type]


def _terms_of(run: Result) -> list[Any]:
    """The downtime, the voice outage and the mean draw: by seed where seeds differ for good, and else over all."""
    seconds = (run.settings.periods - run.settings.warmup) * run.scenario.period_s
    terms = np.array([run.downtime, run.voice_outage + run.voice_degraded, run.drawn_j / seconds], float).clip(0)
    if _by_drop(run.scenario):
        return list(terms)
    lost = sum(run.estimate(name).mean for name in ("voice_outage", "voice_degraded"))
    return [terms[0].mean(), max(lost, 0.0), terms[2].mean()]


def _bound(scenario: Scenario, batch: Batch, sample: dual.Sample, allowed: dual.Usage) -> Optimum:
    bandwidth_hz = scenario.radio.bandwidth_hz * scenario.power.share_on
    asleep_w = -float(scenario.station.most_saved_w()) / scenario.power.amplifier_slope if scenario.has_sleep else None
    if _by_drop(scenario):
        drops = (jax.tree.map(operator.itemgetter((..., [i])), (sample, allowed)) for i in range(batch.seeds))
        bounds, by_seed = zip(
            *(dual.solve(batch.scenario, its, limits, _DROP_GAP, asleep_w) for its, limits in drops), strict=True
        )
        radio_bps = bandwidth_hz * np.concatenate(by_seed)
        highest, ci95 = estimate(np.minimum(radio_bps, scenario.share_bps))
    else:
        bound, rates = dual.solve(batch.scenario, sample, allowed, cutting_planes.GAP, asleep_w)
        bounds, radio_bps = (bound,), bandwidth_hz * rates
        radio, is_whole = estimate(radio_bps), batch.seeds == 1 and hasattr(scenario.channel.fading, "gain")
        highest = min(radio.mean, scenario.share_bps)
        ci95 = 0 if is_whole else highest - min(radio.mean - radio.ci95, highest)
    if (gap := float(np.mean([x.gap for x in bounds]))) > max(2 * _DROP_GAP, dual.relative_interval(radio_bps)):
        warn(f"The bound is valid but may be up to {gap:.1%} above the optimum.")
    weights = np.mean([x.prices[: scenario.channel.data_users] for x in bounds], axis=0)
    return Optimum(float(highest), radio_rate_bps=float(radio_bps.mean()), weights=weights, gap=gap, ci95=float(ci95))


def _by_drop(scenario: Scenario) -> bool:
    return scenario.channel.has_drops or not built_in(type(scenario.channel.fading))


def _sample_size(scenario: Scenario, seeds: int | None, periods: int | None) -> tuple[int, int]:
    users, fading = scenario.gains_a_period, scenario.channel.fading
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


def _mean_harvest_w(scenario: Scenario, keys: np.ndarray) -> Any:
    """For a harvest of the user's own, it is measured for each seed."""
    if (known_w := scenario.harvest.long_run_mean_w(scenario.period_s)) is not None:
        return known_w
    batch = Batch.of([scenario], keys)
    periods = int(min(max(_USUAL_GAINS // batch.seeds, BLOCK), scenario.harvest.duration(scenario.period_s)))
    drawn = jax.jit(lambda batch: dual.draw(batch, "harvest", periods))(batch)
    return np.asarray(drawn).mean(0, dtype=float) / scenario.period_s
