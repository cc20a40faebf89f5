"""The part of a period that only a station with sleep has."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import total
from jaxsched.engine.spec import Oversight
from jaxsched.engine.state import PeriodInputs, State
from jaxsched.model.activity import Activity
from jaxsched.model.draws import Family
from jaxsched.model.queues import Queues
from jaxsched.model.station import Rest, Status
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import DAY_S


class Resting:
    """What the rule of sleep sees after the period's arrivals, and the `Repose` that follows from its answer."""

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        inputs: PeriodInputs,
        queues: Queues | None,
        *,
        oversight: Oversight,
        imposed_level: Array | None,
    ) -> None:
        self._scenario, self._state, self._rest, self._queues = scenario, state, cast(Rest, state.rest), queues
        charge_j = state.charge.value
        calls = total(inputs.talking) if scenario.has_calls else scenario.channel.voice_users
        self.activity = Activity(
            level=self._rest.level,
            waking=self._rest.waking > 0,
            queue_bits=queues and queues.bits.value,
            calls=calls + jnp.zeros_like(charge_j),
            charge_j=charge_j,
            fill=scenario.battery.fill(charge_j),
            timers_s=[level.after_s for level in scenario.station.levels],
            day_s=scenario.power.day_s,
            idle_periods=self._rest.idle,
            waited_periods=self._rest.waited,
            moment=dataclasses.replace(inputs.moment, family=Family.SLEEP),
        )
        wanted, self._rule = oversight.rest(scenario.sleep, self._rest.rule, self.activity)
        wanted = jnp.broadcast_to(wanted if imposed_level is None else imposed_level, charge_j.shape)
        self.repose = once(scenario.station.repose(self._rest, once(wanted), inputs.moment))

    def for_the_policy(self) -> dict[str, Any]:
        """The fields of `Supply` that tell of sleep."""
        scenario, past = self._scenario, self._state.history and self._state.history.rest
        found = {"awake": jnp.where(self.repose.level > 0, 0.0, 1.0)}
        if scenario.has_queues:
            most_saved_w = scenario.station.most_saved_w(within_s=DAY_S)
            found["sleep_saves_w"] = jnp.where(self.activity.calls > 0, 0, most_saved_w)
        if past:
            periods = past.periods_on.value + 1
            found["share_awake"] = 1 - past.periods_asleep.value / periods
            found["resting_w"] = past.resting_j.value / (periods * scenario.period_s)
            found["was_awake"] = 1 - past.was_asleep
        return found

    def after(self, status: Status, left: Queues | None) -> Rest:
        """What the station remembers once the period has ``left`` these queues."""

        def has_work(queues: Queues | None) -> Array:
            return (self.activity.calls > 0) | (queues is None or once(total(queues.bits.value)) > 0)

        work = {"had_work": has_work(self._queues), "has_work": has_work(left)}
        rest = self._scenario.station.rest_after(status, self._rest, **work)
        return rest._replace(calls=self.activity.calls, rule=self._rule)
