"""Small-scale fading: a power gain of mean 1 for every period, user and seed."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.fusion import once, weighted_rows
from jaxsched.base.numerics import cos_and_sin, float_type
from jaxsched.base.parts import STEP, Number, choice, number
from jaxsched.model.draws import BLOCK, Draws, Process
from jaxsched.model.series import periods_in, repeat_field, step_field
from jaxsched.units import LIGHT_M_S

_GOLDEN = (math.sqrt(5) - 1) / 2


class Fading(Process):
    """Base of fading models. `step` gives power gains that broadcast to ``[period, user, seed]``."""


class Scattered(Fading):
    """Fading that is the power of a complex amplitude, so that a radio can mix several over its band."""

    @abc.abstractmethod
    def amplitudes(self, fixed: Any, draws: Draws) -> Array:
        """``[real or imaginary, user, period, seed]``, of mean power 1."""


class _Tones(NamedTuple):
    """The first axes are ``[quadrature, user]``."""

    pace: Array
    """``[tone, 1]``: the phase that each gains in a period, in units of 2**-32 turns, so that it wraps exactly."""
    cos_within: Array
    sin_within: Array
    """``[period, tone]``: of the phase gained from the middle of a block to each period of its second half."""
    cos_first: Array
    sin_first: Array
    """``[tone, seed]``: of the phase in the middle of the first block, times the tone's amplitude."""


class Jakes(Scattered):
    """Rayleigh fading with the Doppler spectrum of a moving user.

    Each quadrature is a sum of tones, ``cos(2π f_D cos(θ_m) t + φ_m)``, with angles spread evenly
    over a quarter circle. Every user and quadrature has its own angles; a seed draws the phases. The tones
    are the same for all seeds, so a block is a matrix product. Its parts that are even and odd about the
    block's middle are computed for half of it.
    """

    speed_m_s: Number = number(3.0, "m/s", 0, 1e3, "Speed of the users", label="speed of the users")
    carrier_hz: Number = number(850e6, "Hz", 1e6, 1e12, "Carrier frequency", label="carrier frequency")
    _: dataclasses.KW_ONLY
    tones: int = choice(16, (16, 32, 64, 128), "Tones in each quadrature; more give truer peaks")

    def prepare(self, draws: Draws) -> _Tones:
        shift = 0.25 * ((np.arange(1, draws.users + 1) * _GOLDEN) % 1)
        angle = np.pi / 2 * (np.arange(self.tones) + 0.5 + np.stack([shift, -shift])[..., None]) / self.tones
        turns = self.speed_m_s * self.carrier_hz / LIGHT_M_S * draws.period_s * np.cos(angle).astype(float_type())
        pace = (turns % 1 * 2.0**32).astype(jnp.uint32)[..., None]
        within = _turns(pace * jnp.arange(BLOCK // 2, dtype=jnp.uint32)) + _turns(pace) / 2
        first = once(within[..., -1:] - draws.uniform_once(draws.users, 2, self.tones).swapaxes(0, 1))
        (cos, sin), angle = cos_and_sin(first - jnp.round(first)), 2 * np.pi * within.swapaxes(-1, -2)
        return _Tones(pace, jnp.cos(angle), jnp.sin(angle), cos / math.sqrt(self.tones), sin / math.sqrt(self.tones))

    def step(self, fixed: _Tones, state: None, draws: Draws) -> tuple[Array, None]:
        return _whole_block([(x * x + y * y).swapaxes(0, 1) for x, y in _halves(fixed, draws)], axis=0), state

    def amplitudes(self, fixed: _Tones, draws: Draws) -> Array:
        return _whole_block(_halves(fixed, draws), axis=2)


def _turns(phase: Array) -> Array:
    return jax.lax.bitcast_convert_type(phase, jnp.int32).astype(float_type()) * 2.0**-32


def _halves(tones: _Tones, draws: Draws) -> list[Array]:
    """The amplitudes before and after the middle of the block, each going away from it."""
    cos, sin = once(cos_and_sin(_turns(tones.pace * draws.period[0])))
    even = weighted_rows(tones.cos_within, once(cos * tones.cos_first - sin * tones.sin_first))
    odd = weighted_rows(tones.sin_within, once(sin * tones.cos_first + cos * tones.sin_first))
    return [even + odd, even - odd]


def _whole_block(halves: list[Array], axis: int) -> Array:
    return jnp.concatenate([jnp.flip(halves[0], axis), halves[1]], axis)


class Rayleigh(Scattered):
    """Rayleigh fading that is independent from period to period."""

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return -jnp.log(draws.uniform(draws.users, fine_below=0)), state

    def amplitudes(self, fixed: None, draws: Draws) -> Array:
        return draws.complex_normal(draws.users)


class NoFading(Fading):
    """Path loss alone."""

    other_name: ClassVar[str] = "none"

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return jnp.ones((BLOCK, 1, 1)), state


class GainSeries(Fading):
    """Your own power gains, the same for every seed. They multiply the path gain."""

    differentiable: ClassVar[bool] = True
    gain: Number = number(
        unit="ratio",
        low=0,
        high=1e6,
        doc="[row, user], data users first",
        ndim=(2,),
        clock=STEP,
        axes="[row, user]",
        if_below="A gain in dB becomes a ratio by 10 ** (gain / 10).",
    )
    repeat: bool = repeat_field()
    _: dataclasses.KW_ONLY
    step_s: Number = step_field()

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return draws.held(self.gain, self.step_s), state

    def duration(self, period_s: float) -> float:
        return periods_in(len(self.gain), self.step_s, period_s, repeats=self.repeat)
