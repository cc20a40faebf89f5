"""The `Curve` of a cell that sleeps.

Its draw is far from linear in the load, and is noisy where files and calls are rare. So it is measured at the
profile's own loads, on many seeds at full power and on a few at the lower budgets.
"""

import dataclasses
import math
from typing import Any, cast

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.model.sleep import Sleep
from jaxsched.model.traffic import DailyTraffic, FullBuffer, TrafficSeries
from jaxsched.results.result import Sweep
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.proportional_fair import ProportionalFair
from jaxsched.site import curve
from jaxsched.site.calendar import STEP_S
from jaxsched.site.curve import BUDGET, LEVELS, LOAD, Curve, DrawDistribution, Service
from jaxsched.units import DAY_S, show

_MOST_LOADS = 8
_LIGHT_FIRST = 1.3
"""Of more loads than that, the light ones are sampled more densely, as the draw bends there."""
_LOWER_LEVELS = np.array([0, 2, 5, 9, 15, LEVELS - 1])
_MORE_SEEDS, _FEWER_SEEDS = 1.5, 8
"""Factors on the seeds, at full power and at the lower budgets."""
_PAIRED_SEEDS = 8
"""On these the cell is also run without sleep."""
_LOWER_SHARE, _SHORTER = 1 / 4, 10
"""The lower budgets count this share of the periods, and the runs that time the radio are this much shorter."""
_WARMUP_SHARE, _COUNTED_SHARE, _SPELLS_OF_WARMUP = 1 / 6, 3 / 5, 2


def sleeps(scenario: Scenario) -> bool:
    return scenario.has_sleep and scenario.has_queues


def measure_curve(scenario: Scenario, seeds: int = 32, periods: int = 100_000, progress: bool | None = None) -> Curve:
    cell = curve.always_on(scenario)
    traffic, warmup = cast(DailyTraffic, cell.traffic), int(_WARMUP_SHARE * periods)
    offered_bps = np.broadcast_to(traffic.mean_offered_bps(), cell.channel.data_users)
    own = np.unique(np.r_[0, traffic.profile, max(traffic.profile.max(), 1e-6)])
    loads = np.unique(np.quantile(own, np.linspace(0, 1, _MOST_LOADS + 1) ** _LIGHT_FIRST, method="nearest"))
    loads = own if len(own) <= _MOST_LOADS + 1 else loads
    cell = cell.set({"period_s": max(cell.period_s, _SPELLS_OF_WARMUP * _longest_spell_s(cell) / max(warmup, 1))})

    def run(cell: Scenario, seeds: float, share: float = 1, **axes: Any) -> Sweep:
        length = warmup + math.ceil(share * _COUNTED_SHARE * periods)
        return curve.quiet_sweep(
            cell, {LOAD: loads[:, None], **axes}, math.ceil(seeds), length, warmup=warmup, progress=progress
        )

    full = run(cell, _MORE_SEEDS * seeds)
    lower = run(cell, seeds / _FEWER_SEEDS, _LOWER_SHARE, **{BUDGET: curve.budgets_w(cell)[_LOWER_LEVELS]})
    awake = run(cell.set({"sleep": Sleep()}), min(seeds, _PAIRED_SEEDS))
    expected_bps = loads * offered_bps.sum()
    full_w = _controlled(curve.mean_w(full), full, expected_bps)

    def at_all_levels(at_full: np.ndarray, at_lower: np.ndarray) -> np.ndarray:
        """The lower budgets share their seeds, so their differences from the full one have little noise."""
        values = at_full[:, None] + at_lower - at_lower[:, -1:]
        return np.apply_along_axis(lambda x: np.interp(np.arange(LEVELS), _LOWER_LEVELS, x), 1, values).clip(0)

    paired = dataclasses.replace(
        awake, metrics={name: x[:, : awake.settings.seeds] for name, x in full.metrics.items()}
    )
    with_sleep_s, without_s = (x.estimate("delay_s", over_users=True).mean for x in (paired, awake))
    carried = at_all_levels(curve.carried(full), curve.carried(lower)).clip(max=1)
    return Curve(
        rate_bps=carried * loads[:, None, None] * offered_bps,
        voice_outage=at_all_levels(*(x.estimate("voice_outage").mean for x in (full, lower))).clip(max=1),
        drawn_w=at_all_levels(full_w, curve.mean_w(lower).mean(-1)),
        loads=loads,
        offered_bps=offered_bps,
        radio_load=_radio_load(cell, offered_bps, seeds, periods),
        draws=_distribution(scenario, full),
        service=Service.of(full)._replace(
            sleep_delay_s=with_sleep_s - without_s,
            saved_w=curve.mean_w(awake).mean(-1) - full_w,
            asleep=_controlled(full.asleep, full, expected_bps).clip(0, 1),
            call_wait_s=full.estimate("call_wait_s").mean if cell.has_calls else None,
        ),
    )


def _distribution(scenario: Scenario, found: Sweep) -> DrawDistribution:
    """The states are each level of sleep, the period in which waking is paid for, idling, and full power."""
    power, asleep = scenario.power, found.asleep_by_level.mean(1, dtype=float)
    levels_w = np.array([float(level.asleep_w) + power.other_w for level in scenario.station.levels])
    levels_w = np.minimum(levels_w, power.idle_w)  # one that beacons rule out has no share
    awake, resting_w, waking_w = 1 - asleep.sum(1), asleep @ levels_w, curve.mean_w(found, "waking_j").mean(1)
    amplifier_w = curve.mean_w(found).mean(1) - resting_w - waking_w - awake * power.idle_w
    sending = np.clip(amplifier_w / max(power.full_w - power.idle_w, 1e-30), 0, awake)

    wakes = np.minimum(found.wake_ups_per_s.mean(1) * scenario.period_s, 1 - awake)
    pulse_w = resting_w / np.maximum(1 - awake, 1e-12) + waking_w / np.maximum(wakes, 1e-12)
    asleep *= (1 - wakes / np.maximum(1 - awake, 1e-12))[:, None]
    return DrawDistribution(
        drawn_w=np.stack(np.broadcast_arrays(*levels_w, pulse_w, power.idle_w, power.full_w), axis=1),
        share=np.c_[asleep, wakes, awake - sending, sending],
    )


def _radio_load(cell: Scenario, offered_bps: np.ndarray, seeds: int, periods: int) -> np.ndarray:
    """Users who get equal time tell how it follows the budget. The time to clear a real backlog then sets its scale."""
    cap = cap if (cap := getattr(cell.scheduler, "cap", None)) in ("user", "sum") else None
    offered_bps, cell = offered_bps + 1e-3, cell.set({"sleep": Sleep()})
    busy, short = cell.set({"traffic": FullBuffer(), "scheduler": ProportionalFair(cap)}), -(-periods // _SHORTER)
    found = curve.quiet_sweep(busy, {BUDGET: curve.budgets_w(cell)}, seeds, short, warmup=short // 4, progress=False)
    loads = 1 / np.mean(offered_bps / (curve.rates_by_rank(found) + 1e-9), axis=-1)

    bits = np.zeros((4 * short, len(offered_bps)))
    bits[0] = loads[-1] * offered_bps * 2 * short * cell.period_s
    burst = cell.set({"traffic": TrafficSeries(bits)} | ({} if cap else {"backhaul.capacity_bps": 1e13}))
    with curve.overload_allowed():
        run = simulate(
            curve.for_seeds(burst, seeds),
            seeds,
            len(bits),
            record="ready_bits",
            stride=-(-short // 500),
            progress=False,
        )
    busy_share = run.trace["ready_bits"].any(-1).mean()
    return loads * (run.sum_rate_bps.mean() / (busy_share * offered_bps.sum() * loads[-1] + 1e-30))


def _longest_spell_s(cell: Scenario) -> float:
    """How long a cell takes to go through its levels and back. The warm-up must outlast that."""
    spells_s = [float(x.after_s + x.wake_s) for x in cell.station.levels if x.after_s < DAY_S]
    spell_s = max(spells_s) + (cell.sleep.wake_after_s or 0) if spells_s else 0
    if spell_s > STEP_S:
        warn(
            f"The timers and waits of sleep take up to {show(spell_s, 's')}, and sizing takes the cell to settle "
            f"within {show(STEP_S, 's')}. So its draw after a change of the load is only rough."
        )
    return spell_s


def _controlled(by_seed: np.ndarray, found: Sweep, expected_bps: np.ndarray) -> np.ndarray:
    """``[load]``: the mean over seeds, less what it owes to their luck with files and calls (control variates)."""
    luck = [found.offered_bps.sum(-1) / np.maximum(expected_bps, 1e-9)[:, None] - (expected_bps > 0)[:, None]]
    if (cell := found.scenario).has_calls:
        terms = np.cumprod(cell.voice.load_erlangs * cell.voice.profile[0] / np.arange(1, cell.channel.voice_users + 1))
        luck.append(found.in_call - (1 - 1 / (1 + terms.sum())))  # by Erlang's law
    means = []
    for values, controls in zip(by_seed.astype(float), np.stack(luck, -1).astype(float), strict=True):
        spread = np.where(controls.std(0) > 1e-5, controls - controls.mean(0), 0)
        slopes = np.linalg.lstsq(spread, values - values.mean())[0] * (len(values) > 4 * len(luck))
        means.append(values.mean() - slopes @ controls.mean(0))
    return np.array(means)
