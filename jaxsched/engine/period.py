"""One period of the model, which `docs/model.md` describes.

`step` is a pure function from one `State` to the next, and the body of the scan over periods. It calls one plain
function for each stage, in the model's order: bits arrive and cross the backhaul, the station decides what to spend
and on whom, the radio delivers, and the battery pays. Each stage returns a small record for those after it.

Every array has the seeds on its last axis. A feature that the scenario does not use is None, so it is never traced.
The exact model and the smooth ones that give gradients run this same code. They differ only in ``spec.smoothing``.
"""

from typing import NamedTuple

from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.base.users import total
from jaxsched.engine import resting
from jaxsched.engine.deciding import Action, Decided, decide
from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.stages import Arrived, Period
from jaxsched.engine.state import Outcome, PeriodInputs, State
from jaxsched.model.battery import Ledger
from jaxsched.model.queues import Flow, Queues
from jaxsched.radio.allocation import Allocation
from jaxsched.scenario.scenario import Scenario


class Delivered(NamedTuple):
    """With full buffers, both are None."""

    queues: Queues | None
    """What is left in them at the end of the period."""
    flow: Flow | None


class Paid(NamedTuple):
    charge: Sum
    ledger: Ledger


def step(
    scenario: Scenario, state: State, inputs: PeriodInputs, spec: ProgramSpec, action: Action = Action()
) -> tuple[State, Outcome]:
    """Run one period.

    Args:
        scenario: the cell.
        state: what the period before has left.
        inputs: this period's channels, harvest and arrivals, which no decision influences.
        spec: the static choices, such as whether the model is exact or smooth.
        action: what an agent decides in place of the scenario's own parts.

    Returns:
        The state for the next period, and what happened in this one.
    """
    period = Period(scenario, state, inputs, spec)
    arrived = cross_backhaul(period, arrive(period))
    decided = decide(period, arrived, action)
    delivered = deliver(period, arrived, decided.grant)
    paid = pay(period, decided)

    outcome = Outcome(
        request=decided.request,
        status=decided.status,
        calls=decided.calls,
        band=decided.band,
        grant=decided.grant,
        ledger=paid.ledger,
        flow=delivered.flow,
    )
    return _next_state(period, arrived, decided, delivered, paid), outcome


def arrive(period: Period) -> Arrived:
    """Find out whether the site has power, and put the period's new bits into the queues."""
    scenario, state, inputs = period.scenario, period.state, period.inputs
    status = scenario.station.status(inputs.on, state.was_up, state.charge.value, period.gates)
    if state.queues is None or inputs.offered is None:
        return Arrived(status)

    queues = state.queues
    landed = inputs.offered
    if inputs.delayed is not None:  # behind a latency, what lands now was offered some periods ago
        queues = queues.flown(inputs.offered.bits, inputs.delayed.bits)
        landed = inputs.delayed
    queues, admitted_bits = queues.admit(landed.bits, scenario.traffic.queue_terms())
    return Arrived(status, queues, landed, admitted_bits)


def cross_backhaul(period: Period, arrived: Arrived) -> Arrived:
    """Make as many of the waiting bits ready for the radio as the backhaul carries. It needs the site's power."""
    if arrived.queues is None:
        return arrived
    link = period.inputs.backhaul.link
    powered_s = arrived.status.connected * period.scenario.period_s
    queues = arrived.queues.crossed(lambda waiting_bits: link.crossing_bits(waiting_bits, powered_s))
    return arrived._replace(queues=queues)


def deliver(period: Period, arrived: Arrived, grant: Allocation) -> Delivered:
    """Take the bits that the scheduler has granted from the queues."""
    queues, landed, offered = arrived.queues, arrived.landed, period.inputs.offered
    if queues is None or landed is None or offered is None or arrived.admitted_bits is None:
        return Delivered(queues=None, flow=None)

    sent_bits = grant.rate * (period.radio.bandwidth_hz * period.scenario.period_s)
    left = queues.send(sent_bits)
    in_flight_bits = 0 if queues.in_flight is None else queues.in_flight.value
    flow = Flow(
        offered=offered.bits,
        admitted=landed._replace(bits=arrived.admitted_bits),
        dropped=landed.bits - arrived.admitted_bits,
        waiting=queues.bits.value + in_flight_bits,
        ready=queues.ready_bits,
        sent=sent_bits,
        oldest=period.oldest_wait(queues),
        left=left.bits.value,
    )
    return Delivered(left, flow)


def pay(period: Period, decided: Decided) -> Paid:
    """Draw the period's energy, and add its harvest."""
    scenario, station = period.scenario, period.scenario.station
    running_j = once(station.drawn_w(decided.status, _radiated_w(period, decided)) * scenario.period_s)
    demand_j = running_j + decided.status.waking_j
    return Paid(*station.pay(period.state.charge, demand_j, period.inputs.harvest_j, scenario.period_s))


def _radiated_w(period: Period, decided: Decided) -> Array:
    """The traffic power that is paid for: the budget, less what the scheduler left unused."""
    calls = decided.calls
    unused_w = calls.left_w * (1 - total(decided.grant.power))
    if period.scenario.policy.pays_as_planned:
        return calls.traffic_w - unused_w
    # Data that is not sent does not interfere with the calls either, so on some radios they need less too.
    return calls.traffic_w - period.radio.saved_w(calls, unused_w)


def _next_state(period: Period, arrived: Arrived, decided: Decided, delivered: Delivered, paid: Paid) -> State:
    state, status = period.state, decided.status
    history = None
    if state.history is not None:
        history = state.history.after(status, period.inputs.harvest_j, paid.ledger.drawn_j)
    sleep = None
    if decided.sleep is not None:
        sleep = resting.next_state(period, decided.sleep, status, before=arrived.queues, after=delivered.queues)
    return State(
        charge=paid.charge,
        scheduler=decided.scheduler_state,
        policy=decided.policy_state,
        history=history,
        was_up=period.scenario.station.was_up_after(status, state.was_up),
        queues=delivered.queues,
        rest=sleep,
    )
