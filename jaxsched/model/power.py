"""What the cell draws for what it radiates: the linear model of Auer et al. (2011)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.checks import is_stored, is_traced, one_of
from jaxsched.base.parts import Number, Part, number
from jaxsched.base.ranges import Range
from jaxsched.model import tr38864
from jaxsched.model.draws import Draws
from jaxsched.model.gates import Gates
from jaxsched.model.series import day_field
from jaxsched.units import HOUR_S, from_db

# Transceivers, then per transceiver: most radiated (W), P0 (W), slope, sleep (W).
_EARTH = {
    "macro": (6, 20.0, 130.0, 4.7, 75.0),
    "micro": (2, 6.3, 56.0, 2.6, 39.0),
    "pico": (2, 0.13, 6.8, 4.0, 4.3),
    "femto": (2, 0.05, 4.8, 8.0, 2.9),
}
_TRANSCEIVERS_A_SECTOR = 2


class Budget(NamedTuple):
    """A period's power budget. ``traffic_w`` is 0 while the cell is down."""

    up: Array
    traffic_w: Array
    ceiling_w: Array
    """The traffic power that the whole battery would allow."""


class Power(Part):
    """A running cell draws ``circuit_w + amplifier_slope × radiated power``, and the rest of its site ``other_w``."""

    presets: ClassVar = ("earth", "tr38864")
    max_traffic_w: Number = number(
        from_db(9 - 30), "W", 0, 1e6, "Most power for voice and data, Pmax", label="most traffic power"
    )
    pilot_w: Number = number(from_db(4 - 30), "W", 0, 1e6, "Pilot power, Ppilot", label="pilot power")
    circuit_w: Number = number(
        from_db(3 - 30), "W", 0, 1e6, "Fixed power of the electronics, Pc", label="circuit power"
    )
    amplifier_slope: Number = number(1.0, "", 1, 1e3, "Watts drawn for each watt radiated, Δp", label="amplifier slope")
    sleep_w: Number = number(0.0, "W", 0, 1e6, "Power drawn while the cell is down", label="sleep power")
    _: dataclasses.KW_ONLY
    other_w: Number = number(
        0.0,
        "W",
        0,
        1e6,
        "The rest of the site, such as the backhaul terminal; drawn while down too",
        label="draw of the rest of the site",
    )
    off_from_s: Number = number(
        None, "s", 0, 1e9, "Time of day at which the site is switched off", smooth=False, label="time of switching off"
    )
    off_until_s: Number = number(
        None, "s", 0, 1e9, "Time of day at which it is switched on again", smooth=False, label="time of switching on"
    )
    day_s: Number = day_field("Length of the day of those two times")

    @classmethod
    def earth(cls, cell: str, pilot_share: float = 0.1, *, one_sector: bool = False) -> "Power":
        """The EARTH model of a "macro", "micro", "pico" or "femto" site, all transceivers together.

        A macro site has three sectors, so by default their power all goes into the one simulated cell. With
        ``one_sector`` it is a third of that. The other kinds have only one sector.
        """
        one_of("cell", cell, _EARTH, "an EARTH preset")
        if isinstance(one_sector, str):
            raise ValueError(f"one_sector = {one_sector!r} is text: give true or false, without quotes.")
        pilot_share = Range("", 0, 1).read("pilot_share", pilot_share)
        count, radiated, circuit, slope, sleep = _EARTH[cell]
        count = _TRANSCEIVERS_A_SECTOR if one_sector else count
        radiated *= count
        return cls((1 - pilot_share) * radiated, pilot_share * radiated, count * circuit, slope, count * sleep)

    @classmethod
    def tr38864(cls, category: int, full_w: Any, max_traffic_w: Any) -> "Power":
        """The model of 3GPP TR 38.864 for a cell that draws ``full_w`` while it radiates ``max_traffic_w``.

        An idle cell draws as one that sends with no load, and a cell that is down as in deep sleep.
        `Sleep.tr38864` gives the levels that go with it.
        """
        units, unit_w = tr38864.scaled(category, full_w)
        max_traffic_w, (micro, _, deep) = Range("W", 1e-12, 1e6).read("max_traffic_w", max_traffic_w), units.power
        dynamic_w = (1 - tr38864.STATIC_SHARE) * (units.full - micro) * unit_w
        if not is_traced((dynamic_w, max_traffic_w)) and not 1 <= dynamic_w / max_traffic_w <= 1e3:
            raise ValueError(
                f"max_traffic_w = {max_traffic_w:g} does not fit full_w = {full_w}, of which {dynamic_w:.4g} W follow "
                "the load: give from a thousandth of that up to all of it."
            )
        circuit_w = units.full * unit_w - dynamic_w
        return cls(max_traffic_w, 0.0, circuit_w, amplifier_slope=dynamic_w / max_traffic_w, sleep_w=deep * unit_w)

    def check(self) -> None:
        if (self.off_from_s is None) != (self.off_until_s is None):
            raise ValueError(
                f"power.off_from_s = {self.off_from_s} and power.off_until_s = {self.off_until_s} are half of a "
                "switch: give both, such as '23:00' and '04:00', or neither."
            )
        if is_traced(self):
            return
        if self.sleep_w > self.cell_idle_w:
            raise ValueError(
                f"power.sleep_w = {self.sleep_w:g} is more than the {self.cell_idle_w:g} W that the cell draws "
                "while it is up and idle: lower it, or raise power.circuit_w."
            )
        if self.has_off_hours and self.off_until_s - self.off_from_s == self.day_s and not is_stored():
            raise ValueError(
                "power.off_from_s = '00:00' and power.off_until_s = '24:00' switch the site off all day: give the "
                "hours in which it is off, or leave both out to keep it on."
            )
        for name in ("off_from_s", "off_until_s") * self.has_off_hours:
            if (time_s := getattr(self, name)) > self.day_s:
                raise ValueError(f"power.{name} = {time_s:g} is past the day's end: give a time such as '23:00'.")
            if 0 < time_s <= self.day_s / HOUR_S:
                raise ValueError(f"power.{name} = {time_s:g} is in seconds: for that hour, write '{time_s:g} h'.")

    def conflicts(self) -> dict[str, Any]:
        return {"sleep_w must not exceed the draw of an idle cell": self.sleep_w > self.cell_idle_w * (1 + 1e-6)}

    @property
    def cell_idle_w(self) -> Number:
        """What the cell alone draws while it runs with no traffic."""
        return self.circuit_w + self.amplifier_slope * self.pilot_w

    @property
    def full_w(self) -> Number:
        """What the site draws at the most traffic power."""
        return self.drawn_w(1.0, self.max_traffic_w)

    @property
    def idle_w(self) -> Number:
        """What the site draws while the cell runs with no traffic."""
        return self.cell_idle_w + self.other_w

    @property
    def down_w(self) -> Number:
        """What it draws while the cell is down."""
        return self.sleep_w + self.other_w

    @property
    def has_off_hours(self) -> bool:
        return self.off_from_s is not None

    @property
    def off_s(self) -> Number:
        """For how long the site is switched off each day."""
        return (self.off_until_s - self.off_from_s) % self.day_s if self.has_off_hours else 0.0

    @property
    def share_on(self) -> Number:
        """The share of the day outside the off hours."""
        return 1 - self.off_s / self.day_s

    def budget(self, allowed_w: Array, available_w: Array, gates: Gates) -> Budget:
        """The budget when the policy allows ``allowed_w`` and the battery could give ``available_w``."""

        def traffic_w(supply_w: Array) -> Array:
            return jnp.clip((supply_w - self.idle_w) * (1 / self.amplifier_slope), 0, self.max_traffic_w)

        up = gates.steadied(allowed_w / (available_w + 1e-30)).covers(allowed_w, self.idle_w)
        return Budget(up, traffic_w(allowed_w), traffic_w(available_w))

    def drawn_w(self, up: Array | float, traffic_w: Array) -> Array:
        """What the site draws while the cell radiates ``traffic_w`` beside the pilot."""
        return up * self.idle_w + (1 - up) * self.down_w + self.amplifier_slope * traffic_w

    def is_on(self, draws: Draws) -> Array:
        """``[period]``: 0 during the off hours, and else 1. A run starts at midnight."""
        return jnp.where((draws.time_s - self.off_from_s) % self.day_s < self.off_s, 0.0, 1.0)
