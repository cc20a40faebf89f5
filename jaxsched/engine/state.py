"""What goes into a period, and what comes out of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.model.backhaul import BackhaulNow
from jaxsched.model.battery import Ledger
from jaxsched.model.moment import Moment
from jaxsched.model.queues import Flow, Queues
from jaxsched.model.station import SleepState, Status
from jaxsched.model.traffic import Arrivals
from jaxsched.model.voice import Calls
from jaxsched.policies.base import AfterCalls
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.base import Band
from jaxsched.scenario.scenario import Scenario


class SleepHistory(NamedTuple):
    """Sums so far, for a station that can sleep."""

    periods_on: Sum
    periods_asleep: Sum
    resting_j: Sum
    """What sleep and waking have drawn."""
    was_asleep: Array


class EnergyHistory(NamedTuple):
    """The harvest so far, and the last period's draw. Policies see them."""

    harvested_j: Sum
    last_drawn_j: Array
    rest: SleepHistory | None = None

    @staticmethod
    def empty(seeds: int, *, sleeps: bool) -> "EnergyHistory":
        zeros = jnp.zeros(seeds)
        none = Sum.of(zeros)
        return EnergyHistory(none, zeros, SleepHistory(none, none, none, zeros) if sleeps else None)

    def after(self, status: Status, harvest_j: Array, drawn_j: Array) -> "EnergyHistory":
        if self.rest is None:
            return EnergyHistory(self.harvested_j.add(harvest_j), drawn_j)
        running_j = jnp.maximum(drawn_j - status.waking_j, 0)
        rest = SleepHistory(
            periods_on=self.rest.periods_on.add(status.on),
            periods_asleep=self.rest.periods_asleep.add(status.asleep),
            resting_j=self.rest.resting_j.add(status.asleep * running_j + status.waking_j),
            was_asleep=status.asleep,
        )
        return EnergyHistory(self.harvested_j.add(harvest_j), running_j, rest)


class State(NamedTuple):
    """What one period hands to the next. What a scenario does not use is None."""

    charge: Sum
    scheduler: Any
    policy: Any = None
    history: EnergyHistory | None = None
    was_up: Array | None = None
    queues: Queues | None = None
    rest: SleepState | None = None


class MeanChannels(NamedTuple):
    """``[user, lane or 1]``, data users first."""

    snr_per_w: Array
    """Path gain over noise and interference."""
    path_loss_db: Any = None
    noise_rise: Array | None = None
    """Where there are neighbours: noise and interference, over the noise."""


class PeriodInputs(NamedTuple):
    """A period's inputs that no decision influences."""

    moment: Moment
    data_snr_per_w: Array
    voice_snr_per_w: Array
    harvest_j: Array
    alpha: Array
    offered: Arrivals | None
    delayed: Arrivals | None
    """What was offered one latency of the backhaul ago, and joins the queues now."""
    talking: Any
    """1 for each voice user who is in a call."""
    on: Any
    """0 during the off hours, and else 1."""
    noise_rise: Array | None
    backhaul: BackhaulNow
    call_factor: Array | None
    """Where the calls follow the day: the factor on their load."""


class Outcome(NamedTuple):
    """What happened in a period."""

    request: Array | AfterCalls
    """The policy's."""
    status: Status
    calls: Calls
    band: Band
    grant: Allocation
    ledger: Ledger
    flow: Flow | None


def start(scenario: Scenario, seeds: int) -> State:
    """The state before the first period."""
    users = scenario.channel.data_users
    scheduler, (charge, was_up) = scenario.scheduler, scenario.station.start(seeds)
    needs_history = type(scenario.policy) is not FixedFraction
    return State(
        charge=charge,
        scheduler=(scheduler.init_with_queues if scenario.has_queues else scheduler.init)(users, seeds),
        policy=scenario.policy.init(users, seeds),
        history=EnergyHistory.empty(seeds, sleeps=scenario.has_sleep) if needs_history else None,
        was_up=was_up,
        queues=Queues.empty(users, seeds, latency=scenario.has_latency) if scenario.has_queues else None,
        rest=scenario.station.first_sleep_state(seeds),
    )


def faded(scenario: Scenario, mean_snr_per_w: Array, gains: Array) -> Array:
    """``[..., user, *subbands, seed]``, from the mean ``[user, seed]`` and the fading's power ``gains``."""
    return jnp.expand_dims(mean_snr_per_w, range(1, 1 + len(scenario.radio.subband_shape))) * gains


def make_inputs(scenario: Scenario, moment: Moment, means: MeanChannels, drawn: dict[str, Array]) -> PeriodInputs:
    """A period's inputs, from its values of each of `sources.STREAMS`."""
    users, seeds, terms = scenario.channel.data_users, moment.keys.shape[-1], scenario.traffic.queue_terms()
    shape = (scenario.channel.users, *scenario.radio.subband_shape, seeds)
    everyone = jnp.broadcast_to(faded(scenario, means.snr_per_w, drawn["fading"]), shape)
    return PeriodInputs(
        moment,
        data_snr_per_w=everyone[:users],
        voice_snr_per_w=everyone[users:],
        harvest_j=jnp.broadcast_to(drawn["harvest"], seeds),
        alpha=drawn.get("alpha", jnp.asarray(scenario.battery.alpha)),
        offered=Arrivals.of(drawn["traffic"], terms, (users, seeds)) if scenario.has_queues else None,
        delayed=Arrivals.of(drawn["delayed"], terms, (users, seeds)) if scenario.has_latency else None,
        talking=jnp.broadcast_to(drawn["calls"], (scenario.channel.voice_users, seeds)) if scenario.has_calls else 1.0,
        on=jnp.broadcast_to(drawn["on"], seeds) if scenario.power.has_off_hours else 1.0,
        noise_rise=means.noise_rise,
        backhaul=BackhaulNow.of(scenario.backhaul, drawn["backhaul"] if scenario.backhaul.has_trace else None),
        call_factor=jnp.broadcast_to(drawn["call_factor"], seeds) if scenario.voice.follows_the_day else None,
    )
