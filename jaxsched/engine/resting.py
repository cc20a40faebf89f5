"""The parts of a period that only a station with sleep has. `model/station.py` has the rules of its states."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import total
from jaxsched.engine.stages import Period
from jaxsched.model.activity import Activity
from jaxsched.model.draws import Family
from jaxsched.model.queues import Queues
from jaxsched.model.station import SleepDecision, SleepState, Status
from jaxsched.units import DAY_S


class SleepChoice(NamedTuple):
    """One period's turn of the rule of sleep."""

    activity: Activity
    """What the rule saw."""
    decision: SleepDecision
    """What follows from its answer. A cell that is waking, for one, cannot change its level."""
    rule_state: Any
    """The rule's own state for the next period."""


def choose(period: Period, queues: Queues | None, imposed_level: Array | None) -> SleepChoice:
    """Ask the rule of sleep for a level, unless an agent has imposed one. ``queues`` hold the period's arrivals."""
    scenario = period.scenario
    before = cast(SleepState, period.state.rest)
    activity = _activity(period, before, queues)
    # The rule runs even under an agent, so that its state is ready if the agent asks what it would do.
    wanted, rule_state = period.spec.plugin_checks.choose_sleep(scenario.sleep, before.rule, activity)
    if imposed_level is not None:
        wanted = imposed_level
    wanted = once(jnp.broadcast_to(wanted, activity.charge_j.shape))
    decision = once(scenario.station.sleep_decision(before, wanted, period.inputs.moment))
    return SleepChoice(activity, decision, rule_state)


def _activity(period: Period, before: SleepState, queues: Queues | None) -> Activity:
    scenario = period.scenario
    charge_j = period.state.charge.value
    calls = total(period.inputs.talking) if scenario.has_calls else scenario.channel.voice_users
    return Activity(
        level=before.level,
        waking=before.waking > 0,
        queue_bits=None if queues is None else queues.bits.value,
        calls=calls + jnp.zeros_like(charge_j),
        charge_j=charge_j,
        fill=scenario.battery.fill(charge_j),
        timers_s=[level.after_s for level in scenario.station.levels],
        day_s=scenario.power.day_s,
        idle_periods=before.idle,
        waited_periods=before.waited,
        moment=dataclasses.replace(period.inputs.moment, family=Family.SLEEP),
    )


def for_the_policy(period: Period, sleep: SleepChoice) -> dict[str, Any]:
    """The fields of `Supply` that tell of sleep."""
    scenario = period.scenario
    fields = {"awake": jnp.where(sleep.decision.level > 0, 0.0, 1.0)}
    if scenario.has_queues:
        most_saved_w = scenario.station.most_saved_w(within_s=DAY_S)
        # While a call goes on, empty queues would not let the cell sleep.
        fields["sleep_saves_w"] = jnp.where(sleep.activity.calls > 0, 0, most_saved_w)
    past = None if period.state.history is None else period.state.history.rest
    if past is not None:
        periods = past.periods_on.value + 1  # with this one, so that it is never 0
        fields["share_awake"] = 1 - past.periods_asleep.value / periods
        fields["resting_w"] = past.resting_j.value / (periods * scenario.period_s)
        fields["was_awake"] = 1 - past.was_asleep
    return fields


def next_state(
    period: Period, sleep: SleepChoice, status: Status, *, before: Queues | None, after: Queues | None
) -> SleepState:
    """What the station remembers, given the queues ``before`` the radio served them and ``after``."""

    def has_work(queues: Queues | None) -> Array:
        has_bits = True if queues is None else once(total(queues.bits.value)) > 0
        return (sleep.activity.calls > 0) | has_bits

    state = period.scenario.station.next_sleep_state(
        status, cast(SleepState, period.state.rest), had_work=has_work(before), has_work=has_work(after)
    )
    return state._replace(calls=sleep.activity.calls, rule=sleep.rule_state)
