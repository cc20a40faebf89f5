"""A quarter of an hour at the site, with the cell reduced to its `Curve`.

Within a step the charge moves in straight lines. A cell that is down first *waits* for the charge that wakes
it. It then *runs* until it reaches its cut-off. From there it *cycles* between the two: slowly behind a charge
controller, and otherwise from period to period, so that it is up for the share of time that its energy allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.model.gates import Gates
from jaxsched.model.station import OFF, UP, Station
from jaxsched.policies.constant_power import ConstantPower, steady_w
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.curve import LEVELS, Curve
from jaxsched.site.demand import Backlog, demand_of
from jaxsched.units import HOUR_S

_TINY_W = _TINY_S = 1e-9


class System(NamedTuple):
    """What is sized. Fields may be arrays of one shape, to run many systems at once."""

    panel_w: Any
    battery_wh: Any
    horizon_h: Any
    """`FixedFraction` may spend the usable charge over this time: ``α = Ts / horizon``."""
    tilt: Any = 0
    """Which of the site's tilts."""


class StepInputs(NamedTuple):
    """The inputs of a step, or of every step."""

    sun: Any
    """``[tilt]``: watts for each rated watt of panel."""
    on: Any
    """The share of the step outside the off hours."""
    load: Any
    """The traffic's profile."""


class Site(NamedTuple):
    """All that stays fixed while systems are compared."""

    scenario: Scenario
    curve: Curve
    steps: StepInputs
    step_s: Any
    mean_sun: Any
    kept: Any = 1.0
    """The share of its rated capacity that the battery still has."""

    def station(self, system: System) -> Station:
        return Station(self.scenario.power, self.scenario.battery, capacity_j=self.kept * system.battery_wh * HOUR_S)


class State(NamedTuple):
    charge_j: Array
    tripped: Array
    """Whether the cell ended the step down. Only a charge controller minds."""
    backlog: Backlog | None


class Outcome(NamedTuple):
    """Means over a whole step."""

    down: Array
    """The share that was switched on, but not up."""
    rate_bps: Array
    """``[..., user]``."""
    calls_lost: Array
    drawn_w: Array
    cycled_j: Array
    """The energy into or out of the battery."""


class _Spending(NamedTuple):
    """A policy, as the power that it allows: ``steady_w + usable charge × per_s``."""

    steady_w: Any
    per_s: Any
    reserve_j: Any
    """The usable charge below which that is less than an idle cell draws."""


def _over_a_horizon(site: Site, system: System) -> _Spending:
    horizon_s = system.horizon_h * HOUR_S
    return _Spending(steady_w=0.0, per_s=1 / horizon_s, reserve_j=site.scenario.power.idle_w * horizon_s)


def _the_mean_harvest(site: Site, system: System) -> _Spending:
    affordable_w = system.panel_w * site.mean_sun[system.tilt] / site.scenario.power.share_on
    return _Spending(steady_w=steady_w(affordable_w, site.scenario.power.idle_w), per_s=0.0, reserve_j=0.0)


POLICIES: dict[type, Callable[[Site, System], _Spending]] = {
    FixedFraction: _over_a_horizon,
    ConstantPower: _the_mean_harvest,
}


def empty(site: Site, system: System) -> State:
    """A battery at its floor."""
    charge_j = site.station(system).floor_j
    return State(charge_j, tripped=jnp.ones_like(charge_j, bool), backlog=Backlog.empty(site.curve, charge_j.shape))


def step(site: Site, system: System, state: State, now: StepInputs) -> tuple[State, Outcome]:
    station, battery = site.station(system), site.scenario.battery
    spending = POLICIES[type(site.scenario.policy)](site, system)
    floor_j, cut_off_j, capacity_j = station.floor_j, station.cut_off_j(spending.reserve_j), station.capacity_j
    gap_j = jnp.maximum(station.reconnect_j - cut_off_j, 0)
    down_w = station.drawn_w(station.status(on=1.0, was_up=0.0, charge_j=cut_off_j, gates=Gates()))
    harvest_w, leak_w = system.panel_w * now.sun[system.tilt], battery.self_discharge_per_s * state.charge_j
    demand = demand_of(site.scenario, site.curve, state.backlog, now.load, now.on, site.step_s)

    def gain_w(drawn_w: Array | float) -> Array:
        return battery.stored(harvest_w - drawn_w) - leak_w

    def level_at(charge_j: Array) -> Array:
        allowed_w = spending.steady_w + spending.per_s * (charge_j - floor_j) * battery.discharge_efficiency
        traffic_w = station.budget(UP, allowed_w, allowed_w, Gates()).traffic_w
        return (LEVELS - 1) * jnp.sqrt(jnp.sqrt(traffic_w / (station.power.max_traffic_w + 1e-30)))

    on_s, rise_w = now.on * site.step_s, gain_w(down_w)
    start_j = jnp.clip(state.charge_j + gain_w(station.drawn_w(OFF)) * (site.step_s - on_s), 0, capacity_j)
    wake_j = jnp.maximum(cut_off_j, jnp.where(state.tripped | (start_j < cut_off_j), station.reconnect_j, 0))
    until_awake_s = jnp.maximum(wake_j - start_j, 0) / jnp.maximum(rise_w, _TINY_W)
    wait_s = jnp.where(wake_j > capacity_j, on_s, jnp.minimum(until_awake_s, on_s))

    # The charge half-way through the run sets its budget.
    awake_j, left_s = jnp.maximum(start_j, wake_j), on_s - wait_s
    guess_j = awake_j + gain_w(demand.drawn_w(level_at(awake_j))) * left_s
    level = level_at((awake_j + jnp.clip(guess_j, cut_off_j, capacity_j)) / 2)
    up_w = demand.drawn_w(level)
    round_trip_loss = 1 / battery.discharge_efficiency - battery.charge_efficiency
    fall_w = round_trip_loss * demand.buffered_w(level, harvest_w) - gain_w(up_w)
    run_s = jnp.where(fall_w > 0, jnp.minimum((awake_j - cut_off_j) / jnp.maximum(fall_w, _TINY_W), left_s), left_s)
    again_s, ends_down = _cycle(left_s - run_s, gap_j, rise_w, fall_w)

    up_s = run_s + again_s
    down_s = jnp.maximum((left_s - run_s) - again_s, 0) + wait_s
    lowest_j = jnp.minimum(start_j, jnp.maximum(floor_j, jnp.minimum(station.reconnect_j, cut_off_j))) - leak_w * down_s
    unbounded_j = start_j + rise_w * down_s - fall_w * up_s
    charge_j = jnp.clip(unbounded_j, jnp.maximum(lowest_j, 0), capacity_j)
    tripped = jnp.where(left_s > 0, ends_down, state.tripped | (wait_s > 0))

    up, down = up_s / site.step_s, down_s / site.step_s
    rate_bps, backlog = demand.carry(level, up, powered=up + down if battery.reconnect is None else up)
    stored_j = charge_j - state.charge_j + leak_w * site.step_s
    unpaid_j = jnp.maximum(charge_j - unbounded_j, 0) * battery.discharge_efficiency
    return State(charge_j, tripped, backlog), Outcome(
        down=down,
        rate_bps=rate_bps,
        calls_lost=down + up * demand.voice_outage(level),
        drawn_w=up * up_w + jnp.maximum(down * down_w - unpaid_j / site.step_s, 0),
        cycled_j=jnp.maximum(stored_j / battery.charge_efficiency, -stored_j * battery.discharge_efficiency),
    )


def _cycle(time_s: Array, gap_j: Array, rise_w: Array, fall_w: Array) -> tuple[Array, Array]:
    """For how long a cell that has just gone down is up again in ``time_s``, and whether it ends down."""
    rise_w, fall_w = jnp.maximum(rise_w, 0), jnp.maximum(fall_w, _TINY_W)
    recharge_s = gap_j / jnp.maximum(rise_w, _TINY_W)
    cycle_s = jnp.maximum(recharge_s + gap_j / fall_w, _TINY_S)
    last_s = jnp.where(gap_j > 0, jnp.maximum(time_s - jnp.floor(time_s / cycle_s) * cycle_s, 0), 0)  # of a part cycle
    up_s = (time_s - last_s) * rise_w / (rise_w + fall_w) + jnp.maximum(last_s - recharge_s, 0)
    return up_s, (time_s > 0) & (last_s <= recharge_s)
