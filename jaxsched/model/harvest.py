"""Energy that arrives in each period."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.parts import DAY, STEP, Number, number
from jaxsched.model.draws import BLOCK, Draws, Process
from jaxsched.model.series import day_field, periods_in, repeat_field, step_field

MAINS_W = 1e12
"""More than any cell can draw."""


class Harvest(Process):
    """Base of energy sources. `step` gives joules that broadcast to ``[period, seed]``."""

    is_mains: ClassVar[bool] = False

    def long_run_mean_w(self, period_s: float) -> float | None:
        """The long-run mean, where it is known without a run."""
        return None


class Bernoulli(Harvest):
    """A packet of energy arrives with a constant chance, or with one that follows the time of day."""

    differentiable: ClassVar[bool] = True
    probability: Number = number(
        0.8,
        "",
        0,
        1,
        "Chance of a packet, p; a list divides the day evenly",
        ndim=(0, 1),
        label="chance of an energy packet, p",
        clock=DAY,
    )
    packet_j: Number = number(30e-6, "J", 0, 1e9, "Energy in a packet, e", label="energy in a packet")
    day_s: Number = day_field()

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        chance = draws.daily(self.probability, self.day_s)
        return self.packet_j * draws.gates.chance(draws.uniform(), chance), state

    def long_run_mean_w(self, period_s: float) -> float:
        return np.mean(self.probability) * self.packet_j / period_s


class Markov(Harvest):
    """A sky that is sunny or dark in spells. Every sunny period brings a packet."""

    differentiable: ClassVar[bool] = True
    to_sunny: Number = number(
        0.04, "", 0, 1, "Chance that a dark period is followed by a sunny one", label="chance of turning sunny"
    )
    to_dark: Number = number(
        0.01, "", 0, 1, "Chance that a sunny period is followed by a dark one", label="chance of turning dark"
    )
    packet_j: Number = number(30e-6, "J", 0, 1e9, "Energy in a packet, e", label="energy in a packet")

    def init(self, draws: Draws) -> Array:
        """Start in the long-run distribution; a sky that never changes is sunny."""
        return draws.gates.chance(
            draws.uniform_once(), (self.to_sunny + 1e-15) / (self.to_sunny + self.to_dark + 1e-15)
        )

    def step(self, fixed: None, state: Array, draws: Draws) -> tuple[Array, Array]:
        def change(sunny: Array, turns: tuple[Array, Array]) -> tuple[Array, Array]:
            return sunny * (1 - turns[0]) + (1 - sunny) * turns[1], sunny

        darkens = draws.gates.chance(draws.uniform(), self.to_dark)
        clears = draws.gates.chance(draws.uniform(stream=1), self.to_sunny)
        state, sunny = jax.lax.scan(change, state, (darkens, clears))
        return self.packet_j * sunny, state

    def long_run_mean_w(self, period_s: float) -> float:
        return (self.to_sunny + 1e-15) / (self.to_sunny + self.to_dark + 1e-15) * self.packet_j / period_s


class EnergySeries(Harvest):
    """Your own energy for each period, the same for every seed. With ``step_s``, each row holds for that long."""

    differentiable: ClassVar[bool] = True
    energy_j: Number = number(unit="J", low=0, high=1e9, doc="Energy in each period", ndim=(1,), clock=STEP)
    repeat: bool = repeat_field()
    _: dataclasses.KW_ONLY
    step_s: Number = step_field()

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return draws.held(self.energy_j, self.step_s), state

    def duration(self, period_s: float) -> float:
        return periods_in(len(self.energy_j), self.step_s, period_s, repeats=self.repeat)

    def long_run_mean_w(self, period_s: float) -> float:
        return np.mean(self.energy_j) / period_s


class PowerSeries(Harvest):
    """Power that changes every ``step_s`` seconds, such as a panel's output through real weather."""

    differentiable: ClassVar[bool] = True
    power_w: Number = number(unit="W", low=0, high=1e9, doc="Mean power in each step", ndim=(1,), clock=STEP)
    step_s: Number = step_field(3600.0, "Length of a step")
    repeat: bool = repeat_field()

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return draws.period_s * draws.held(self.power_w, self.step_s), state

    def duration(self, period_s: float) -> float:
        return periods_in(len(self.power_w), self.step_s, period_s, repeats=self.repeat)

    def long_run_mean_w(self, period_s: float) -> float:
        return float(np.mean(self.power_w))


class Grid(Harvest):
    """Mains power: the cell may always use its full power, and the battery stays full."""

    is_mains: ClassVar[bool] = True

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return jnp.full((BLOCK, 1), MAINS_W * draws.period_s), state

    def long_run_mean_w(self, period_s: float) -> float:
        return math.inf
