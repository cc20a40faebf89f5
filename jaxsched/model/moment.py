"""`Moment`: the time, and random numbers, for a scheduler or a policy in one period."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsched.base.numerics import float_type
from jaxsched.model.draws import BLOCK, RARE, Family, uniform


@dataclasses.dataclass(frozen=True)
class Moment:
    keys: Array
    """uint32 ``[2, seed]``."""
    block: Array
    offset: Array
    period_s: Array
    family: int = Family.SCHEDULER

    @staticmethod
    def first(seeds: int, period_s: Array) -> "Moment":
        return Moment(jnp.zeros((2, seeds), jnp.uint32), jnp.int32(0), jnp.int32(0), period_s)

    @property
    def periods(self) -> Array:
        """How many periods have passed, as a float."""
        return self.block.astype(float_type()) * BLOCK + self.offset

    def uniform(self, *shape: int, stream: int = 0, once: bool = False) -> Array:
        offset = self.offset.astype(jnp.uint32)
        fine_below = 0.0 if once else RARE  # one draw in a whole run cannot show so small a chance
        return uniform(self.keys, self.block, offset, shape, self.family, stream, once=once, fine_below=fine_below)


class SeesMoment:
    """The part of a `Cell` and of a `Supply` that tells the time and draws random numbers."""

    moment: Moment

    @property
    def time_s(self) -> Array:
        """The time at the start of this period."""
        return self.moment.periods * self.moment.period_s

    def uniform(self, *shape: int, stream: int = 0, once: bool = False) -> Array:
        """``[*shape, seed]`` in (0, 1), new in every period unless ``once``. They follow the run's ``seed``.

        Two calls in one period give the same numbers unless their ``stream`` differs.
        """
        return self.moment.uniform(*shape, stream=stream, once=once)

    def normal(self, *shape: int, stream: int = 0, once: bool = False) -> Array:
        """Standard normal numbers, made from `uniform`'s."""
        return ndtri(self.uniform(*shape, stream=stream, once=once))
