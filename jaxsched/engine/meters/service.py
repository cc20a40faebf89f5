"""When the cell was up, and which calls it served. Both leave out the off hours."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsched.base.users import total
from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import Ratio
from jaxsched.scenario.scenario import Scenario

_PER_CALL = Ratio(lambda metrics: metrics.get("mean_calls") if "call_blocking" in metrics else 1.0)


class Service(Meter):
    metrics = (
        Metric("downtime", "downtime", "%"),
        Metric("voice_outage", "voice outage", "%", kind=_PER_CALL),
        Metric("voice_degraded", "voice below target", "%", kind=_PER_CALL),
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
    metrics = (Metric("call_blocking", "call blocking", "%"),)
    signal_labels: ClassVar = {"talking": "in a call"}

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_calls

    def count(self, view: PeriodView) -> Named:
        talking = view.inputs.talking
        return {"blocking": jnp.where(total(talking) == len(talking), 1.0, 0.0)}

    def measure(self, run: RunTotals) -> Named:
        return {"call_blocking": run.mean("blocking")}

    def signals(self, view: PeriodView) -> Named:
        return {"talking": view.inputs.talking}


class CallLoad(Meter):
    metrics = (Metric("mean_calls", "calls in progress", ""),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_calls

    def measure(self, run: RunTotals) -> Named:
        return {"mean_calls": run.sums["talking"] / jnp.maximum(run.sums.get("on", run.periods), 1)}


class OffHours(Meter):
    metrics = (Metric("switched_off", "switched off", "%", smooth=False),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.power.has_off_hours

    def count(self, view: PeriodView) -> Named:
        return {"on": view.outcome.status.on}

    def measure(self, run: RunTotals) -> Named:
        return {"switched_off": 1 - run.mean("on")}
