"""The bits that arrive for each data user."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsched.base.checks import is_stored, is_traced
from jaxsched.base.fusion import once
from jaxsched.base.parts import STEP, Number, choice, number
from jaxsched.model.draws import BLOCK, Blockwise, Draws, Memoryless, Process
from jaxsched.model.file_sizes import poisson, sized
from jaxsched.model.series import day_field, periods_in, profile_field, repeat_field, step_field


class QueueTerms(NamedTuple):
    """What the queues must know of the traffic."""

    limit_bits: Array | None
    deadline_s: Array | None = None
    file_bits: Any = None
    """The mean size of a file, where the bits come as files."""
    sizes_vary: bool = False


class Arrivals(NamedTuple):
    """``[user, seed]``: what comes in a period. Only files of random sizes need more than the bits."""

    bits: Array
    files: Any = None
    size_bits: Any = None
    """Of one of the files, chosen at random."""
    behind_bits: Any = None
    """Of the files that come after that one."""

    @staticmethod
    def of(drawn: Array, terms: QueueTerms, shape: tuple[int, ...]) -> "Arrivals":
        """From one period of a `Traffic.as_process`."""
        return Arrivals(*(jnp.broadcast_to(x, shape) for x in (drawn if terms.sizes_vary else [drawn])))

    def as_files(self, terms: QueueTerms, chance: Array) -> "Arrivals":
        """With every field filled. The uniform ``chance`` chooses among files of one size."""
        if terms.sizes_vary:
            return self._replace(files=jnp.where(self.bits > 0, self.files, 0))
        files, size_bits = jnp.round(self.bits / terms.file_bits), terms.file_bits + 0 * self.bits
        return Arrivals(self.bits, files, size_bits, behind_bits=jnp.floor(chance * files) * size_bits)


class Traffic(Process):
    """Base of traffic. `step` gives bits that broadcast to ``[period, data user, seed]``."""

    def queue_terms(self) -> QueueTerms:
        return QueueTerms(getattr(self, "limit_bits", None))

    def as_process(self) -> Blockwise:
        """What a run draws from. Each of its periods has the shape `drawn_shape`."""
        return self

    def drawn_shape(self, data_users: int) -> tuple[int, ...]:
        return (len(Arrivals._fields), data_users) if self.queue_terms().sizes_vary else (data_users,)


class FullBuffer(Traffic):
    """Every user always has data, so there are no queues."""

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return jnp.full((BLOCK, 1, 1), jnp.inf), state


def _limit_field() -> Any:
    return number(
        None, "bit", 1, 1e18, "The most that each user's queue holds; the rest is dropped", label="queue limit"
    )


def _deadline_field() -> Any:
    return number(None, "s", 1e-6, 1e9, "A bit that takes longer counts as late", smooth=False, label="deadline")


class DailyTraffic(Traffic):
    """Traffic whose load follows the time of day."""

    _: dataclasses.KW_ONLY
    limit_bits: Number = _limit_field()
    profile: Number = profile_field()
    day_s: Number = day_field()
    deadline_s: Number = _deadline_field()

    def check(self) -> None:
        if not len(self.profile):
            raise ValueError("traffic.profile = [] is empty: give one factor, or one for each hour.")

    def queue_terms(self) -> QueueTerms:
        return QueueTerms(self.limit_bits, self.deadline_s)

    @abc.abstractmethod
    def mean_offered_bps(self) -> Number:
        """For each user or for all, where the profile is 1."""

    def _per_period(self, per_s: Array, draws: Draws) -> Array:
        """``[period, user or 1, 1]``."""
        factor = draws.daily(self.profile, self.day_s)
        return factor[:, None] * jnp.reshape(per_s, (-1, 1)) * draws.period_s


class Files(DailyTraffic):
    """Files arrive at random, as a Poisson process: 3GPP's FTP model 3."""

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
    size_bits: Number = number(4e5, "bit", 1, 1e15, "Size of a file, or its mean", label="file size")
    _: dataclasses.KW_ONLY
    sizes: str = choice("fixed", ("fixed", "exponential", "lognormal", "pareto"), "Distribution of the sizes")
    lognormal_sigma: Number = number(1.0, "", 0, 3, "Standard deviation of ln(size)", label="spread of ln(size)")
    pareto_shape: Number = number(2.5, "", 1.1, 100, "Exponent of the tail of Pareto sizes", label="Pareto shape")

    def check(self) -> None:
        super().check()
        if not is_traced(self) and not is_stored() and any(self.conflicts().values()):
            raise ValueError(
                f"traffic.limit_bits = {self.limit_bits:g} is below size_bits = {self.size_bits:g}, so every file "
                "would be dropped: raise it to one file or more."
            )

    def conflicts(self) -> dict[str, Any]:
        if self.limit_bits is None or self.sizes != "fixed":
            return {}
        return {"limit_bits must hold one file of size_bits": self.limit_bits < self.size_bits}

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        return self.arrivals(draws).bits, state

    def arrivals(self, draws: Draws) -> Arrivals:
        files = poisson(once(draws.uniform(draws.data_users)), self._per_period(self.rate_per_s, draws))
        if self.sizes == "fixed":
            return Arrivals(self.size_bits * files)
        shares = sized(jax.lax.stop_gradient(files), jax.lax.stop_gradient(self)._relative_size, draws)
        bits, size_bits, behind_bits = (self.size_bits * x for x in shares)
        return Arrivals(bits, files, size_bits, behind_bits)

    def _relative_size(self, uniform: Array) -> Array:
        """A size over the mean size."""
        if self.sizes == "exponential":
            return -jnp.log(uniform)
        if self.sizes == "lognormal":
            return jnp.exp(self.lognormal_sigma * (ndtri(uniform) - self.lognormal_sigma / 2))
        return (1 - 1 / self.pareto_shape) * uniform ** (-1 / self.pareto_shape)

    def as_process(self) -> Blockwise:
        return self if self.sizes == "fixed" else Memoryless(lambda draws: jnp.stack(self.arrivals(draws), axis=1))

    def mean_offered_bps(self) -> Number:
        return self.rate_per_s * self.size_bits

    def queue_terms(self) -> QueueTerms:
        return super().queue_terms()._replace(file_bits=self.size_bits, sizes_vary=self.sizes != "fixed")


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


def _arrivals_field(unit: str, high: float, doc: str, *, replaces: str) -> Any:
    return number(
        None, unit, 0, high, doc, ndim=(2,), by_user=True, replaces=replaces, clock=STEP, axes="[row, data user]"
    )


class TrafficSeries(Traffic):
    """Your own arrivals, the same for every seed. Give ``rate_bps`` or ``bits``, as ``[row, data user]``.

    Each row holds for ``step_s``, or for one period. So ``bits`` arrive in every period of their row.
    """

    differentiable: ClassVar[bool] = True
    bits: Number = _arrivals_field(
        "bit", 1e15, "Arrivals in each period of a row, [row, data user]", replaces="rate_bps"
    )
    repeat: bool = repeat_field()
    _: dataclasses.KW_ONLY
    limit_bits: Number = _limit_field()
    deadline_s: Number = _deadline_field()
    step_s: Number = step_field()
    rate_bps: Number = _arrivals_field("bit/s", 1e13, "The same as a rate, in place of bits", replaces="bits")

    def check(self) -> None:
        if (self.bits is None) == (self.rate_bps is None):
            given = "neither bits nor rate_bps" if self.bits is None else "both bits and rate_bps"
            raise ValueError(f"traffic = TrafficSeries has {given}: give one of them, as [row, data user].")

    def queue_terms(self) -> QueueTerms:
        return QueueTerms(self.limit_bits, self.deadline_s)

    def step(self, fixed: None, state: None, draws: Draws) -> tuple[Array, None]:
        if self.bits is None:
            return draws.period_s * draws.held(self.rate_bps, self.step_s), state
        return draws.held(self.bits, self.step_s), state

    def duration(self, period_s: float) -> float:
        rows = len(self.rate_bps if self.bits is None else self.bits)
        return periods_in(rows, self.step_s, period_s, repeats=self.repeat)
