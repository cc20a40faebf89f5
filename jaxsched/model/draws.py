"""Time and random numbers for one block of periods, and the processes that consume them.

A draw is a pure function of (seed's key, stream, period, position), so it cannot depend on the batch,
the chunking, the scheduler or where a run was paused.
"""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base import fusion
from jaxsched.base.checks import whole
from jaxsched.base.logarithm import log
from jaxsched.base.numerics import cos_and_sin, float_type
from jaxsched.base.parts import Part
from jaxsched.model.gates import Gates

BLOCK = 32
"""Periods drawn at once. Time is counted as (block, offset), so that it may pass 2**31 periods."""

MOST_NUMBERS = 2**20
"""For one seed in one period of one stream."""
_STREAMS = 64
_ERA_BLOCKS = 2**32 // BLOCK
_GOLDEN = 0x9E3779B9
_STEPS = 2**23
"""A random word gives one of so many even steps between 0 and 1, which is all that float32 holds near 1."""
RARE = 2.0**-13
"""Below this, uniform numbers get further bits. A larger chance is at most 0.05% off without them."""
_WHOLE_WITHIN, _MOST_WHOLE = 4e-7, 2**26
"""A step this close to a whole number of periods is one, as float32 rounds both. A longer one would overflow."""


class Family(enum.IntEnum):
    """Whose random numbers they are. No two families share any."""

    FADING = 0
    HARVEST = 1
    SCHEDULER = 2
    POLICY = 3
    TRAFFIC = 4
    CALLS = 5
    DROPS = 6
    WAITS = 7
    SLEEP = 8


def threefry(key: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Threefry-2x32-20 (Salmon et al. 2011), the generator behind `jax.random`, on NumPy or JAX arrays.

    It is spelt out because JAX's own is a loop on the CPU; this fuses into one kernel, seeds last.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = first + words[0], second + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ ((y << turn) | (y >> (32 - turn)))
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + group
    return x, y


def uniform(
    keys: Array,
    block: Array,
    offset: Array,
    shape: tuple[int, ...],
    family: int,
    stream: int,
    *,
    once: bool,
    fine_below: float = 0.0,
) -> Array:
    """Numbers in (0, 1), ``[..., *shape, seed]``, for the periods ``offset`` of ``block``, or ``once`` for all.

    They lie in the middles of steps of 1.2e-7, which is too coarse to compare with a small chance. So one below
    ``fine_below`` is placed within its step by the generator's other word.
    """
    first, second = _words(keys, block, offset, shape, family, stream, once=once)
    if not fine_below:
        return _in_unit_interval(first ^ second)
    step = _step_of(first ^ second)
    return (step + jnp.where(step < fine_below * _STEPS, _in_unit_interval(first), 0.5)) / _STEPS


def _words(
    keys: Array, block: Array, offset: Array, shape: tuple[int, ...], family: int, stream: int, *, once: bool
) -> tuple[Array, Array]:
    size = math.prod(shape)
    if not 0 <= size <= MOST_NUMBERS:
        raise ValueError(
            f"shape = {shape} asks for {size:,} random numbers in one draw: ask for at most {MOST_NUMBERS:,}, and "
            "take any more with another `stream`."
        )
    # The counter has room for two families. Each further pair has a key of its own.
    pair, member = divmod(family, 2)
    stream = whole("stream", stream, 0, _STREAMS - 1) + _STREAMS * (2 * member + once)
    block = jnp.uint32(0) if once else block.astype(jnp.uint32)
    period, era = block * BLOCK + (0 if once else offset), (block // _ERA_BLOCKS) << 28
    place = jnp.arange(size, dtype=jnp.uint32).reshape(*shape, 1)
    key = (keys[0] ^ np.uint32(pair * _GOLDEN % 2**32), keys[1])
    return threefry(key, period, era | (stream << 20) | place)


def _step_of(word: Array) -> Array:
    return (word >> 9).astype(jnp.int32).astype(float_type())


def _in_unit_interval(word: Array) -> Array:
    return (_step_of(word) + 0.5) / _STEPS


def _box_muller(first: Array, second: Array) -> Array:
    radius = fusion.once(jnp.sqrt(-log(_in_unit_interval(first))))
    cos, sin = cos_and_sin(fusion.once(_in_unit_interval(second) - 0.5))
    return fusion.once(jnp.stack([radius * cos, radius * sin]))


@dataclasses.dataclass(frozen=True)
class Draws:
    """What a fading, harvest or traffic process may use to make one block of periods."""

    keys: Array
    """uint32 ``[2, seed]``."""
    block: Array
    period_s: Array
    users: int
    """Data and voice users together."""
    gates: Gates
    family: int
    """The `Family` of its random numbers."""
    data_users: int = 0
    numbers: Array | None = None
    """uint32 ``[seed]``: each seed's number in its run. Only a placement that asks for them gets them."""

    @property
    def period(self) -> Array:
        """uint32 ``[period]``: each period's number, modulo 2**32."""
        return self.block.astype(jnp.uint32) * BLOCK + jnp.arange(BLOCK, dtype=jnp.uint32)

    @property
    def time_s(self) -> Array:
        """``[period]``: the time at the middle of each period."""
        return (self.block.astype(float_type()) * BLOCK + (jnp.arange(BLOCK) + 0.5)) * self.period_s

    def position(self, length: int) -> Array:
        """``[period]``: each period's number modulo ``length``, exact however long the run."""
        start = self.block.astype(jnp.uint32) % length * BLOCK
        return (start + jnp.arange(BLOCK, dtype=jnp.uint32)) % length

    def uniform(self, *shape: int, stream: int = 0, fine_below: float = RARE) -> Array:
        """``[period, *shape, seed]`` in (0, 1). Each ``stream`` gives independent numbers.

        They come in steps of 1.2e-7, and below ``fine_below`` in steps of 1e-14, so that a rare event has its chance.
        """
        offset = jnp.arange(BLOCK, dtype=jnp.uint32).reshape(-1, *[1] * len(shape), 1)
        return uniform(self.keys, self.block, offset, shape, self.family, stream, once=False, fine_below=fine_below)

    def complex_normal(self, count: int) -> Array:
        """``[real or imaginary, count, period, seed]``, of mean power 1. Each takes one call of the generator."""
        offset = jnp.arange(BLOCK, dtype=jnp.uint32)[:, None]
        words = _words(self.keys, self.block, offset, (count, 1), self.family, stream=0, once=False)
        return _box_muller(*words)

    def uniform_once(self, *shape: int, stream: int = 0) -> Array:
        """``[*shape, seed]`` in (0, 1): the same numbers in every block."""
        numbers = uniform(self.keys, self.block, jnp.uint32(0), shape, self.family, stream, once=True)
        return fusion.once(numbers)  # or XLA would compile the generator again for each use of them

    def held(self, values: Array, step_s: Array | None) -> Array:
        """``[period, ..., 1]``: the row in force in the middle of each period, of a list that repeats.

        Each row lasts ``step_s``, or one period if that is None. Every number that changes with time goes through here.
        """
        if len(values) == 1:
            return jnp.broadcast_to(values[0], (BLOCK, *values.shape[1:]))[..., None]
        rows = self.position(len(values)) if step_s is None else self._rows(len(values), step_s)
        return values[rows, ..., None]

    def _rows(self, length: int, step_s: Array) -> Array:
        """After some hours, `time_s` no longer tells one period from the next. So whole periods are counted exactly."""
        by_time = (jnp.floor(self.time_s / step_s).astype(jnp.int32) % length).astype(jnp.uint32)
        periods = step_s / self.period_s
        whole_periods = jnp.clip(jnp.round(periods), 1, _MOST_WHOLE)
        is_whole = jnp.abs(periods - whole_periods) <= _WHOLE_WITHIN * whole_periods
        # The period's number may not fit in 32 bits, so the block's is divided first.
        divisor = whole_periods.astype(jnp.uint32)
        quotient, remainder = jnp.divmod(self.block.astype(jnp.uint32), divisor)
        rows = quotient % length * BLOCK + (remainder * BLOCK + jnp.arange(BLOCK, dtype=jnp.uint32)) // divisor
        return jnp.where(is_whole, rows % length, by_time)

    def daily(self, values: Array, day_s: Array) -> Array:
        """`held`, for a list that divides the day evenly. One number holds all day."""
        return self.held(values, day_s / len(values)) if jnp.ndim(values) else values


def as_block(values: Array, shape: tuple[int, ...]) -> Array:
    """A process's values as ``[period, *shape, seed or 1]``. Each period's broadcast by themselves."""
    whole = (BLOCK, *shape, values.shape[-1] if jnp.ndim(values) > 1 else 1)
    return jnp.broadcast_to(jnp.expand_dims(values, range(1, 1 + len(whole) - jnp.ndim(values))), whole)


class Blockwise(abc.ABC):
    """Something that the scheduler cannot influence, made a block at a time."""

    def prepare(self, draws: Draws) -> Any:
        """Arrays that stay fixed for the whole run."""
        return None

    def init(self, draws: Draws) -> Any:
        """The state before the first block: a pytree of arrays with seeds last."""
        return None

    @abc.abstractmethod
    def step(self, fixed: Any, state: Any, draws: Draws) -> tuple[Array, Any]:
        """One block of values, periods first and seeds last, and the next state."""


@dataclasses.dataclass(frozen=True)
class Memoryless(Blockwise):
    """A process that has no state."""

    values: Callable[[Draws], Array]

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return self.values(draws), state


class Process(Part, Blockwise):
    """A `Blockwise` that is a part of the scenario."""

    differentiable: ClassVar[bool] = False
    """Whether derivatives with respect to this process's own fields are sound."""

    def duration(self, period_s: float) -> float:
        """How many periods the process can supply."""
        return math.inf
