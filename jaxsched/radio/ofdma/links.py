"""The rates of the OFDMA downlink: for a period's power (`Subbands`), and for any other (`Links`)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import no_gradient
from jaxsched.base.users import best, largest, select, total
from jaxsched.radio.allocation import BITS_PER_NAT, NO_CAPPED_GRADIENT, Allocation
from jaxsched.radio.base import Band, Smoothing
from jaxsched.radio.ofdma import allocate
from jaxsched.radio.ofdma.allocate import band_mean
from jaxsched.radio.ofdma.rates import Rates, Staircase

UNSERVABLE = 4.0
"""The most that a call is said to need, in whole bands."""
_HALVINGS, _LOWEST_SHARE = 16, 1e-9
"""The calls' least power is sought down to this share of the most, in so many steps."""
_ROUNDING = 1e-3
"""That search may leave this share of the band. It is none for data."""
_FAR_APART = (0, *(0.6**k for k in range(15)))
"""Shares of the most data power."""
_NEARBY = (0.8, 1.0, 1.3, 1.8, 3.0)
"""Factors on the power that is best for one user alone. Calls make more power worth while, as they then free blocks."""
_SLOPE_WIDTH = 1.0
"""A relaxation width at which a table's ramps meet."""


class Link(NamedTuple):
    """From SINR to bit/s/Hz."""

    rates: Rates
    elements_per_hz: Any
    """The data elements that arrive whole, in each second and hertz."""

    def rate(self, sinr: Array) -> Array:
        return self.elements_per_hz * self.rates.bits(sinr)


class CallChannels(NamedTuple):
    """A call is spread evenly over the subbands."""

    rate: Array
    """``[voice user, seed]``: the codec's rate over the bandwidth."""
    served: Array
    snr_per_w: Array

    def needs(self, link: Link, power_w: Array) -> Array:
        """The share of the band that each call would take."""
        alone = once(band_mean(link.rate(power_w * self.snr_per_w)))
        return self.rate / jnp.maximum(alone, self.rate / UNSERVABLE)

    def taken(self, link: Link, power_w: Array) -> Array:
        return total(self.served * self.needs(link, power_w))

    def least_w(self, link: Link, most_w: Array) -> Array:
        """The power at which the served calls just fill the band, or ``most_w`` if they never fit."""
        held_calls, held_link, held_w = jax.lax.stop_gradient((self, link, most_w))

        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            fitting_w, step = ends
            fits = held_calls.taken(held_link, fitting_w * step) <= 1
            return (jnp.where(fits, fitting_w * step, fitting_w), jnp.sqrt(step)), None

        (found_w, _), _ = jax.lax.scan(
            halve, (held_w, jnp.asarray(math.sqrt(_LOWEST_SHARE), held_w.dtype)), length=_HALVINGS
        )
        # This Newton step of length 0 has the derivative of the root, by the implicit function theorem.
        taken, slope = jax.jvp(lambda power_w: self.taken(link, power_w), (found_w,), (found_w,))
        least_w = found_w * (
            1 + (taken - jax.lax.stop_gradient(taken)) / jax.lax.stop_gradient(jnp.maximum(-slope, 0.01))
        )
        return jnp.where(total(self.served) > 0, jnp.where(found_w < most_w, least_w, most_w), 0)


def left_after(taken: Array, *, at_least_power: bool) -> Array:
    """The share of the band that is left for data."""
    return jnp.where(taken < 1 - _ROUNDING * at_least_power, 1 - taken, 0)


@dataclasses.dataclass(frozen=True)
class Subbands(Band):
    """The power is even over the band, so a user's share of the data power is its share of the free blocks."""

    sinr: Array
    """``[user, subband, seed]``."""
    free: Array
    """``[seed]``: the share of every subband that the calls have left."""
    link: Link

    @staticmethod
    def of(link: Link, snr_per_w: Array, power_w: Array, free: Array) -> "Subbands":
        sinr = power_w * snr_per_w
        return Subbands(jnp.where(free > 0, band_mean(sinr), 0), sinr, free, link)

    def with_snr(self, snr: Array) -> "Subbands":
        if snr is self.snr:
            return self
        return dataclasses.replace(self, snr=snr, sinr=self.sinr * (snr / (self.snr + 1e-15))[:, None])

    def _rates(self) -> Array:
        return once(self.free * self.link.rate(self.sinr))

    def rate_alone(self) -> Array:
        return band_mean(self._rates())

    def capacity(self, codes: Array, power: Array) -> Array:
        time = jnp.minimum(codes / (self.free + 1e-15), power)
        return jnp.minimum(time * largest(self._rates().swapaxes(0, 1)), self.rate_alone())

    def within_queues(
        self, solve: Callable[..., Allocation], weights: Array, queued: Array, in_turn: bool, **caps: Array
    ) -> Allocation:
        return solve(weights, queued=queued, in_turn=in_turn, **caps)

    def share(self, weights: Array, smoothing: Smoothing | None = None, **options: Any) -> Allocation:
        """Beside the caps, it takes the options ``queued`` and ``in_turn``."""
        rates, sum_cap, in_turn = self._rates(), options.get("sum_cap"), options.get("in_turn", False)
        if options.keys() & {"user_cap", "sum_cap"}:
            weights, rates = no_gradient((weights, rates), f"{NO_CAPPED_GRADIENT} Difference it.")
        limits = [options[name] for name in ("queued", "user_cap") if name in options]
        choose = allocate.next_in_turn if in_turn else allocate.smoothed(smoothing) if smoothing else allocate.highest

        def solve(weights: Array) -> allocate.Shares:
            if not limits:
                return allocate.unlimited(choose, weights, rates)
            most = functools.reduce(jnp.minimum, limits)
            return allocate.limited(
                choose, weights, rates, most, sum_cap if in_turn else None, all_rounds=bool(smoothing)
            )

        if sum_cap is None or in_turn:
            shares, converged = solve(weights), jnp.ones(weights.shape[1:], bool)
        else:
            shares, converged = allocate.under_sum_cap(solve, weights, sum_cap)
        time, rate = once(shares)
        return Allocation(codes=self.free * time, power=time, rate=rate, converged=converged)


class Links(NamedTuple):
    """With x watts for data, the band has the power ``calls_w + x``. The more it has, the fewer blocks a call takes."""

    link: Link
    snr_per_w: Array
    calls: CallChannels | None
    most_w: Array
    calls_w: Array
    traffic_per_w: Array

    def _free(self, data_w: Array) -> Array:
        power_w = self.calls_w + data_w
        if self.calls is None:
            return jnp.ones_like(power_w)
        return left_after(self.calls.taken(self.link, power_w), at_least_power=True)

    def band(self, data_w: Array) -> Subbands:
        return Subbands.of(self.link, self.snr_per_w, self.calls_w + data_w, self._free(data_w))

    def snr(self, data_w: Array) -> Array:
        return self.band(data_w).snr

    def slope(self, data_w: Array) -> Array:
        """Below a table's first step the slope is 0, so it is at least that of the chord to the most power."""
        smooth = self._replace(link=self.link._replace(rates=self.link.rates.smoothed(_SLOPE_WIDTH)))
        data_w = jnp.broadcast_to(data_w, self.most_w.shape)
        rate, slope = jax.jvp(lambda x: smooth.band(x).rate_alone(), (data_w,), (jnp.ones_like(data_w),))
        headroom_w = jnp.maximum(self.most_w - data_w, 0.1 * self.most_w + 1e-15)
        chord = (self.band(self.most_w).rate_alone() - rate) / headroom_w
        return jnp.maximum(slope, chord) / BITS_PER_NAT

    def best_data_w(self, weights: Array, price: Array) -> Array:
        """The best of a few powers around `_best_alone_w`."""

        def keep_better(best: tuple[Array, Array], data_w: Array) -> tuple[tuple[Array, Array], None]:
            profit = self._profit(weights, price, data_w)
            return select(profit > best[0], (profit, data_w), best), None

        none, alone_w = jnp.zeros_like(self.most_w), jnp.maximum(self._best_alone_w(weights, price), self.calls_w)
        rivals_w = self._without_waste(weights, self._around(alone_w, _NEARBY))
        return jax.lax.scan(keep_better, (self._profit(weights, price, none), none), rivals_w)[0][1]

    def _profit(self, weights: Array, price: Array, data_w: Array) -> Array:
        grant = self.band(data_w).share(weights)
        return total(weights * grant.rate) / BITS_PER_NAT - price * self.radiated_w(data_w, grant)

    def _best_alone_w(self, weights: Array, price: Array) -> Array:
        """The best power of the band over each user served alone, with no calls, on a flat band at its mean SINR."""
        snr_per_w, top_w = once(band_mean(self.snr_per_w) + 1e-15), self.calls_w + self.most_w
        worth = jnp.maximum(weights, 0) * (self.link.elements_per_hz / BITS_PER_NAT)  # of a bit in each element
        sinr = once(self.link.rates.best_sinr((price + 1e-30) / (worth * snr_per_w + 1e-30), top_w * snr_per_w))
        power_w = jnp.where(worth > 0, sinr / snr_per_w, 0)
        return once(best(once(worth * self.link.rates.bits(sinr) - price * power_w), power_w))

    def _around(self, power_w: Array, factors: tuple[float, ...]) -> Array:
        return jnp.clip(jnp.array(factors)[:, None] * power_w - self.calls_w, 0, self.most_w)

    def _without_waste(self, weights: Array, choices_w: Array) -> Array:
        """Under a table: each choice of data power, lowered until someone who is served stands at a threshold."""
        if not isinstance(table := self.link.rates, Staircase):
            return choices_w

        def needed_w(power_w: Array, snr_per_w: Array, served: Array) -> Array:
            each_w = jnp.where(served > 0, table.least_sinr(power_w * snr_per_w) / (snr_per_w + 1e-15), 0)
            return largest(once(largest(each_w)))

        def lowered(data_w: Array) -> Array:
            power_w = self.calls_w + data_w
            least_w = needed_w(power_w, self.snr_per_w, allocate.highest(weights, table.bits(power_w * self.snr_per_w)))
            if self.calls:
                least_w = jnp.maximum(least_w, needed_w(power_w, self.calls.snr_per_w, self.calls.served[:, None]))
            return jnp.clip(least_w - self.calls_w, 0, data_w)

        return jax.lax.map(lowered, choices_w)

    def rivals_w(self, weights: Array, best_w: Array) -> Array:
        far = jnp.array(_FAR_APART)[:, None] * self.most_w
        near = self._around(self.calls_w + best_w, self.link.rates.rivals)
        return self._without_waste(weights, jnp.concatenate([near, far]))

    def radiated_w(self, data_w: Array, grant: Allocation) -> Array:
        return (self.calls_w + data_w) * (1 - self._free(data_w) + total(grant.codes))
