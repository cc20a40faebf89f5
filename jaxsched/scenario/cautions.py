"""Warnings, before a run, of sleep that cannot work as it was meant to."""

from collections.abc import Iterator

from jaxsched.base.checks import is_traced, warn
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S, show


def warn_of_sleep(scenario: Scenario, *, by_timers: bool = True) -> None:
    """``by_timers`` is false where an agent decides in their place."""
    if not scenario.has_sleep:
        return
    messages = [] if is_traced(scenario) else [*_of_levels(scenario)]
    if by_timers and not scenario.sleep.has_own_rule:
        messages += _of_timers(scenario)
    for message in messages:
        warn(message)


def _of_timers(scenario: Scenario) -> Iterator[str]:
    sleep, limit_bits = scenario.sleep, scenario.traffic.queue_terms().limit_bits
    if not scenario.has_queues:
        yield "With full buffers the cell is never idle, so it never sleeps: give finite traffic, such as Files()."
    elif scenario.channel.voice_users and not scenario.has_calls:
        yield (
            "The voice users always talk, so the cell is never idle and never sleeps: give voice.load_erlangs, "
            "or set channel.voice_path_loss_db to []."
        )
    if sleep.wake_after_s is not None or sleep.wake_bits is None or limit_bits is None or is_traced(scenario):
        return
    if sleep.wake_bits > limit_bits * scenario.channel.data_users:
        yield (
            f"sleep.wake_bits = {sleep.wake_bits:g} is more than traffic.limit_bits lets the queues hold, so data "
            "never wakes the cell: lower it, or give sleep.wake_after_s."
        )


def _of_levels(scenario: Scenario) -> Iterator[str]:
    battery, idle_w = scenario.battery, scenario.power.cell_idle_w
    usable_j = battery.capacity_j * (1 - battery.floor) * battery.discharge_efficiency
    for number, level in enumerate(scenario.station.levels, 1):
        if level.after_s > 365 * DAY_S:
            continue
        if level.asleep_w > idle_w:
            yield (
                f"With its beacons, level {number} of sleep draws {show(level.asleep_w, 'W')}, which is more than an "
                "idle cell: lengthen sleep.beacon_every_s, or leave that level out."
            )
        if level.wake_j >= usable_j and not scenario.harvest.is_mains:
            yield (
                f"sleep.wake_j = {level.wake_j:g} is more than a full battery gives, so the cell stays down once it "
                f"has slept at level {number}: raise battery.capacity_j, or leave that level out."
            )
