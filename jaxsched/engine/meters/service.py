"""When the cell was up, and which calls it served. Hours when it is switched off count against neither."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsched.base.users import total
from jaxsched.engine.meters.base import Counted, Meter, Metric, Named, Seen
from jaxsched.scenario.scenario import Scenario


class Service(Meter):
    metrics = (
        Metric("downtime", "downtime", "%"),
        Metric("voice_outage", "voice outage", "%"),
        Metric("voice_degraded", "voice below target", "%"),
    )
    signal_labels: ClassVar = {"up": "cell up", "voice_served": "calls served", "voice_power_w": "voice power"}

    def count(self, seen: Seen) -> Named:
        draw, calls = seen.draw, seen.period.calls
        on = 1.0 if draw.on is None else draw.on
        talking = on * (seen.scenario.channel.voice_users if draw.talking is None else total(draw.talking))
        sums = {"down": on - seen.period.budget.up, "dropped": talking - calls.served, "degraded": calls.degraded}
        return sums if draw.talking is None else sums | {"talking": jnp.asarray(talking)}

    def measure(self, run: Counted) -> Named:
        periods_on = jnp.maximum(run.sums.get("on", run.periods), 1)
        calls = jnp.maximum(run.sums.get("talking", periods_on * run.scenario.channel.voice_users), 1)
        return {
            "downtime": run.sums["down"] / periods_on,
            "voice_outage": run.sums["dropped"] / calls,
            "voice_degraded": run.sums["degraded"] / calls,
        }

    def signals(self, seen: Seen) -> Named:
        budget, calls = seen.period.budget, seen.period.calls
        return {"up": budget.up, "voice_served": calls.served, "voice_power_w": calls.traffic_w - calls.left_w}


class Blocking(Meter):
    metrics = (Metric("call_blocking", "call blocking", "%"),)
    signal_labels: ClassVar = {"talking": "in a call"}

    def applies(self, scenario: Scenario) -> bool:
        return scenario.has_calls

    def count(self, seen: Seen) -> Named:
        talking = jnp.asarray(seen.draw.talking)
        return {"blocking": jnp.where(total(talking) == len(talking), 1.0, 0.0)}

    def measure(self, run: Counted) -> Named:
        return {"call_blocking": run.mean("blocking")}

    def signals(self, seen: Seen) -> Named:
        return {"talking": jnp.asarray(seen.draw.talking)}


class OffHours(Meter):
    metrics = (Metric("switched_off", "switched off", "%", smooth=False),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.power.has_off_hours

    def count(self, seen: Seen) -> Named:
        return {"on": jnp.asarray(seen.draw.on)}

    def measure(self, run: Counted) -> Named:
        return {"switched_off": 1 - run.mean("on")}
