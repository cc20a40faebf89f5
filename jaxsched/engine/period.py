"""One period of the model. The exact and the relaxed model differ only in the `Rule` they pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.base.users import total
from jaxsched.model.battery import Ledger
from jaxsched.model.gates import Gates
from jaxsched.model.harvest import Grid
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.base import Cell


class Rule(NamedTuple):
    """How decisions are taken."""

    gates: Gates
    solver: Callable[..., Allocation]


class State(NamedTuple):
    """What one period hands to the next."""

    charge: Sum
    scheduler: Any


class Draw(NamedTuple):
    """What chance brings to a period."""

    data_snr_per_w: Array
    voice_snr_per_w: Array
    harvest_j: Array


class Period(NamedTuple):
    """What happened in a period."""

    budget: Budget
    calls: Calls
    snr: Array
    grant: Allocation
    ledger: Ledger


def start(scenario: Scenario, seeds: int) -> State:
    """The state before the first period."""
    battery = scenario.battery
    charge = battery.capacity_j * (1 if isinstance(scenario.harvest, Grid) else battery.initial)
    return State(Sum.of(jnp.full(seeds, charge)), scenario.scheduler.init(scenario.channel.data_users, seeds))


def make_draw(scenario: Scenario, snr_per_w: Array, harvest_j: Array) -> Draw:
    """A period's draw, from all users' channels and a harvest of shape ``[seed]``."""
    everyone, users = jnp.broadcast_to(snr_per_w, (scenario.channel.users, len(harvest_j))), scenario.channel.data_users
    return Draw(everyone[:users], everyone[users:], harvest_j)


def step(scenario: Scenario, state: State, draw: Draw, rule: Rule) -> tuple[State, Period]:
    """Budget, voice, data, multipliers, battery."""
    budget = power_budget(scenario, state.charge.value, rule.gates)
    calls = admit_voice(scenario, budget, draw, rule.gates)
    cell = data_cell(scenario, budget, calls, draw, rule)
    grant, memory = scenario.scheduler.step(state.scheduler, cell)
    charge, ledger = pay(scenario, state.charge, drawn_w(scenario, budget, calls, grant), draw.harvest_j)
    return State(charge, memory), Period(budget, calls, cell.snr, grant, ledger)


def power_budget(scenario: Scenario, charge_j: Array, gates: Gates) -> Budget:
    if isinstance(scenario.harvest, Grid):
        most = jnp.full_like(charge_j, scenario.power.max_traffic_w)
        return Budget(jnp.ones_like(most), most, most)
    available_w = scenario.battery.usable_j(charge_j) * (1 / scenario.period_s)
    return once(scenario.power.budget(scenario.battery.alpha * available_w, available_w, gates))


def admit_voice(scenario: Scenario, budget: Budget, draw: Draw, gates: Gates) -> Calls:
    theta, pilot_w = scenario.radio.orthogonality, scenario.power.pilot_w
    return once(scenario.voice.admit(budget, draw.voice_snr_per_w, theta, pilot_w, gates))


def data_cell(scenario: Scenario, budget: Budget, calls: Calls, draw: Draw, rule: Rule) -> Cell:
    radiated_w = calls.traffic_w + scenario.power.pilot_w
    snr = scenario.radio.whole_cell_snr(draw.data_snr_per_w, calls.left_w, radiated_w)
    return Cell(snr, scenario.radio.bandwidth_hz, scenario.share_bps, rule.solver, up=budget.up)


def drawn_w(scenario: Scenario, budget: Budget, calls: Calls, grant: Allocation) -> Array:
    """Data power that nobody was granted is not paid for."""
    return scenario.power.drawn_w(budget.up, calls.traffic_w - calls.left_w * (1 - total(grant.power)))


def pay(scenario: Scenario, charge: Sum, demand_w: Array, harvest_j: Array) -> tuple[Sum, Ledger]:
    demand_j = once(demand_w * scenario.period_s)
    if isinstance(scenario.harvest, Grid):
        none = jnp.zeros_like(demand_j)
        return charge, Ledger(demand_j, demand_j, none, none, none)
    return scenario.battery.step(charge, demand_j, harvest_j, scenario.period_s)
