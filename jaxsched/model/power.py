"""What the cell draws for what it radiates: the linear model of Auer et al. (2011)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.checks import is_traced, suggest
from jaxsched.base.parts import Number, Part, number
from jaxsched.model.gates import Gates
from jaxsched.units import from_db

# Transceivers, then per transceiver: most radiated (W), P0 (W), slope, sleep (W).
_EARTH = {
    "macro": (6, 20.0, 130.0, 4.7, 75.0),
    "micro": (2, 6.3, 56.0, 2.6, 39.0),
    "pico": (2, 0.13, 6.8, 4.0, 4.3),
    "femto": (2, 0.05, 4.8, 8.0, 2.9),
}


class Budget(NamedTuple):
    """A period's power budget. ``traffic_w`` is 0 while the cell is down."""

    up: Array
    traffic_w: Array
    ceiling_w: Array
    """The traffic power that the whole battery would allow."""


class Power(Part):
    """A running cell draws ``circuit_w + amplifier_slope × radiated power``."""

    max_traffic_w: Number = number(from_db(9 - 30), "W", 0, 1e6, "Most power for voice and data, Pmax")
    pilot_w: Number = number(from_db(4 - 30), "W", 0, 1e6, "Pilot power, Ppilot")
    circuit_w: Number = number(from_db(3 - 30), "W", 0, 1e6, "Fixed power of the electronics, Pc")
    amplifier_slope: Number = number(1.0, "", 1, 1e3, "Watts drawn for each watt radiated, Δp")
    sleep_w: Number = number(0.0, "W", 0, 1e6, "Power drawn while the cell is down")

    @classmethod
    def earth(cls, cell: str, pilot_share: float = 0.1) -> "Power":
        """The EARTH model of a "macro", "micro", "pico" or "femto" site, all transceivers together."""
        if cell not in _EARTH:
            raise ValueError(f"cell = {cell!r} is not an EARTH preset. {suggest(str(cell), _EARTH)}")
        count, radiated, circuit, slope, sleep = _EARTH[cell]
        radiated *= count
        return cls((1 - pilot_share) * radiated, pilot_share * radiated, count * circuit, slope, count * sleep)

    def check(self) -> None:
        if not is_traced(self) and self.sleep_w > self.idle_w:
            raise ValueError(
                f"power.sleep_w = {self.sleep_w:g} is more than the {self.idle_w:g} W that the cell draws "
                "while it is up and idle: lower it, or raise power.circuit_w."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"sleep_w must not exceed the draw of an idle cell": self.sleep_w > self.idle_w * (1 + 1e-6)}

    @property
    def idle_w(self) -> Number:
        """What a running cell draws with no traffic."""
        return self.circuit_w + self.amplifier_slope * self.pilot_w

    def budget(self, allowed_w: Array, available_w: Array, gates: Gates) -> Budget:
        """The budget when the policy allows ``allowed_w`` and the battery could give ``available_w``."""

        def traffic_w(supply_w: Array) -> Array:
            return jnp.clip((supply_w - self.idle_w) * (1 / self.amplifier_slope), 0, self.max_traffic_w)

        up = gates.steadied(allowed_w / (available_w + 1e-30)).covers(allowed_w, self.idle_w)
        return Budget(up, traffic_w(allowed_w), traffic_w(available_w))

    def drawn_w(self, up: Array | float, traffic_w: Array) -> Array:
        """What the cell draws while it radiates ``traffic_w`` beside the pilot."""
        return up * self.idle_w + (1 - up) * self.sleep_w + self.amplifier_slope * traffic_w
