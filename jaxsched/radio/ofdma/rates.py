"""Link adaptation: how many bits a resource element carries at each SINR."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.fusion import fold_rows, once
from jaxsched.base.logarithm import log, log1p
from jaxsched.base.parts import Number, Part, choice, number
from jaxsched.radio.allocation import BITS_PER_NAT
from jaxsched.units import NEPERS_PER_DB

_EFFICIENCY, _GAP_DB = 0.9, 1.0
"""With these, the curve is within 7% of the link adaptation of Sionna SYS 2.2 from 0 dB up."""
_MOST_ENTRIES = 128
_HARMLESS_FALL = 0.005
"""3GPP's own tables fall by 0.15% where they change the modulation."""
_REACHED = 1 - 2e-5
"""An SINR reaches a threshold at this share of it, so that rounding decides nothing."""
_RAMP_IN_WIDTHS = 1.5
"""In a smooth model a step is spread over this many relaxation widths of ln(SINR) on either side, at most."""


class Rates(Part, abc.ABC):
    """Base of link adaptations."""

    rivals: ClassVar[tuple[float, ...]] = (0.5, 0.7, 0.85, 1.0, 1.2, 1.45, 2.0)
    """The factors by which the best power for a whole cell may differ from that for one user on a flat band."""

    @abc.abstractmethod
    def bits(self, sinr: Array) -> Array: ...

    @abc.abstractmethod
    def best_sinr(self, price: Array, most: Array) -> Array:
        """The least SINR up to ``most`` that maximises ``bits − price × SINR``."""

    @property
    def lowest_sinr(self) -> Array | None:
        """The SINR below which an element carries nothing, if there is one."""
        return None

    def smoothed(self, width: Any) -> Any:
        """What has the same methods, and no jumps."""
        return self


def _gap_field() -> Any:
    return number(_GAP_DB, "dB", -10, 30, "SINR gap to Shannon's capacity", label="SINR gap")


class RateCurve(Rates):
    """``min(efficiency × log2(1 + SINR / gap), most_bits)``."""

    gap_db: Number = _gap_field()
    efficiency: Number = number(_EFFICIENCY, "", 0.01, 1, "Share of Shannon's capacity that is reached")
    most_bits: Number = number(5.5547, "", 0.01, 30, "Most bits in an element; the default is 64QAM's")

    def bits(self, sinr: Array) -> Array:
        curve = self.efficiency * BITS_PER_NAT * log1p(sinr * jnp.exp(-NEPERS_PER_DB * self.gap_db))
        return jnp.where(curve < self.most_bits, curve, self.most_bits)

    def best_sinr(self, price: Array, most: Array) -> Array:
        gap, steepness = jnp.exp(NEPERS_PER_DB * self.gap_db), self.efficiency * BITS_PER_NAT
        saturating = gap * jnp.expm1(jnp.minimum(self.most_bits / steepness, 40))
        return jnp.clip(steepness / price - gap, 0, jnp.minimum(most, saturating))


def _zeros_for(values: Array, column: Array) -> Array:
    """Zeros in the shape that ``values`` take when they meet one entry of a table's ``column``."""
    return jnp.zeros_like(values + column[0])


class Staircase(Rates):
    """The entry of the highest threshold that is reached, and 0 below the first."""

    rivals: ClassVar[tuple[float, ...]] = tuple(2 ** np.linspace(-1, 1, 13))

    @abc.abstractmethod
    def entries(self) -> tuple[Array, Array]:
        """The ascending thresholds, as ratios, and the bits of each. Both are ``[entry]`` or ``[entry, lane]``."""

    @property
    def lowest_sinr(self) -> Array:
        return self.entries()[0][0]

    def bits(self, sinr: Array) -> Array:
        return self._reached(sinr, self.entries()[1])

    def least_sinr(self, sinr: Array) -> Array:
        """The least that gives the same bits."""
        return self._reached(sinr, self.entries()[0])

    def _reached(self, sinr: Array, values: Array) -> Array:
        thresholds = _REACHED * self.entries()[0]

        def climb(found: Array, threshold: Array, value: Array) -> Array:
            return jnp.where(sinr >= threshold, value, found)

        return fold_rows(climb, _zeros_for(sinr, thresholds), thresholds, values)

    def best_sinr(self, price: Array, most: Array) -> Array:
        def keep_better(best: tuple[Array, Array], threshold: Array, bits: Array) -> tuple[Array, Array]:
            best_sinr, best_profit = best
            profit = bits - price * threshold
            gains = (threshold <= most) & (profit > best_profit)
            return jnp.where(gains, threshold, best_sinr), jnp.where(gains, profit, best_profit)

        none = _zeros_for(price + most, self.entries()[0])
        return fold_rows(keep_better, (none, none), *self.entries())[0]

    def smoothed(self, width: Any) -> "_Ramps":
        return _Ramps(self, width)


class _Ramps(NamedTuple):
    """A curve through a staircase. Each step becomes a ramp in dB that reaches at most half-way to the next."""

    table: Staircase
    width: Any

    def bits(self, sinr: Array) -> Array:
        thresholds, entries = self.table.entries()
        places, here = jnp.log(thresholds), once(log(sinr + 1e-15))
        gaps = jnp.asarray(jnp.gradient(places, axis=0)) if len(places) > 1 else jnp.full_like(places, jnp.inf)
        steps = jnp.diff(entries, axis=0, prepend=0 * entries[:1])
        if gaps.ndim == 1 and jnp.ndim(self.width):  # the width differs between lanes, and the table does not
            gaps = gaps[:, None]
        steepnesses = 1 / jnp.minimum(gaps, 2 * _RAMP_IN_WIDTHS * self.width)

        def climb(bits: Array, place: Array, steepness: Array, step: Array) -> Array:
            climbed = (here - place) * steepness + 0.5
            return bits + step * jnp.where(climbed < 1, jnp.where(climbed > 0, climbed, 0), 1)

        return fold_rows(climb, _zeros_for(here, steepnesses), places, steepnesses, steps)

    def best_sinr(self, price: Array, most: Array) -> Array:
        return self.table.best_sinr(price, most)

    def smoothed(self, width: Any) -> "_Ramps":
        return self


class RateTable(Staircase):
    """Your own link adaptation: ascending SINR thresholds, and the bits that an element carries from each on.

    >>> RateTable(sinr_db=[0, 10], bits_per_element=[1, 3]).bits(jnp.array([0.5, 2.0, 50.0])).tolist()
    [0.0, 1.0, 3.0]
    """

    sinr_db: Number = number(unit="dB", low=-100, high=100, doc="Ascending thresholds", ndim=(1,))
    bits_per_element: Number = number(low=0, high=64, doc="What each threshold gives", ndim=(1,))

    def check(self) -> None:
        thresholds, entries = len(self.sinr_db), len(self.bits_per_element)
        if thresholds != entries or not 0 < entries <= _MOST_ENTRIES:
            raise ValueError(
                f"radio.rates.sinr_db has {thresholds} thresholds and bits_per_element has {entries} entries: give "
                f"the same number of each, from 1 to {_MOST_ENTRIES}."
            )
        if is_traced(self):
            return
        if (late := np.flatnonzero(np.diff(self.sinr_db) <= 0)).size:
            at = late[0] + 1
            raise ValueError(
                f"radio.rates.sinr_db[{at}] = {self.sinr_db[at]:g} is not above the {self.sinr_db[at - 1]:g} before "
                "it: give the thresholds in ascending order."
            )
        if not 0 < self.bits_per_element[-1] >= self.bits_per_element[0]:
            raise ValueError(
                f"radio.rates.bits_per_element goes from {self.bits_per_element[0]:g} to "
                f"{self.bits_per_element[-1]:g}: give entries that rise with the thresholds."
            )
        bits = self.bits_per_element
        if (falls := np.flatnonzero(bits[1:] < (1 - _HARMLESS_FALL) * bits[:-1])).size:
            at = falls[0] + 1
            warn(
                f"radio.rates.bits_per_element[{at}] = {bits[at]:g} is below the {bits[at - 1]:g} before it, so a "
                "better channel would carry less: give entries that rise with the thresholds."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"sinr_db must ascend": (self.sinr_db[..., 1:] <= self.sinr_db[..., :-1]).any(-1)}

    def entries(self) -> tuple[Array, Array]:
        return jnp.exp(NEPERS_PER_DB * jnp.asarray(self.sinr_db)), jnp.asarray(self.bits_per_element)


class StandardTable(Staircase):
    """A table of 3GPP TS 38.214. The standard gives no thresholds, so each lies where `RateCurve` reaches its entry."""

    gap_db: Number = _gap_field()
    index: str = choice(
        "cqi", ("cqi", "mcs"), "The 15 channel quality indicators, or the finer modulation and coding schemes"
    )

    @property
    @abc.abstractmethod
    def code_rates(self) -> dict[str, dict[int, tuple[float, ...]]]:
        """By index and by the bits of the modulation, the code rates × 1,024."""

    def entries(self) -> tuple[Array, Array]:
        bits = np.sort([order * rate / 1024 for order, rates in self.code_rates[self.index].items() for rate in rates])
        gap = jnp.exp(NEPERS_PER_DB * jnp.asarray(self.gap_db))
        by_entry = jnp.asarray(bits).reshape(-1, *[1] * gap.ndim)
        return gap * jnp.expm1(by_entry * (math.log(2) / _EFFICIENCY)), by_entry


class Qam64(StandardTable):
    """Tables 5.2.2.1-2 and 5.1.3.1-1."""

    other_name: ClassVar[str] = "64QAM"
    code_rates: ClassVar = {
        "cqi": {2: (78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873, 948)},
        "mcs": {
            2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
            4: (340, 378, 434, 490, 553, 616, 658),
            6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
        },
    }


class Qam256(StandardTable):
    """Tables 5.2.2.1-3 and 5.1.3.1-2."""

    other_name: ClassVar[str] = "256QAM"
    code_rates: ClassVar = {
        "cqi": {2: (78, 193, 449), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873), 8: (711, 797, 885, 948)},
        "mcs": {
            2: (120, 193, 308, 449, 602),
            4: (378, 434, 490, 553, 616, 658),
            6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
            8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
        },
    }
