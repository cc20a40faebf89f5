"""The station's states, and what it draws in each. The period and the sizing both take them from here.

State          When                                                       Draw
off            in the off hours                                           nothing
disconnected   from going down until the charge reaches `reconnect_j`     nothing
down           while the policy allows less than an idle cell draws       `Power.down_w`
up             otherwise                                                  `Power.idle_w` and the amplifier's
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.model.battery import Battery, Ledger
from jaxsched.model.gates import Gates
from jaxsched.model.harvest import MAINS_W
from jaxsched.model.power import Budget, Power


class Status(NamedTuple):
    """A state, as conditions that are 1 or 0 and each need the one before. A smoothed model passes between them."""

    on: Any
    connected: Any
    up: Any

    @property
    def down(self) -> Any:
        """What counts as downtime: on, but not up."""
        return self.on - self.up


OFF = Status(on=0.0, connected=0.0, up=0.0)
UP = Status(on=1.0, connected=1.0, up=1.0)


@dataclasses.dataclass(frozen=True)
class Station:
    """The rules by which a station changes its state. Only a charge controller remembers anything: ``was_up``."""

    power: Power
    battery: Battery
    capacity_j: Any
    mains: bool = False
    """On mains power the battery stays full, and limits nothing."""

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

    def status(self, on: Any, was_up: Any, charge_j: Array, gates: Gates) -> Status:
        """The state with which a period opens, before its budget brings the cell up."""
        connected = 1.0 if was_up is None else jnp.maximum(was_up, gates.covers(charge_j, self.reconnect_j))
        return Status(on, on * connected, up=0.0)

    def available_w(self, status: Status, charge_j: Array, period_s: Array) -> Array:
        """The most that it could draw in this period."""
        from_battery_w = self.battery.usable_j(charge_j) * (1 / period_s)
        return status.connected * (jnp.full_like(from_battery_w, MAINS_W) if self.mains else from_battery_w)

    def budget(self, status: Status, allowed_w: Array, available_w: Array, gates: Gates) -> Budget:
        """Whether the cell is up with ``allowed_w``, and its traffic power. Off, even a cell that needs none is not."""
        budget = self.power.budget(allowed_w, available_w, gates)
        return budget._replace(up=budget.up * status.on)

    def drawn_w(self, status: Status, traffic_w: Any = 0.0) -> Array:
        return status.connected * self.power.drawn_w(status.up, traffic_w)

    def was_up_after(self, status: Status, was_up: Array | None) -> Array | None:
        """Being switched off does not trip the controller."""
        return None if was_up is None else jnp.where(status.on > 0, status.up, was_up)

    def pay(self, charge: Sum, demand_j: Array, harvest_j: Array, period_s: Array) -> tuple[Sum, Ledger]:
        """The next charge, and where the energy went."""
        if not self.mains:
            return self.battery.step(charge, demand_j, harvest_j, period_s)
        none = jnp.zeros_like(demand_j)
        return charge, Ledger(harvested_j=demand_j, drawn_j=demand_j, spilled_j=none, lost_j=none, stored_j=none)
