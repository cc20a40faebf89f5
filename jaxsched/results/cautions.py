"""Warnings that can be given before a run: of a part that cannot work as it was meant to, and of a partial view."""

from collections.abc import Iterator

from jaxsched.base.checks import is_traced
from jaxsched.model.harvest import EnergySeries
from jaxsched.model.traffic import TrafficSeries
from jaxsched.results import partial
from jaxsched.results.notices import Notice, Points
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S, show

_IMPLAUSIBLE = 20
"""A load or a harvest of so many times the most that the cell can use is likely to be in the wrong unit."""


def warn_before(points: Points, *, seeds: int | None, periods: int, warmup: int) -> None:
    """``seeds`` is None where a lone key picks its drop at random."""

    def notices(scenario: Scenario) -> Iterator[Notice]:
        yield from of_sleep(scenario)
        if seeds is not None:
            yield from partial.of_rows(scenario, seeds)
        if not is_traced(scenario):
            yield from partial.of_time(scenario, periods, warmup)
            yield from _of_amounts(scenario)

    points.announce(map(notices, points.scenarios))


def of_sleep(scenario: Scenario, *, by_timers: bool = True) -> Iterator[Notice]:
    """``by_timers`` is false where an agent decides in their place."""
    if not scenario.has_sleep:
        return
    if not is_traced(scenario):
        yield from _of_levels(scenario)
    if by_timers and not scenario.sleep.has_own_rule:
        yield from _of_timers(scenario)


def _of_amounts(scenario: Scenario) -> Iterator[Notice]:
    """Two series give an amount for each period. A log gives one for each row, which may last far longer."""
    period_s = scenario.period_s
    traffic = scenario.traffic
    if isinstance(traffic, TrafficSeries) and traffic.bits is not None and (traffic.step_s or 0) > period_s:
        load_bps = traffic.bits.sum(1).mean() / period_s
        most_bps = min(scenario.backhaul.share_bps(data_users=1), scenario.radio.bandwidth_hz)
        if load_bps > _IMPLAUSIBLE * most_bps:
            yield Notice(
                "bits of a row",
                f"traffic.bits arrive in every period of their row, which makes a load of {show(load_bps, 'bit/s')}. "
                f"If they are those of a whole row, divide them by its {traffic.step_s:g} s and give traffic.rate_bps.",
            )
    harvest = scenario.harvest
    if isinstance(harvest, EnergySeries) and (harvest.step_s or 0) > period_s:
        mean_w = harvest.long_run_mean_w(period_s)
        if mean_w > _IMPLAUSIBLE * scenario.power.full_w:
            yield Notice(
                "energy of a row",
                f"harvest.energy_j arrives in every period of its row, which makes {show(mean_w, 'W')}. If it is that "
                f"of a whole row, divide it by its {harvest.step_s:g} s and give it to PowerSeries.",
            )


def _of_timers(scenario: Scenario) -> Iterator[Notice]:
    sleep, limit_bits = scenario.sleep, scenario.traffic.queue_terms().limit_bits
    if not scenario.has_queues:
        yield Notice(
            "full buffers",
            "With full buffers the cell is never idle, so it never sleeps: give finite traffic, such as Files().",
        )
    elif scenario.channel.voice_users and not scenario.has_calls:
        yield Notice(
            "endless calls",
            "The voice users always talk, so the cell is never idle and never sleeps: give voice.load_erlangs, "
            "or set channel.voice_path_loss_db to [].",
        )
    if sleep.wake_after_s is not None or sleep.wake_bits is None or limit_bits is None or is_traced(scenario):
        return
    if sleep.wake_bits > limit_bits * scenario.channel.data_users:
        yield Notice(
            "wake_bits",
            f"sleep.wake_bits = {sleep.wake_bits:g} is more than traffic.limit_bits lets the queues hold, so data "
            "never wakes the cell: lower it, or give sleep.wake_after_s.",
        )


def _of_levels(scenario: Scenario) -> Iterator[Notice]:
    battery, idle_w = scenario.battery, scenario.power.cell_idle_w
    usable_j = battery.capacity_j * (1 - battery.floor) * battery.discharge_efficiency
    for number, level in enumerate(scenario.station.levels, 1):
        if level.after_s > 365 * DAY_S:
            continue
        if level.asleep_w > idle_w:
            yield Notice(
                f"beacons of level {number}",
                f"With its beacons, level {number} of sleep draws {show(level.asleep_w, 'W')}, which is more than an "
                "idle cell: lengthen sleep.beacon_every_s, or leave that level out.",
            )
        if level.wake_j >= usable_j and not scenario.harvest.is_mains:
            yield Notice(
                f"wake_j of level {number}",
                f"sleep.wake_j = {level.wake_j:g} is more than a full battery gives, so the cell stays down once it "
                f"has slept at level {number}: raise battery.capacity_j, or leave that level out.",
            )
