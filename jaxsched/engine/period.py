"""One period of the model. The exact model and the smooth ones differ only in the `Rule` they pass."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.allocation.problem import Allocation
from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.base.parts import built_in
from jaxsched.base.users import total
from jaxsched.engine.state import EnergyHistory, Period, PeriodInputs, State
from jaxsched.model.battery import Ledger
from jaxsched.model.draws import Family
from jaxsched.model.gates import Gates
from jaxsched.model.links import Links
from jaxsched.model.power import Budget
from jaxsched.model.queues import Flow, Queues
from jaxsched.model.voice import Calls
from jaxsched.policies.base import AfterCalls, Supply
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.base import Cell

_LAST_CHARGE = 3.0
"""The feedback of a decision to spend the last of the battery: it also decides the next few periods'."""


class Rule(NamedTuple):
    """How decisions are taken."""

    gates: Gates
    solver: Callable[..., Allocation]


def step(
    scenario: Scenario, state: State, draw: PeriodInputs, rule: Rule, order: Array | None = None
) -> tuple[State, Period]:
    """The steps of `docs/model.md`. An ``order``, in watts, overrules the policy."""
    # 0. Arrivals
    state, dropped_bits = arrive(scenario, state, draw)

    # 1. Budget
    supply = survey(scenario, state, draw, rule.gates)
    wish, policy = scenario.policy.step(state.policy, supply)
    wish = wish if order is None else order
    budget = _unless_off(power_budget(scenario, supply, wish, rule.gates), draw)

    # 2. Voice
    calls = admit_voice(scenario, budget, draw, rule.gates, first=isinstance(wish, AfterCalls))

    # 3. Data, and 4. the multipliers
    cell = data_cell(scenario, state, draw, whole_cell_snr(scenario, calls, draw), rule.solver, up=budget.up)
    grant, scheduler = scenario.scheduler.step(state.scheduler, cell)
    grant, queues, flow = send(scenario, state.queues, cell, grant, dropped_bits)

    # 5. Battery
    demand_w = connected(scenario, state, draw, rule.gates) * drawn_w(scenario, budget, calls, grant)
    charge, ledger = pay(scenario, state.charge, demand_w, draw.harvest_j)

    after = State(
        charge=charge,
        scheduler=scheduler,
        policy=policy,
        books=state.books and EnergyHistory(state.books.harvested_j.add(draw.harvest_j), ledger.drawn_j),
        was_up=_was_up(state, draw, budget),
        queues=queues,
    )
    return after, Period(wish=wish, budget=budget, calls=calls, snr=cell.snr, grant=grant, ledger=ledger, flow=flow)


def arrive(scenario: Scenario, state: State, draw: PeriodInputs) -> tuple[State, Any]:
    """The state with the period's bits in its queues, and those that were dropped."""
    if state.queues is None or draw.offered_bits is None:
        return state, None
    traffic = scenario.traffic
    queues, dropped_bits = state.queues.admit(draw.offered_bits, traffic._queue_limit_bits(), traffic._file_bits())
    return state._replace(queues=queues), dropped_bits


def connected(scenario: Scenario, state: State, draw: PeriodInputs, gates: Gates) -> Array | float:
    """0 while the site draws nothing: in its off hours, or from going down until its reconnect level. Else 1."""
    on, battery = 1.0 if draw.on is None else draw.on, scenario.battery
    if state.was_up is None:
        return on
    return on * jnp.maximum(state.was_up, gates.covers(state.charge.value, battery.reconnect * battery.capacity_j))


def _unless_off(budget: Budget, draw: PeriodInputs) -> Budget:
    """Even a cell that needs no power is not up in its off hours."""
    return budget if draw.on is None else budget._replace(up=budget.up * draw.on)


def _was_up(state: State, draw: PeriodInputs, budget: Budget) -> Array | None:
    """What a charge controller remembers. Being switched off does not trip it."""
    if state.was_up is None:
        return None
    return budget.up if draw.on is None else jnp.where(draw.on > 0, budget.up, state.was_up)


def survey(scenario: Scenario, state: State, draw: PeriodInputs, gates: Gates) -> Supply:
    """What the policy sees. The channels and the weights cost nothing unless it looks at them."""
    battery, power, charge_j = scenario.battery, scenario.power, state.charge.value
    usable_j = battery.usable_j(charge_j)
    available_w, alpha = scenario.harvest._offer(usable_j * (1 / scenario.period_s), draw.alpha)
    available_w *= connected(scenario, state, draw, gates)
    harvested_j, last_drawn_j = state.books or (Sum.of(0 * charge_j), 0 * charge_j)

    def links() -> Links:
        calls = admit_voice(scenario, _whole_budget(scenario, available_w, gates), draw, gates, first=True)
        return Links.of(scenario.radio, draw.data_snr_per_w, calls, power.pilot_w)

    def weights(snr: Array) -> Array:
        cell = data_cell(scenario, state, draw, snr, _echo, up=1.0, kind=_Untrimmed)
        return once(jnp.maximum(scenario.scheduler.step(state.scheduler, cell)[0].codes, 0))

    return Supply(
        charge_j=charge_j,
        fill=usable_j * (1 / battery.usable_j(battery.capacity_j)),
        available_w=available_w,
        idle_w=power.idle_w,
        full_w=power.drawn_w(1.0, power.max_traffic_w),
        radiated_per_w=1 / power.amplifier_slope,
        alpha=alpha,
        harvested_j=harvested_j.value,
        last_drawn_w=last_drawn_j * (1 / scenario.period_s),
        queue_bits=state.queues and state.queues.bits.value,
        moment=dataclasses.replace(draw.moment, family=Family.POLICY),
        _links=links,
        _weights=weights,
    )


class _Untrimmed(Cell):
    """A cell whose queues only say who has data."""

    def _within_queues(self, solve: Callable[[Array], Allocation], weights: Array) -> Allocation:
        return solve(weights if self.queue_bits is None else jnp.where(self.queue_bits > 0, weights, 0))


def _echo(weights: Array, snr: Array, feedback: Array, **caps: Array) -> Allocation:
    """A solver that hands the weights back as its codes. A scheduler that needs none shows its own shares."""
    return Allocation(weights, jnp.zeros_like(snr), jnp.zeros_like(snr), jnp.ones(snr.shape[1], bool))


def power_budget(scenario: Scenario, supply: Supply, wish: Array | AfterCalls, gates: Gates) -> Budget:
    """The policy's wish, held to the battery and to Pmax."""
    power, available_w = scenario.power, supply.available_w
    if isinstance(wish, AfterCalls):
        most, links = _whole_budget(scenario, available_w, gates), supply.links
        traffic_w = links.calls_w + links.traffic_per_w * jnp.maximum(wish.data_w, 0)
        return once(most._replace(traffic_w=jnp.minimum(traffic_w, most.ceiling_w)))
    allowed_w = jnp.broadcast_to(jnp.where(wish > available_w, available_w, wish), available_w.shape)
    return once(power.budget(allowed_w, available_w, gates))


def _whole_budget(scenario: Scenario, available_w: Array, gates: Gates) -> Budget:
    return scenario.power.budget(available_w, available_w, gates.steadied(_LAST_CHARGE))


def admit_voice(scenario: Scenario, budget: Budget, draw: PeriodInputs, gates: Gates, *, first: bool = False) -> Calls:
    theta, pilot_w = scenario.radio.orthogonality, scenario.power.pilot_w
    gates, talking = gates.steadied(_LAST_CHARGE) if first else gates, 1.0 if draw.talking is None else draw.talking
    return once(scenario.voice.admit(budget, draw.voice_snr_per_w, theta, pilot_w, gates, first=first, talking=talking))


def whole_cell_snr(scenario: Scenario, calls: Calls, draw: PeriodInputs) -> Array:
    return scenario.radio.whole_cell_snr(draw.data_snr_per_w, calls.left_w, calls.traffic_w + scenario.power.pilot_w)


def data_cell(
    scenario: Scenario, state: State, draw: PeriodInputs, snr: Array, solver: Any, up: Any, kind: type[Cell] = Cell
) -> Cell:
    """What the scheduler sees."""
    return kind(
        snr=snr,
        bandwidth_hz=scenario.radio.bandwidth_hz,
        share_bps=scenario.share_bps,
        solver=solver,
        up=up,
        moment=draw.moment,
        queue_bits=state.queues and state.queues.bits.value,
        wait_s=state.queues and state.queues.front_oldest * scenario.period_s,
        offered_bits=draw.offered_bits,
    )


def send(
    scenario: Scenario, queues: Queues | None, cell: Cell, grant: Allocation, dropped_bits: Any
) -> tuple[Allocation, Queues | None, Flow | None]:
    """Take the grant's bits from the queues. A plug-in's own allocation may not have kept to them."""
    if queues is None:
        return grant, None, None
    grant = grant if built_in(type(scenario.scheduler)) else cell._trimmed(grant)
    sent = grant.rate * (cell.bandwidth_hz * scenario.period_s)
    after = queues.send(sent)
    ages = {"oldest": queues.front_oldest, "newest": queues.newest_sent(after)}
    return grant, after, Flow(cell.offered_bits, dropped_bits, waiting=cell.queue_bits, sent=sent, **ages)


def drawn_w(scenario: Scenario, budget: Budget, calls: Calls, grant: Allocation) -> Array:
    """Data power that nobody was granted is not paid for. Nor is what the calls would have needed to outshout it."""
    unused_w = calls.left_w * (1 - total(grant.power))
    saved_w = unused_w if scenario.policy.pays_as_planned else unused_w / calls.data_share
    return scenario.power.drawn_w(budget.up, calls.traffic_w - saved_w)


def pay(scenario: Scenario, charge: Sum, demand_w: Array, harvest_j: Array) -> tuple[Sum, Ledger]:
    demand_j = once(demand_w * scenario.period_s)
    return scenario.harvest._settle(scenario.battery, charge, demand_j, harvest_j, scenario.period_s)


def averages(scenario: Scenario, state: State) -> dict[str, Array]:
    """The scheduler's and the policy's own metrics."""
    own = scenario.scheduler.averages(state.scheduler), scenario.policy.averages(state.policy)
    if shared := own[0].keys() & own[1].keys():
        raise ValueError(f"The scheduler and the policy both declare the metric {min(shared)!r}: rename one.")
    return own[0] | own[1]
