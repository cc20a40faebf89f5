"""The station's states, and what it draws in each. The period and the sizing both take them from here.

State          When                                                       Draw
off            in the off hours                                           nothing
disconnected   from going down until the charge reaches `reconnect_j`     nothing
down           while the policy allows less than an idle cell draws       `Power.down_w`
asleep         otherwise, at the level that `Sleep.step` has chosen       the level's, and `Power.other_w`
waking         for the level's `wake_s`, once that rule has chosen 0      the same, and `wake_j` once
awake          otherwise                                                  `Power.idle_w` and the amplifier's

The last three count as up. In the first three, sleep stands still.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.base.users import select
from jaxsched.model.activity import LONGEST_PERIODS, whole_periods
from jaxsched.model.battery import Battery, Ledger
from jaxsched.model.gates import Gates
from jaxsched.model.harvest import MAINS_W
from jaxsched.model.moment import Moment
from jaxsched.model.power import Budget, Power
from jaxsched.model.sleep import Level, Sleep


class SleepState(NamedTuple):
    """What a station that can sleep remembers. Each is ``[seed]``, and times are in periods."""

    level: Array
    waking: Array
    """The time that is left of waking."""
    idle: Array
    """It is −1 if the last period left work undone."""
    waited: Array
    """For how long work has waited for the cell."""
    calls: Array
    """How many the last period had."""
    rule: Any
    """The state of `Sleep.step`."""


class SleepDecision(NamedTuple):
    """How a station rests in one period, if it is up."""

    wanted: Array
    """The answer of the rule."""
    level: Array
    """It is 0 only if the cell is awake."""
    wakes: Array
    """Whether waking begins."""
    waking: Array
    """The periods of waking that are left, with this one."""
    cell_w: Array
    """The draw of the cell if it is not awake."""
    wake_j: Array


class Status(NamedTuple):
    """A state, as conditions that are 1 or 0 and each need the one before. A smoothed model passes between them."""

    on: Any
    connected: Any
    up: Any
    sleep: SleepDecision | None = None
    """None for a station that cannot sleep."""

    @property
    def awake(self) -> Any:
        return self.up if self.sleep is None else jnp.where(self.sleep.level > 0, 0, self.up)

    @property
    def asleep(self) -> Any:
        """Asleep or waking."""
        return self.up - self.awake

    def while_awake(self, budget: Budget) -> Budget:
        """``budget``, or none for a cell that is asleep or waking."""
        return budget if self.sleep is None else Budget(*(jnp.where(self.sleep.level > 0, 0, x) for x in budget))

    @property
    def waking_j(self) -> Any:
        """The energy that is paid once, as waking begins."""
        return 0.0 if self.sleep is None else self.up * self.sleep.wake_j

    @property
    def down(self) -> Any:
        """What counts as downtime: on, but not up."""
        return self.on - self.up


OFF = Status(on=0.0, connected=0.0, up=0.0)
UP = Status(on=1.0, connected=1.0, up=1.0)


@dataclasses.dataclass(frozen=True)
class Station:
    """The rules by which a station changes its state.

    It keeps no state itself. A charge controller remembers ``was_up``, and sleep remembers a `SleepState`.
    """

    power: Power
    battery: Battery
    capacity_j: Any
    mains: bool = False
    """On mains power the battery stays full, and limits nothing."""
    sleep: Sleep | None = None

    @functools.cached_property
    def levels(self) -> list[Level]:
        return [] if self.sleep is None else self.sleep.levels(self.power.cell_idle_w)

    def most_saved_w(self, within_s: float = math.inf) -> Any:
        """What the best level saves against an idle cell, of those whose timer is no longer than ``within_s``."""
        savings = (
            jnp.where(x.usable & (x.after_s <= within_s), self.power.cell_idle_w - x.asleep_w, 0) for x in self.levels
        )
        return functools.reduce(jnp.maximum, savings, jnp.zeros(()))

    @property
    def floor_j(self) -> Any:
        return self.battery.floor * self.capacity_j

    @property
    def reconnect_j(self) -> Any:
        """The charge that a station needs to be connected again, once it has gone down."""
        return 0.0 if self.battery.reconnect is None else self.battery.reconnect * self.capacity_j

    def cut_off_j(self, reserve_j: Any) -> Any:
        """The charge at which it goes down, under a policy that keeps a usable ``reserve_j``."""
        return self.floor_j + reserve_j / self.battery.discharge_efficiency

    def start(self, seeds: int) -> tuple[Sum, Array | None]:
        """The first charge, and the first ``was_up``."""
        charge_j = jnp.zeros(seeds) + self.capacity_j * (1.0 if self.mains else self.battery.initial)
        return Sum.of(charge_j), None if self.battery.reconnect is None else jnp.ones(seeds)

    def first_sleep_state(self, seeds: int) -> SleepState | None:
        """A run starts awake."""
        if self.sleep is None:
            return None
        zeros = jnp.zeros(seeds, jnp.int32)
        return SleepState(
            level=zeros, waking=zeros, idle=zeros - 1, waited=zeros, calls=jnp.zeros(seeds), rule=self.sleep.init(seeds)
        )

    def status(self, on: Any, was_up: Any, charge_j: Array, gates: Gates) -> Status:
        """The state with which a period opens, before its budget brings the cell up."""
        connected = 1.0 if was_up is None else jnp.maximum(was_up, gates.covers(charge_j, self.reconnect_j))
        return Status(on, on * connected, up=0.0)

    def sleep_decision(self, rest: SleepState, wanted: Array, moment: Moment) -> SleepDecision:
        """What follows from the level that is ``wanted``. One that beacons rule out stands for the next lighter one."""
        reachable = jnp.zeros_like(rest.level)
        for number, level in enumerate(self.levels, 1):
            reachable = jnp.where((wanted >= number - 0.5) & level.usable, number, reachable)
        wakes = (rest.level > 0) & (rest.waking == 0) & (reachable == 0)
        depth = jnp.where(rest.waking > 0, rest.level, jnp.maximum(rest.level, reachable))
        its = self.levels[0]
        for number, level in enumerate(self.levels[1:], 2):
            its = select(depth == number, level, its)
        waking = jnp.where(wakes, whole_periods(its.wake_s, moment), rest.waking)
        return SleepDecision(
            wanted,
            level=jnp.where(wakes & (waking == 0), 0, depth),
            wakes=wakes,
            waking=waking,
            cell_w=jnp.where(waking > 0, its.waking_w, its.asleep_w),
            wake_j=jnp.where(wakes, its.wake_j, 0),
        )

    def next_sleep_state(self, status: Status, rest: SleepState, *, had_work: Array, has_work: Array) -> SleepState:
        """``had_work`` tells whether the period began with bits or calls, and ``has_work`` whether it left any."""
        now, most = cast(SleepDecision, status.sleep), LONGEST_PERIODS - 1
        sleeps = (now.level > 0) & (now.waking == 0)
        after_work = jnp.where(sleeps, rest.idle, jnp.where(has_work, -1, 0))  # work that is slept on stops the timers
        idle = jnp.where(had_work, after_work, jnp.clip(rest.idle + 1, 1, most))
        after = rest._replace(
            level=jnp.where(now.waking == 1, 0, now.level),
            waking=jnp.maximum(now.waking - 1, 0),
            idle=jnp.where(now.waking > 0, -1, idle),
            waited=jnp.where(had_work & (now.level > 0), jnp.minimum(rest.waited + 1, most), 0),
        )
        return select(status.up > 0.5, after, rest)

    def available_w(self, status: Status, charge_j: Array, period_s: Array) -> Array:
        """The most that it could draw in this period. So a cell that cannot pay for waking is down until it can."""
        usable_j = self.battery.usable_j(charge_j)
        usable_j = usable_j if status.sleep is None else jnp.maximum(usable_j - status.sleep.wake_j, 0)
        from_battery_w = usable_j * (1 / period_s)
        return status.connected * (jnp.full_like(from_battery_w, MAINS_W) if self.mains else from_battery_w)

    def budget(self, status: Status, allowed_w: Array, available_w: Array, gates: Gates) -> Budget:
        """Whether the cell is up with ``allowed_w``, and its traffic power. Off, even a cell that needs none is not."""
        budget = self.power.budget(allowed_w, available_w, gates)
        return budget._replace(up=budget.up * status.on)

    def drawn_w(self, status: Status, traffic_w: Any = 0.0) -> Array:
        """Without `Status.waking_j`."""
        drawn_w = self.power.drawn_w(status.up, traffic_w)
        if status.sleep is not None:
            resting_w = status.up * (status.sleep.cell_w + self.power.other_w) + (1 - status.up) * self.power.down_w
            drawn_w = jnp.where(status.sleep.level > 0, resting_w, drawn_w)
        return status.connected * drawn_w

    def was_up_after(self, status: Status, was_up: Array | None) -> Array | None:
        """Being switched off does not trip the controller."""
        return None if was_up is None else jnp.where(status.on > 0, status.up, was_up)

    def pay(self, charge: Sum, demand_j: Array, harvest_j: Array, period_s: Array) -> tuple[Sum, Ledger]:
        """The next charge, and where the energy went."""
        if not self.mains:
            return self.battery.step(charge, demand_j, harvest_j, period_s)
        none = jnp.zeros_like(demand_j)
        return charge, Ledger(harvested_j=demand_j, drawn_j=demand_j, spilled_j=none, lost_j=none, stored_j=none)
