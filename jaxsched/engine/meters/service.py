"""When the cell was up, and which calls it served. Both leave out the off hours."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsched.base.parts import built_in
from jaxsched.base.users import total
from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import Ratio
from jaxsched.scenario.scenario import Scenario

_PER_CALL = Ratio(lambda metrics: metrics.get("mean_calls") if "call_blocking" in metrics else 1.0)


def makes_calls(scenario: Scenario) -> bool:
    if scenario.has_calls:
        return bool(scenario.voice.load_erlangs * scenario.voice.profile.max() > 0)
    return scenario.channel.voice_users > 0


def _can_be_down(scenario: Scenario) -> bool:
    """On the mains, only a policy of the user's own can ask for too little."""
    return not (scenario.harvest.is_mains and built_in(type(scenario.policy)))


def _can_degrade(scenario: Scenario) -> bool:
    return makes_calls(scenario) and scenario.voice.remedy == "lower_sinr"


class Service(Meter):
    metrics = (
        Metric("downtime", "downtime", "%", at_most=_can_be_down),
        Metric("voice_outage", "voice outage", "%", kind=_PER_CALL, at_most=makes_calls),
        Metric("voice_degraded", "voice below target", "%", kind=_PER_CALL, at_most=_can_degrade),
    )
    signal_labels: ClassVar = {
        "up": "cell up",
        "voice_served": "calls served",
        "voice_power_w": "voice power",
        "traffic_w": "traffic power budget",
    }

    def count(self, view: PeriodView) -> Named:
        scenario, status, calls = view.scenario, view.outcome.status, view.outcome.calls
        talking = status.on * (total(view.inputs.talking) if scenario.has_calls else scenario.channel.voice_users)
        sums = {"down": status.down, "dropped": talking - calls.served, "degraded": calls.degraded}
        return sums | {"talking": talking} if scenario.has_calls else sums

    def measure(self, run: RunTotals) -> Named:
        periods_on = jnp.maximum(run.sums.get("on", run.periods), 1)
        calls = jnp.maximum(run.sums.get("talking", periods_on * run.scenario.channel.voice_users), 1)
        return {
            "downtime": run.sums["down"] / periods_on,
            "voice_outage": run.sums["dropped"] / calls,
            "voice_degraded": run.sums["degraded"] / calls,
        }

    def signals(self, view: PeriodView) -> Named:
        status, calls = view.outcome.status, view.outcome.calls
        powers = {"voice_power_w": calls.traffic_w - calls.left_w, "traffic_w": calls.traffic_w}
        return {"up": status.up, "voice_served": calls.served, **powers}


class Blocking(Meter):
    metrics = (Metric("call_blocking", "call blocking", "%", at_most=makes_calls),)
    signal_labels: ClassVar = {"talking": "in a call"}

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_calls

    def count(self, view: PeriodView) -> Named:
        talking = view.inputs.talking
        all_busy = jnp.where(total(talking) == len(talking), 1.0, 0.0)
        if view.inputs.call_factor is None:
            return {"blocking": all_busy}
        # More calls come in the busy hours, so those count for more.
        return {"blocking": view.inputs.call_factor * all_busy, "call_factor": view.inputs.call_factor}

    def measure(self, run: RunTotals) -> Named:
        return {"call_blocking": run.sums["blocking"] / jnp.maximum(run.sums.get("call_factor", run.periods), 1e-30)}

    def signals(self, view: PeriodView) -> Named:
        return {"talking": view.inputs.talking}


class CallLoad(Meter):
    metrics = (Metric("mean_calls", "calls in progress", ""),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_calls

    def measure(self, run: RunTotals) -> Named:
        return {"mean_calls": run.sums["talking"] / jnp.maximum(run.sums.get("on", run.periods), 1)}


class OffHours(Meter):
    # The off hours are the same on every seed, so no further seed could show more of them.
    metrics = (Metric("switched_off", "switched off", "%", smooth=False, at_most=lambda scenario: 0.0),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.power.has_off_hours

    def count(self, view: PeriodView) -> Named:
        return {"on": view.outcome.status.on}

    def measure(self, run: RunTotals) -> Named:
        return {"switched_off": 1 - run.mean("on")}
