"""Fading over the subbands. Their amplitudes are correlated as an exponential delay profile makes them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.model.draws import Blockwise, Draws, as_block
from jaxsched.model.fading import Fading, Scattered

_RIDGE = 2e-5
"""Power that is left unexplained, so that rounding cannot blow up where the subbands fade almost as one."""
_UNROLLED_MODES = 6


def _spread_out(subbands: int) -> list[int]:
    """All subbands, each as far as possible from those before it."""
    order, distance = list[int](), np.full(subbands, np.inf)
    while len(order) < subbands:
        order.append(int(distance.argmax()))
        distance = np.minimum(distance, abs(np.arange(subbands) - order[-1]))
    return order


def mixing(turns: Any, subbands: int, modes: int) -> Array:
    """``[subband, mode]``: the first columns of a Cholesky factor of the correlation ``1 / (1 + 2πj Δf τ)``.

    ``turns`` is the delay spread times the width of a subband. Unlike eigenvectors, the factor is continuous in it,
    so runs that differ a little stay paired.
    """
    apart = jnp.arange(subbands, dtype=float)[:, None] - jnp.arange(subbands, dtype=float)

    def explain(left: Array, pivot: Array) -> tuple[Array, Array]:
        column = left[:, pivot] * jax.lax.rsqrt(jnp.maximum(left[pivot, pivot].real, 0) + _RIDGE)
        return left - column[:, None] * column.conj(), column

    correlation = 1 / (1 + 2j * np.pi * turns * apart)
    return jax.lax.scan(explain, correlation, jnp.array(_spread_out(subbands)[:modes]))[1].T


@dataclasses.dataclass(frozen=True)
class Selective(Blockwise):
    """Gives ``[period, user, subband, seed]``, from ``modes`` independent copies of ``fading`` for each user."""

    fading: Scattered
    turns: Any
    subbands: int
    modes: int

    def _copies(self, draws: Draws) -> Draws:
        return dataclasses.replace(draws, users=draws.users * self.modes)

    def prepare(self, draws: Draws) -> tuple[Any, Array]:
        factor = mixing(self.turns, self.subbands, self.modes)
        factor = jnp.stack([factor.real, factor.imag])
        return self.fading.prepare(self._copies(draws)), factor * jax.lax.rsqrt((factor**2).sum((0, 2)))[:, None]

    def step(self, fixed: tuple[Any, Array], state: None, draws: Draws) -> tuple[Array, None]:
        own, (a, b) = fixed
        amplitudes = self.fading.amplitudes(own, self._copies(draws))
        x, y = amplitudes.reshape(2, draws.users, self.modes, *amplitudes.shape[2:])

        def mixed(factor: Array, copies: Array) -> Any:
            if self.modes > _UNROLLED_MODES:
                return jnp.einsum("sm,umpn->pusn", factor, copies, precision="highest")
            return sum(factor[:, m, None] * copies[:, m, :, None].swapaxes(0, 1) for m in range(self.modes))

        return (mixed(a, x) - mixed(b, y)) ** 2 + (mixed(a, y) + mixed(b, x)) ** 2, state


@dataclasses.dataclass(frozen=True)
class Flat(Blockwise):
    """Gives all subbands the gain of ``fading``."""

    fading: Fading

    def prepare(self, draws: Draws) -> Any:
        return self.fading.prepare(draws)

    def init(self, draws: Draws) -> Any:
        return self.fading.init(draws)

    def step(self, fixed: Any, state: Any, draws: Draws) -> tuple[Array, Any]:
        gains, state = self.fading.step(fixed, state, draws)
        return as_block(gains, (draws.users,))[:, :, None], state
