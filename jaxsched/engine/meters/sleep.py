"""How much the cell slept, and how long bits and calls waited for it."""

from typing import ClassVar, cast

import jax.numpy as jnp

from jaxsched.base.users import total
from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import Ratio
from jaxsched.engine.meters.service import makes_calls
from jaxsched.model.queues import Flow
from jaxsched.model.station import SleepDecision, SleepState
from jaxsched.scenario.scenario import Scenario


def _can_sleep(scenario: Scenario) -> bool:
    return scenario.has_sleep and (scenario.has_queues or scenario.sleep.has_own_rule)


def _longest_waking_s(scenario: Scenario) -> float:
    return float(max((level.wake_s for level in scenario.station.levels), default=0))


def _longest_wait_of_a_bit_s(scenario: Scenario) -> float:
    return _longest_waking_s(scenario) + (scenario.sleep.wake_after_s or 0)


class Asleep(Meter):
    metrics = (Metric("asleep", "asleep or waking", "%", at_most=_can_sleep),)

    def measure(self, run: RunTotals) -> Named:
        return {"asleep": run.mean("by_level").sum(0) if run.scenario.has_sleep else 0 * run.sums["down"]}


class Levels(Meter):
    metrics = (
        Metric("asleep_by_level", "asleep at each level", "%", by_level=True, at_most=_can_sleep),
        Metric("wake_ups_per_s", "wake-ups a second", ""),
        Metric("waking_j", "extra energy of waking", "J"),
    )
    signal_labels: ClassVar = {"sleep_level": "level of sleep", "waking": "waking"}

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_sleep

    def count(self, view: PeriodView) -> Named:
        up, sleep = view.outcome.status.up, cast(SleepDecision, view.outcome.status.sleep)
        numbers = jnp.arange(1, view.scenario.sleep.level_count + 1)[:, None]
        return {
            "by_level": jnp.where(sleep.level == numbers, up, 0),
            "wake_ups": jnp.where(sleep.wakes, up, 0),
            "waking_j": view.outcome.status.waking_j,
        }

    def measure(self, run: RunTotals) -> Named:
        return {
            "asleep_by_level": run.mean("by_level"),
            "wake_ups_per_s": run.mean("wake_ups") / run.scenario.period_s,
            "waking_j": run.sums["waking_j"],
        }

    def signals(self, view: PeriodView) -> Named:
        up, sleep = view.outcome.status.up, cast(SleepDecision, view.outcome.status.sleep)
        return {"sleep_level": up * sleep.level, "waking": jnp.where(sleep.waking > 0, up, 0)}


class BitsWait(Meter):
    metrics = (
        Metric(
            "sleep_wait_s",
            "wait of a bit for waking",
            "s",
            by_user=True,
            kind=Ratio(lambda metrics: metrics["rate_bps"]),
            at_most=_longest_wait_of_a_bit_s,
        ),
    )

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_sleep and scenario.has_queues

    def count(self, view: PeriodView) -> Named:
        return {"bits_asleep": view.outcome.status.asleep * cast(Flow, view.outcome.flow).left}

    def measure(self, run: RunTotals) -> Named:
        """By Little's law. Where nothing was sent, it is the wait of bits that have been there for the whole run."""
        sent = run.sums["sent_bits"]
        bits = jnp.where(sent > 0, sent, jnp.maximum(run.mean("waiting_bits"), 1))
        return {"sleep_wait_s": run.sums["bits_asleep"] / bits * run.scenario.period_s}


class CallsWait(Meter):
    metrics = (
        Metric(
            "call_wait_s",
            "wait of a call for waking",
            "s",
            kind=Ratio(lambda metrics: metrics["call_count"]),
            at_most=_longest_waking_s,
        ),
        Metric("call_count", "calls begun", ""),
        Metric("in_call", "time with a call", "%", at_most=makes_calls),
    )

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_sleep and scenario.has_calls

    def count(self, view: PeriodView) -> Named:
        calls, status = total(view.inputs.talking), view.outcome.status
        # The calls of the first period began before the run, and any wait of theirs is not seen.
        is_watched = status.on * (view.inputs.moment.periods > 0)
        return {
            "calls_asleep": status.asleep * calls,
            "calls_begun": is_watched * jnp.maximum(calls - cast(SleepState, view.before.rest).calls, 0),
            "in_call": jnp.minimum(calls, 1),
        }

    def measure(self, run: RunTotals) -> Named:
        begun = run.sums["calls_begun"]
        wait_s = run.sums["calls_asleep"] * run.scenario.period_s / jnp.maximum(begun, 1)
        return {"call_wait_s": wait_s, "call_count": begun, "in_call": run.mean("in_call")}
