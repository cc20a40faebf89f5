"""`Activity`: what a rule of sleep sees of one period, and the clock of its timers."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.numerics import float_type
from jaxsched.model.draws import BLOCK
from jaxsched.model.moment import Moment, SeesMoment

LONGEST_PERIODS = 2_000_000_000
"""Counters are integers, as a float32 would stall after hours. They stop just short of this."""
_GOLDEN = np.uint32(0x9E3779B9)
_MARGIN = 1e-3


def whole_periods(seconds: Any, moment: Moment, ago: Any = 0) -> Array:
    """A span that began ``ago`` periods before ``moment``, rounded up or down so that its mean is right.

    So a metric changes smoothly with a span, and one of whole periods stays as it is.
    """
    bits = (moment.block * BLOCK + moment.offset - ago + 1).astype(jnp.uint32)
    for _ in range(2):  # a hash of the first period, as two spans must not round alike
        bits = bits * _GOLDEN
        bits ^= bits >> 15
    chance = ((bits * _GOLDEN) >> 8).astype(jnp.int32).astype(float_type()) / 2**24
    periods = jnp.minimum(seconds / moment.period_s, LONGEST_PERIODS)
    return jnp.floor(periods + jnp.clip(chance, _MARGIN, 1 - _MARGIN)).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class Activity(SeesMoment):
    """The cell after this period's arrivals. Each number broadcasts to ``[seed]``."""

    level: Array
    """0 while awake, and else the level of sleep, from 1."""
    waking: Array
    """True while it wakes, when the rule's answer has no effect."""
    queue_bits: Any
    """``[user, seed]``: what has reached the site and waits. With full buffers it is None."""
    calls: Array
    """How many are in progress or wait."""
    charge_j: Array
    fill: Array
    """The usable charge, as a share of a full battery's."""
    timers_s: list[Any]
    """Each level's timer. It is infinite for a level that beacons rule out."""
    day_s: Any
    idle_periods: Array
    """It is −1 if the last period left work undone."""
    waited_periods: Array
    moment: Moment

    @property
    def time_of_day_s(self) -> Array:
        """In a day of ``power.day_s``. A run starts at midnight."""
        return self.time_s % self.day_s

    @property
    def idle_s(self) -> Array:
        """For how long the cell had no call and nothing queued, before this period's arrivals."""
        return jnp.maximum(self.idle_periods, 0) * self.moment.period_s

    @property
    def waited_s(self) -> Array:
        """For how long bits or calls have waited while the cell slept."""
        return self.waited_periods * self.moment.period_s

    def idle_for(self, seconds: Any) -> Array:
        """Whether `idle_s` has reached ``seconds``, with no work left undone."""
        return self.idle_periods >= whole_periods(seconds, self.moment, ago=self.idle_periods)

    def waited_for(self, seconds: Any) -> Array:
        return self.waited_periods >= whole_periods(seconds, self.moment, ago=self.waited_periods)
