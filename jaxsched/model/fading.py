"""Small-scale fading: a power gain of mean 1 for every period, user and seed."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base import backend
from jaxsched.base.fusion import once
from jaxsched.base.numerics import float_type
from jaxsched.base.parts import Number, choice, number
from jaxsched.model.draws import BLOCK, Draws, Process
from jaxsched.units import LIGHT_M_S

_GOLDEN = (math.sqrt(5) - 1) / 2


class Fading(Process):
    """Base of fading models. `step` gives power gains that broadcast to ``[period, user, seed]``."""


class Scattered(Fading):
    """Fading that is the power of a complex amplitude, so that a radio can mix several over its band."""

    @abc.abstractmethod
    def amplitudes(self, fixed: Any, draws: Draws) -> Array:
        """``[real or imaginary, user, period, seed]``, of mean power 1."""


class Jakes(Scattered):
    """Rayleigh fading with the Doppler spectrum of a moving user.

    Each quadrature is a sum of tones, ``cos(2π f_D cos(θ_m) t + φ_m)``, with angles spread evenly
    over a quarter circle. Every user and quadrature has its own angles; a seed draws the phases. As
    seeds share the tones, a block of all seeds is one matrix product.
    """

    speed_m_s: Number = number(3.0, "m/s", 0, 1e3, "Speed of the users", label="speed of the users")
    carrier_hz: Number = number(850e6, "Hz", 1e6, 1e12, "Carrier frequency", label="carrier frequency")
    _: dataclasses.KW_ONLY
    tones: int = choice(16, (16, 32, 64, 128), "Tones in each quadrature; more give truer peaks")

    def prepare(self, draws: Draws) -> tuple[Array, Array, Array, Array]:
        shift = 0.25 * ((np.arange(1, draws.users + 1) * _GOLDEN) % 1)
        angle = np.pi / 2 * (np.arange(self.tones) + 0.5 + np.stack([shift, -shift])[..., None]) / self.tones
        turns = self.speed_m_s * self.carrier_hz / LIGHT_M_S * draws.period_s * np.cos(angle).astype(float_type())
        # In units of 2**-32 turns, phases wrap exactly and never lose precision.
        pace = (turns % 1 * 2.0**32).astype(jnp.uint32)[:, :, None, :]
        within = _radians(pace * jnp.arange(BLOCK, dtype=jnp.uint32)[:, None])
        phase = 2 * jnp.pi * draws.uniform_once(draws.users, 2, self.tones).swapaxes(0, 1)
        weights = jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], axis=2) / math.sqrt(self.tones)
        padding = max(backend.current().narrowest_product - weights.shape[-1], 0)
        weights = jnp.pad(weights, [(0, 0)] * 3 + [(0, padding)])
        return pace, jnp.cos(within), jnp.sin(within), weights

    def step(self, fixed: Any, state: None, draws: Draws) -> tuple[Array, None]:
        x, y = self.amplitudes(fixed, draws)
        return (x * x + y * y).swapaxes(0, 1), state

    def amplitudes(self, fixed: Any, draws: Draws) -> Array:
        pace, cos, sin, weights = fixed
        start = _radians(pace * draws.period[0])
        cos0, sin0 = once((jnp.cos(start), jnp.sin(start)))
        tones = jnp.concatenate([cos0 * cos - sin0 * sin, sin0 * cos + cos0 * sin], axis=-1)
        return jnp.matmul(tones, weights, precision="highest")[..., : draws.keys.shape[-1]]


def _radians(phase: Array) -> Array:
    return jax.lax.bitcast_convert_type(phase, jnp.int32).astype(float_type()) * (2 * math.pi / 2**32)


class Rayleigh(Scattered):
    """Rayleigh fading that is independent from period to period."""

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return -jnp.log(draws.uniform(draws.users)), state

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
    gain: Number = number(unit="ratio", low=0, high=1e6, doc="[period, user], data users first", ndim=(2,))
    repeat: bool = choice(False, (False, True), "Start again at the end")

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return self.gain[draws.position(len(self.gain)), :, None], state

    def duration(self, period_s: float) -> float:
        return math.inf if self.repeat and len(self.gain) else len(self.gain)
