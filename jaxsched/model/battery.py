"""The battery: what it lets the cell spend, and where each joule goes."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.numerics import Sum
from jaxsched.base.parts import DAY, Number, Part, number
from jaxsched.model.draws import Draws
from jaxsched.model.series import day_field


class Ledger(NamedTuple):
    """One step's energy. It balances: harvested = drawn + spilled + lost + stored."""

    harvested_j: Array
    drawn_j: Array
    spilled_j: Array
    lost_j: Array
    stored_j: Array


class Battery(Part):
    """An energy store. Harvest feeds the cell first; only the surplus or shortfall passes through it."""

    capacity_j: Number = number(410e-6, "J", 1e-12, 1e12, "Capacity, Bmax")
    alpha: Number = number(
        0.3,
        "",
        0,
        1,
        "Share of the usable charge that a period may spend, α; a list divides the day evenly",
        ndim=(0, 1),
        label="share of the charge spent each period, α",
        clock=DAY,
    )
    initial: Number = number(
        1.0,
        "",
        0,
        1,
        "Charge at the start, as a share of the capacity",
        label="first charge as a share of the capacity",
    )
    floor: Number = number(
        0.0,
        "",
        0,
        0.99,
        "Share of the capacity that the cell may never use",
        label="battery floor as a share of the capacity",
    )
    charge_efficiency: Number = number(1.0, "", 0.01, 1, "Share of the energy put in that is stored")
    discharge_efficiency: Number = number(1.0, "", 0.01, 1, "Share of the energy taken out that arrives")
    self_discharge_per_s: Number = number(
        0.0, "1/s", 0, 1, "Share of the charge that leaks in a second", label="self-discharge"
    )
    _: dataclasses.KW_ONLY
    reconnect: Number = number(
        None,
        "",
        0,
        1,
        "A site that went down draws nothing until it has this share of the capacity",
        label="reconnect level as a share of the capacity",
    )
    day_s: Number = day_field()

    def alpha_now(self, draws: Draws) -> Array:
        return draws.daily(self.alpha, self.day_s)

    def usable_j(self, charge_j: Array) -> Array:
        """The energy that the cell could get from this charge."""
        above = charge_j - self.floor * self.capacity_j
        return jnp.where(above >= 0, above, 0) * self.discharge_efficiency

    def fill(self, charge_j: Array) -> Array:
        """The usable charge, as a share of a full battery's."""
        return self.usable_j(charge_j) * (1 / self.usable_j(self.capacity_j))

    def stored(self, surplus: Array) -> Array:
        """What a surplus adds to the charge, or a shortfall takes from it."""
        return surplus * jnp.where(surplus > 0, self.charge_efficiency, 1 / self.discharge_efficiency)

    def step(self, charge: Sum, demand_j: Array, harvest_j: Array, step_s: Array) -> tuple[Sum, Ledger]:
        """``B ← clip(B − E + H, 0, Bmax)``, with losses. The sum is compensated, so no draw is too small."""
        drawn = jnp.minimum(demand_j, self.usable_j(charge.value) + harvest_j)
        surplus = harvest_j - drawn
        leak = charge.value * -jnp.expm1(-self.self_discharge_per_s * step_s)
        gain = self.stored(surplus) - leak
        room = (self.capacity_j - charge.value) - charge.residue
        stored = jnp.where(gain > room, room, gain)
        spilled = (gain - stored) * (1 / self.charge_efficiency)
        value, residue = charge.add(stored)
        after = Sum(jnp.where(value >= 0, value, 0), residue)
        return after, Ledger(harvest_j, drawn, spilled, surplus - spilled - stored, stored)
