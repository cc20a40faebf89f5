"""One period of the model. The exact model and the smooth ones differ only in the `Decisions` that they pass."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.base.users import total
from jaxsched.engine.resting import Resting
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.state import EnergyHistory, Outcome, PeriodInputs, State
from jaxsched.model.draws import Family
from jaxsched.model.power import Budget
from jaxsched.model.queues import Flow, Queues
from jaxsched.model.traffic import Arrivals
from jaxsched.model.voice import Calls
from jaxsched.policies.base import AfterCalls, Supply
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.base import Band, Links
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.base import Cell

_LAST_CHARGE = 1.0
"""The `Gates.steadied` feedback of a decision that may empty the battery."""


class Action(NamedTuple):
    """What an agent decides in place of the policy, of the scheduler, and of the rule of sleep."""

    power_w: Array | None = None
    weights: Array | None = None
    sleep_level: Array | None = None


def step(
    scenario: Scenario, state: State, inputs: PeriodInputs, spec: ProgramSpec, action: Action = Action()
) -> tuple[State, Outcome]:
    """The steps of `docs/model.md`."""
    # 0. Arrivals, the backhaul, and whether to sleep or to wake
    period = Period(scenario, state, inputs, spec, action.sleep_level)

    # 1. Budget
    request, policy = scenario.policy.step(state.policy, period.supply)
    request = request if action.power_w is None else action.power_w
    budget = period.budget(request)
    status = period.status._replace(up=budget.up)

    # 2. Voice
    calls = period.admit_calls(status.while_awake(budget), first=isinstance(request, AfterCalls))

    # 3. Data, and 4. the multipliers
    band = period.radio.band(inputs.data_snr_per_w, calls, scenario.power.pilot_w)
    cell = period.cell(band, up=status.awake, imposed_weights=action.weights)
    grant, scheduler = spec.oversight.schedule(scenario.scheduler, state.scheduler, cell)
    queues, flow = period.send(grant)

    # 5. Battery
    demand_j = once(scenario.station.drawn_w(status, period.radiated_w(calls, grant)) * scenario.period_s)
    charge, ledger = scenario.station.pay(state.charge, demand_j + status.waking_j, inputs.harvest_j, scenario.period_s)

    history = state.history and state.history.after(status, inputs.harvest_j, ledger.drawn_j)
    was_up = scenario.station.was_up_after(status, state.was_up)
    rest = period.resting.after(status, queues) if period.resting else None
    after = State(charge, scheduler, policy, history, was_up, queues, rest)
    return after, Outcome(request, status, calls, band, grant, ledger, flow)


class Period:
    """A period whose bits have arrived, and in which nothing has been decided but whether to sleep."""

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        inputs: PeriodInputs,
        spec: ProgramSpec,
        sleep_level: Array | None = None,
    ) -> None:
        self.scenario, self.state, self.inputs, self.spec = scenario, state, inputs, spec
        self._latency = scenario.backhaul.latency_periods(scenario.period_s)
        self.gates, self.radio = spec.decisions.gates(scenario), spec.decisions.radio(scenario)
        self.status = scenario.station.status(inputs.on, state.was_up, state.charge.value, self.gates)
        self.queues: Queues | None = None
        if state.queues:
            self.landed = cast(Arrivals, inputs.delayed or inputs.offered)
            self.queues, self.admitted_bits = self._arrive(state.queues)
        self.resting: Resting | None = None
        if state.rest:
            self.resting = Resting(
                scenario, state, inputs, self.queues, oversight=spec.oversight, imposed_level=sleep_level
            )
            self.status = self.status._replace(repose=self.resting.repose)
        self.available_w = scenario.station.available_w(self.status, state.charge.value, scenario.period_s)

    def _arrive(self, queues: Queues) -> tuple[Queues, Array]:
        """The queues with the period's arrivals and with what crosses the backhaul, and the bits that were admitted."""
        scenario = self.scenario
        if self.inputs.offered and self.inputs.delayed:
            queues = queues.flown(self.inputs.offered.bits, self.inputs.delayed.bits)
        queues, admitted_bits = queues.admit(self.landed.bits, scenario.traffic.queue_terms())
        powered_s = self.status.connected * scenario.period_s
        link = self.inputs.backhaul.link
        return queues.crossed(lambda waiting: link.crossing_bits(waiting, powered_s)), admitted_bits

    @functools.cached_property
    def supply(self) -> Supply:
        """What the policy sees. The channels and the weights cost nothing unless it looks at them."""
        battery, power, charge_j = self.scenario.battery, self.scenario.power, self.state.charge.value
        harvested_j, last_drawn_j, _ = self.state.history or EnergyHistory(Sum.of(0 * charge_j), 0 * charge_j)
        return Supply(
            charge_j=charge_j,
            fill=battery.fill(charge_j),
            available_w=self.available_w,
            idle_w=power.idle_w,
            full_w=power.full_w,
            radiated_per_w=1 / power.amplifier_slope,
            alpha=jnp.asarray(1.0) if self.scenario.station.mains else self.inputs.alpha,
            harvested_j=harvested_j.value,
            last_drawn_w=last_drawn_j * (1 / self.scenario.period_s),
            queue_bits=self.queues and self.queues.ready_bits,
            moment=dataclasses.replace(self.inputs.moment, family=Family.POLICY),
            find_links=self._links,
            find_weights=self._weights,
            find_up=lambda: self._whole_budget().up,
            on=self.status.on,
            share_on=power.share_on,
            down_w=power.down_w,
            **(self.resting.for_the_policy() if self.resting else {}),
        )

    def _links(self) -> Links:
        calls = self.admit_calls(self._whole_budget(), first=True)
        links = self.radio.links(self.inputs.data_snr_per_w, calls, self.scenario.power.pilot_w)
        return self.spec.decisions.links(links)

    def _weights(self, band: Band) -> Array:
        scheduler, state, cell = self.scenario.scheduler, self.state.scheduler, self.cell(band, up=1.0)
        weights = once(jnp.maximum(self.spec.oversight.weights(scheduler, state, cell), 0))
        return self.spec.decisions.weights(weights, lambda: scheduler.feedback_for(state, cell) * cell.bandwidth_hz)

    def _whole_budget(self) -> Budget:
        gates = self.gates.steadied(_LAST_CHARGE)
        return self.scenario.station.budget(self.status, self.available_w, self.available_w, gates)

    def budget(self, request: Array | AfterCalls) -> Budget:
        """The policy's request, held to the battery and to Pmax."""
        if isinstance(request, AfterCalls):
            most, links = self._whole_budget(), self.supply.links
            traffic_w = links.calls_w + links.traffic_per_w * jnp.maximum(request.data_w, 0)
            return once(most._replace(traffic_w=jnp.minimum(traffic_w, most.ceiling_w)))
        available_w = self.available_w
        allowed_w = jnp.broadcast_to(jnp.where(request > available_w, available_w, request), available_w.shape)
        return self.scenario.station.budget(self.status, allowed_w, available_w, self.gates)

    def admit_calls(self, budget: Budget, *, first: bool) -> Calls:
        radio, voice, pilot_w = self.radio, self.scenario.voice, self.scenario.power.pilot_w
        gates, snr_per_w = self.gates.steadied(_LAST_CHARGE) if first else self.gates, self.inputs.voice_snr_per_w
        talking = self.inputs.talking
        if self.scenario.backhaul.has_trace:
            talking = jnp.broadcast_to(talking * self.inputs.backhaul.carries_calls, (len(snr_per_w), len(budget.up)))
        return once(radio.admit(voice, budget, snr_per_w, pilot_w, gates, talking=talking, first=first))

    def cell(self, band: Band, up: Any, imposed_weights: Array | None = None) -> Cell:
        """What the scheduler sees."""

        def solver(weights: Array, snr: Array, feedback: Array, **options: Any) -> Allocation:
            return self.spec.decisions.share(self.scenario, band.with_snr(snr), weights, feedback, **options)

        backhaul = self.inputs.backhaul
        return Cell(
            snr=band.snr,
            bandwidth_hz=self.radio.bandwidth_hz,
            share_bps=backhaul.link.share_bps(len(band.snr)),
            solver=solver,
            up=up,
            moment=self.inputs.moment,
            queue_bits=self.queues and self.queues.ready_bits,
            wait_s=self.queues and (self.queues.front_oldest + self._latency) * self.scenario.period_s,
            offered_bits=self.inputs.offered and self.inputs.offered.bits,
            band=band,
            imposed_weights=imposed_weights,
            mean_share_bps=backhaul.usual.share_bps(len(band.snr)),
        )

    def send(self, grant: Allocation) -> tuple[Queues | None, Flow | None]:
        """Take the grant's bits from the queues."""
        if self.queues is None or self.inputs.offered is None:
            return None, None
        sent = grant.rate * (self.radio.bandwidth_hz * self.scenario.period_s)
        after = self.queues.send(sent)
        return after, Flow(
            offered=self.inputs.offered.bits,
            admitted=self.landed._replace(bits=self.admitted_bits),
            dropped=self.landed.bits - self.admitted_bits,
            waiting=self.queues.bits.value + (self.queues.in_flight.value if self.queues.in_flight else 0),
            ready=self.queues.ready_bits,
            sent=sent,
            oldest=self.queues.front_oldest + self._latency,
            left=after.bits.value,
        )

    def radiated_w(self, calls: Calls, grant: Allocation) -> Array:
        """The traffic power that is paid for."""
        unused_w = calls.left_w * (1 - total(grant.power))
        if self.scenario.policy.pays_as_planned:
            return calls.traffic_w - unused_w
        return calls.traffic_w - self.radio.saved_w(calls, unused_w)
