"""The decisions of a period: whether to sleep, how much to spend, which calls to serve, and whom to send data.

Three of the scenario's parts take them in turn, and each sees the period through a view of its own. The rule of sleep
sees an `Activity`, the policy a `Supply`, and the scheduler a `Cell`.

A policy such as `EnergyPrice` must know what a watt would buy before it asks for any. So its view can look ahead to
the calls and to the scheduler's weights, at the most power that the battery could give. Those are functions, which
are traced only if the policy calls them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.engine import resting
from jaxsched.engine.resting import SleepChoice
from jaxsched.engine.stages import Arrived, Period
from jaxsched.engine.state import EnergyHistory
from jaxsched.model.draws import Family
from jaxsched.model.power import Budget
from jaxsched.model.queues import Queues
from jaxsched.model.station import Status
from jaxsched.model.voice import Calls
from jaxsched.policies.base import AfterCalls, Supply
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.base import Band, Links
from jaxsched.schedulers.base import Cell

_WHOLE_CHARGE = 1.0
"""For `Gates.steadied`: it sets the width of the up/down ramp when one period may spend the whole charge."""


class Action(NamedTuple):
    """What an agent decides in place of the policy, of the scheduler, and of the rule of sleep."""

    power_w: Array | None = None
    weights: Array | None = None
    sleep_level: Array | None = None


class Prospect(NamedTuple):
    """A period as the policy finds it: the bits have arrived, and the cell is either asleep or awake."""

    status: Status
    queues: Queues | None
    sleep: SleepChoice | None
    """None for a station that cannot sleep."""
    available_w: Array
    """The most that the battery could give in this period."""


class Decided(NamedTuple):
    """A period after all its decisions, with the next states of the parts that took them."""

    sleep: SleepChoice | None
    request: Array | AfterCalls
    """What the policy, or the agent, asked for."""
    status: Status
    calls: Calls
    band: Band
    """What the calls left for the data users."""
    grant: Allocation
    policy_state: Any
    scheduler_state: Any


def decide(period: Period, arrived: Arrived, action: Action) -> Decided:
    """Take the period's decisions, in their order."""
    scenario, state = period.scenario, period.state
    prospect = decide_on_sleep(period, arrived, action.sleep_level)

    supply = supply_for(period, prospect)
    request, policy_state = scenario.policy.step(state.policy, supply)
    if action.power_w is not None:
        request = action.power_w
    budget = budget_for(period, prospect, supply, request)
    status = prospect.status._replace(up=budget.up)

    calls = _admit_calls(period, status.while_awake(budget), before_data=isinstance(request, AfterCalls))

    band = period.radio.band(period.inputs.data_snr_per_w, calls, scenario.power.pilot_w)
    cell = _cell_for(period, prospect.queues, band, up=status.awake, imposed_weights=action.weights)
    grant, scheduler_state = period.spec.plugin_checks.schedule(scenario.scheduler, state.scheduler, cell)
    return Decided(prospect.sleep, request, status, calls, band, grant, policy_state, scheduler_state)


def decide_on_sleep(period: Period, arrived: Arrived, imposed_level: Array | None = None) -> Prospect:
    """Sleep comes first, as a cell that wakes has that much less energy to spend."""
    status = arrived.status
    sleep = None
    if period.scenario.has_sleep:
        sleep = resting.choose(period, arrived.queues, imposed_level)
        status = status._replace(sleep=sleep.decision)
    available_w = period.scenario.station.available_w(status, period.state.charge.value, period.scenario.period_s)
    return Prospect(status, arrived.queues, sleep, available_w)


def supply_for(period: Period, prospect: Prospect) -> Supply:
    """What the policy sees."""
    scenario, power = period.scenario, period.scenario.power
    charge_j = period.state.charge.value
    history = period.state.history
    if history is None:  # `FixedFraction` needs none, so none is kept for it
        history = EnergyHistory(harvested_j=Sum.of(0 * charge_j), last_drawn_j=0 * charge_j)
    of_sleep = {} if prospect.sleep is None else resting.for_the_policy(period, prospect.sleep)
    return Supply(
        charge_j=charge_j,
        fill=scenario.battery.fill(charge_j),
        available_w=prospect.available_w,
        idle_w=power.idle_w,
        full_w=power.full_w,
        radiated_per_w=1 / power.amplifier_slope,
        alpha=jnp.asarray(1.0) if scenario.station.mains else period.inputs.alpha,
        harvested_j=history.harvested_j.value,
        last_drawn_w=history.last_drawn_j * (1 / scenario.period_s),
        queue_bits=None if prospect.queues is None else prospect.queues.ready_bits,
        moment=dataclasses.replace(period.inputs.moment, family=Family.POLICY),
        find_links=functools.partial(_links_ahead, period, prospect),
        find_weights=functools.partial(_weights_ahead, period, prospect),
        find_up=lambda: _whole_budget(period, prospect).up,
        on=prospect.status.on,
        share_on=power.share_on,
        down_w=power.down_w,
        **of_sleep,
    )


def budget_for(period: Period, prospect: Prospect, supply: Supply, request: Array | AfterCalls) -> Budget:
    """The policy's ``request``, held to what the battery can give and to the most traffic power."""
    if isinstance(request, AfterCalls):
        most = _whole_budget(period, prospect)
        traffic_w = supply.links.calls_w + supply.links.traffic_per_w * jnp.maximum(request.data_w, 0)
        return once(most._replace(traffic_w=jnp.minimum(traffic_w, most.ceiling_w)))
    available_w = prospect.available_w
    # Unlike `jnp.minimum` on the CPU, this keeps a request that is NaN, so the plug-in's fault is seen.
    allowed_w = jnp.broadcast_to(jnp.where(request > available_w, available_w, request), available_w.shape)
    return period.scenario.station.budget(prospect.status, allowed_w, available_w, period.gates)


def _whole_budget(period: Period, prospect: Prospect) -> Budget:
    """The budget of a policy that asks for all that there is."""
    gates = period.gates.steadied(_WHOLE_CHARGE)
    return period.scenario.station.budget(prospect.status, prospect.available_w, prospect.available_w, gates)


def _links_ahead(period: Period, prospect: Prospect) -> Links:
    """What any data power would buy, once every call that fits has been served."""
    calls = _admit_calls(period, _whole_budget(period, prospect), before_data=True)
    links = period.radio.links(period.inputs.data_snr_per_w, calls, period.scenario.power.pilot_w)
    return period.spec.smoothing.links(links)


def _weights_ahead(period: Period, prospect: Prospect, band: Band) -> Array:
    """The weights by which the scheduler would share ``band``."""
    scheduler, state = period.scenario.scheduler, period.state.scheduler
    cell = _cell_for(period, prospect.queues, band, up=1.0)
    weights = once(jnp.maximum(period.spec.plugin_checks.weights(scheduler, state, cell), 0))
    return period.spec.smoothing.weights(weights, lambda: scheduler.feedback_for(state, cell) * cell.bandwidth_hz)


def _admit_calls(period: Period, budget: Budget, *, before_data: bool) -> Calls:
    """Serve the calls that fit in ``budget``. If they come ``before_data``, they may use all up to its ceiling."""
    scenario, inputs = period.scenario, period.inputs
    gates = period.gates.steadied(_WHOLE_CHARGE) if before_data else period.gates
    talking = inputs.talking
    if scenario.backhaul.has_trace:  # a call that the backhaul cannot carry takes nothing of the radio
        by_user_and_seed = (len(inputs.voice_snr_per_w), len(budget.up))
        talking = jnp.broadcast_to(talking * inputs.backhaul.carries_calls, by_user_and_seed)
    calls = period.radio.admit(
        scenario.voice,
        budget,
        inputs.voice_snr_per_w,
        scenario.power.pilot_w,
        gates,
        talking=talking,
        first=before_data,
    )
    return once(calls)


def _cell_for(
    period: Period, queues: Queues | None, band: Band, *, up: Array | float, imposed_weights: Array | None = None
) -> Cell:
    """What the scheduler sees."""
    scenario, inputs = period.scenario, period.inputs
    users = scenario.channel.data_users

    def solver(weights: Array, snr: Array, feedback: Array, **options: Any) -> Allocation:
        return period.spec.smoothing.share(scenario, band.with_snr(snr), weights, feedback, **options)

    return Cell(
        snr=band.snr,
        bandwidth_hz=period.radio.bandwidth_hz,
        share_bps=inputs.backhaul.link.share_bps(users),
        mean_share_bps=inputs.backhaul.usual.share_bps(users),
        solver=solver,
        up=up,
        moment=inputs.moment,
        queue_bits=None if queues is None else queues.ready_bits,
        wait_s=None if queues is None else period.oldest_wait(queues) * scenario.period_s,
        offered_bits=None if inputs.offered is None else inputs.offered.bits,
        band=band,
        imposed_weights=imposed_weights,
    )
