"""The bits that arrive for each data user."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsched.base import backend
from jaxsched.base.fusion import once
from jaxsched.base.parts import Number, choice, number
from jaxsched.model.draws import BLOCK, Draws, Process, day_field

_MANY_FILES = 40.0
"""From this many files a period, their number is drawn from a normal law."""


class QueueTerms(NamedTuple):
    """What the queues must know of the traffic."""

    limit_bits: Array | None
    file_bits: Array | None = None
    """The size of every file, where the bits come as files."""


class Traffic(Process):
    """Base of traffic. `step` gives bits that broadcast to ``[period, data user, seed]``."""

    def queue_terms(self) -> QueueTerms:
        return QueueTerms(getattr(self, "limit_bits", None))


class FullBuffer(Traffic):
    """Every user always has data, so there are no queues."""

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return jnp.full((BLOCK, 1, 1), jnp.inf), state


def _limit_field() -> Any:
    return number(
        None, "bit", 1, 1e18, "The most that each user's queue holds; the rest is dropped", label="queue limit"
    )


class DailyTraffic(Traffic):
    """Traffic whose load follows the time of day."""

    _: dataclasses.KW_ONLY
    limit_bits: Number = _limit_field()
    profile: Number = number((1.0,), "ratio", 0, 1e6, "Factors on the load, which divide the day evenly", ndim=(1,))
    day_s: Number = day_field()

    def check(self) -> None:
        if not len(self.profile):
            raise ValueError("traffic.profile = [] is empty: give one factor, or one for each hour.")

    @abc.abstractmethod
    def mean_offered_bps(self) -> Number:
        """For each user or for all, where the profile is 1."""

    def _per_period(self, per_s: Array, draws: Draws) -> Array:
        """``[period, user or 1, 1]``."""
        factor = draws.daily(self.profile, self.day_s)
        return factor[:, None] * jnp.reshape(per_s, (-1, 1)) * draws.period_s


class Files(DailyTraffic):
    """Files of one size arrive at random, as a Poisson process: 3GPP's FTP model 3."""

    rate_per_s: Number = number(
        0.2,
        "1/s",
        0,
        1e9,
        "Files a second for each user, or a list by user",
        ndim=(0, 1),
        label="file arrivals for each user",
        by_user=True,
    )
    size_bits: Number = number(4e5, "bit", 1, 1e15, "Size of a file", label="file size")

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        mean = self._per_period(self.rate_per_s, draws)
        return self.size_bits * _poisson(once(draws.uniform(draws.data_users)), mean), state

    def mean_offered_bps(self) -> Number:
        return self.rate_per_s * self.size_bits

    def queue_terms(self) -> QueueTerms:
        return QueueTerms(self.limit_bits, file_bits=self.size_bits)


class _Counting(NamedTuple):
    k: Array
    chance: Array
    """Of exactly k."""
    tail: Array
    """The chance of more than k."""
    files: Array


def _poisson(uniform: Array, mean: Array) -> Array:
    """A Poisson count, by inverting the tail probability. Unlike the CDF, that stays accurate for a tiny mean."""

    few = jnp.where(mean < _MANY_FILES, mean, 0)

    def count_one_more(loop: _Counting) -> _Counting:
        chance = loop.chance * few / (loop.k + 1)
        return _Counting(loop.k + 1, chance, loop.tail - chance, loop.files + (uniform < loop.tail))

    def any_more(loop: _Counting) -> Array:
        left = (loop.k < few) | (loop.chance > 1e-9)  # rounding may leave a tail that no later count would use up
        return jnp.any((uniform < loop.tail) & left)

    first = count_one_more(_Counting(jnp.zeros(()), jnp.exp(-few), -jnp.expm1(-few), jnp.zeros_like(uniform)))
    count = jax.lax.while_loop(any_more, count_one_more, first).files

    def with_many() -> Array:
        return jnp.where(mean < _MANY_FILES, count, jnp.maximum(jnp.round(mean - jnp.sqrt(mean) * ndtri(uniform)), 0))

    if not backend.current().branches:
        return with_many()
    return jax.lax.cond(jnp.any(mean >= _MANY_FILES), with_many, lambda: count)


class SteadyRate(DailyTraffic):
    """Bits arrive evenly, as from a stream."""

    differentiable: ClassVar[bool] = True
    rate_bps: Number = number(
        50e3,
        "bit/s",
        0,
        1e13,
        "Rate for each user, or a list by user",
        ndim=(0, 1),
        label="load for each user",
        by_user=True,
    )

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return self._per_period(self.rate_bps, draws), state

    def mean_offered_bps(self) -> Number:
        return self.rate_bps


class TrafficSeries(Traffic):
    """Your own arrivals, the same for every seed."""

    differentiable: ClassVar[bool] = True
    bits: Number = number(unit="bit", low=0, high=1e15, doc="[period, data user]", ndim=(2,), by_user=True)
    repeat: bool = choice(False, (False, True), "Start again at the end")
    _: dataclasses.KW_ONLY
    limit_bits: Number = _limit_field()

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return self.bits[draws.position(len(self.bits)), :, None], state

    def duration(self, period_s: float) -> float:
        return math.inf if self.repeat and len(self.bits) else len(self.bits)
