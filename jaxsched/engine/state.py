"""What goes into a period, and what comes out of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.numerics import Sum
from jaxsched.model.battery import Ledger
from jaxsched.model.moment import Moment
from jaxsched.model.power import Budget
from jaxsched.model.queues import Flow, Queues
from jaxsched.model.voice import Calls
from jaxsched.policies.base import AfterCalls
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.scenario.scenario import Scenario


class EnergyHistory(NamedTuple):
    """What a policy is told of the past."""

    harvested_j: Sum
    last_drawn_j: Array


class State(NamedTuple):
    """What one period hands to the next. What a scenario does not use is None."""

    charge: Sum
    scheduler: Any
    policy: Any = None
    books: EnergyHistory | None = None
    was_up: Array | None = None
    queues: Queues | None = None


class PeriodInputs(NamedTuple):
    """What time and chance bring to a period."""

    moment: Moment
    data_snr_per_w: Array
    voice_snr_per_w: Array
    harvest_j: Array
    alpha: Array
    offered_bits: Array | None
    talking: Array | None
    on: Array | None
    """With off hours: 0 during them, and else 1."""


class Period(NamedTuple):
    """What happened in a period."""

    wish: Array | AfterCalls
    budget: Budget
    calls: Calls
    snr: Array
    grant: Allocation
    ledger: Ledger
    flow: Flow | None


def start(scenario: Scenario, seeds: int) -> State:
    """The state before the first period."""
    users, zeros = scenario.channel.data_users, jnp.zeros(seeds)
    return State(
        charge=Sum.of(zeros + scenario.harvest._first_charge_j(scenario.battery)),
        scheduler=(scenario.scheduler.init_with_queues if scenario.has_queues else scenario.scheduler.init)(
            users, seeds
        ),
        policy=scenario.policy.init(users, seeds),
        books=None if type(scenario.policy) is FixedFraction else EnergyHistory(Sum.of(zeros), zeros),
        was_up=None if scenario.battery.reconnect is None else zeros + 1,
        queues=Queues.empty(users, seeds) if scenario.has_queues else None,
    )


def make_inputs(scenario: Scenario, moment: Moment, mean_snr_per_w: Array, drawn: dict[str, Array]) -> PeriodInputs:
    """A period's draw, from its values of each of `sources.STREAMS`."""
    users, seeds = scenario.channel.data_users, moment.keys.shape[-1]
    everyone = jnp.broadcast_to(mean_snr_per_w * drawn["fading"], (scenario.channel.users, seeds))
    return PeriodInputs(
        moment,
        data_snr_per_w=everyone[:users],
        voice_snr_per_w=everyone[users:],
        harvest_j=jnp.broadcast_to(drawn["harvest"], seeds),
        alpha=drawn.get("alpha", jnp.asarray(scenario.battery.alpha)),
        offered_bits=jnp.broadcast_to(drawn["traffic"], (users, seeds)) if scenario.has_queues else None,
        talking=jnp.broadcast_to(drawn["calls"], everyone[users:].shape) if scenario.has_calls else None,
        on=jnp.broadcast_to(drawn["on"], seeds) if scenario.power.has_off_hours else None,
    )
