"""`Ofdma`: the air interface of LTE and NR."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.fusion import once
from jaxsched.base.parts import Number, built_in, choice, count, number, slot
from jaxsched.base.users import ahead, largest, total
from jaxsched.model.draws import MOST_NUMBERS, Blockwise
from jaxsched.model.fading import Fading, Jakes, Scattered
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls, Voice
from jaxsched.radio.base import Radio
from jaxsched.radio.ofdma import bandwidths
from jaxsched.radio.ofdma.links import UNSERVABLE, CallChannels, Link, Links, Subbands, left_after
from jaxsched.radio.ofdma.rates import RateCurve, Rates
from jaxsched.radio.ofdma.selective import Flat, Selective, mixing
from jaxsched.units import from_db

_USUAL_BLOCKS = 50.0
_SUBCARRIERS = 12
_ELEMENTS_PER_HZ = 144e3 / 180e3
"""A block of 180 kHz carries 144 data elements in a slot of 1 ms. A wider spacing shortens the slot in proportion."""
_THERMAL_W_PER_HZ = from_db(-174 - 30)
_FASTEST_M_S = 5.0
"""Above this speed, the age of a real cell's channel reports costs much."""
_LEAST_HELD = 0.98
"""Of each subband's power, the share that the modes must explain."""


class Ofdma(Radio):
    """Users share resource blocks, which lie in subbands of equal width. The traffic power is even over them all.

    >>> Ofdma(bandwidth_mhz=20, spacing_khz=30).resources
    51.0
    """

    blocks: Number = number(
        None,
        "",
        1,
        1e4,
        "Resource blocks; 50 unless a bandwidth is given",
        label="resource blocks",
        replaces="bandwidth_mhz",
    )
    subbands: int = count(4, 1, 275, "Parts of the band that fade and are allocated by themselves")
    noise_figure_db: Number = number(7.0, "dB", 0, 100, "Noise figure of the handsets", label="noise figure")
    delay_spread_s: Number = number(37e-9, "s", 0, 1e-3, "Root mean square delay spread", label="delay spread")
    block_error: Number = number(
        0.1, "", 0, 0.99, "Share of the transport blocks that is lost", label="block error rate"
    )
    rates: Rates = slot(Rates, RateCurve, "The bits that an element carries at each SINR")
    bandwidth_mhz: Number = number(
        None,
        "MHz",
        1,
        2000,
        "Channel bandwidth, in place of blocks",
        smooth=False,
        label="bandwidth",
        replaces="blocks",
    )
    spacing_khz: Number = number(15.0, "kHz", 1, 960, "Subcarrier spacing", label="subcarrier spacing")
    standard: str | None = choice(
        None, (None, "lte", "nr"), "Whose blocks fill that bandwidth; none is LTE's if it has it"
    )
    modes: int | None = count(None, 1, 275, "Independent fading processes for each user; none is one for each subband")

    def check(self) -> None:
        if self.blocks is not None and self.bandwidth_mhz is not None:
            raise ValueError(
                f"radio.blocks = {self.blocks} and radio.bandwidth_mhz = {self.bandwidth_mhz} both set the width of "
                "the band: give one of them."
            )
        if self.blocks is None and self.bandwidth_mhz is None:
            self.__dict__["blocks"] = _USUAL_BLOCKS
        if is_traced(self):
            return
        if self.bandwidth_mhz is not None:
            bandwidths.check(self.bandwidth_mhz, self.spacing_khz, self.standard)
        if any(self.conflicts().values()):
            raise ValueError(
                f"radio.subbands = {self.subbands} is more than the {self.resources:g} blocks: give at most that many."
            )
        if self._modes < self.subbands:
            with jax.ensure_compile_time_eval():
                factor = np.asarray(mixing(self._turns, self.subbands, self._modes))
            held = (abs(factor) ** 2).sum(1).min()
            if held < _LEAST_HELD:
                warn(
                    f"radio.modes = {self.modes} explains only {held:.0%} of a subband's fading at this delay spread, "
                    "so the subbands fade too much alike: raise it, or leave it out."
                )

    def conflicts(self) -> dict[str, Any]:
        return {"subbands must not exceed the blocks": self.subbands > self.resources}

    def check_use(self, fading: Fading, solver: Any) -> None:
        if isinstance(solver, str) and solver == "paper":
            raise ValueError(
                "scheduler.solver = 'paper' shares codes and power, so it cannot serve Ofdma: use 'exact'."
            )
        if isinstance(fading, Jakes) and not is_traced(fading) and fading.speed_m_s > _FASTEST_M_S:
            warn(
                f"channel.fading.speed_m_s = {fading.speed_m_s:g} is a vehicle's speed, and Ofdma knows every channel "
                "without delay. Stale reports cost a real cell about 27% at 30 km/h, so take these rates as too high."
            )

    @property
    def resources(self) -> Number:
        if self.bandwidth_mhz is None:
            return self.blocks
        return bandwidths.blocks_in(self.bandwidth_mhz, self.spacing_khz, self.standard)

    @property
    def bandwidth_hz(self) -> Number:
        """What the blocks occupy."""
        return self.resources * _SUBCARRIERS * 1e3 * self.spacing_khz

    @property
    def subcarriers(self) -> Number:
        return self.resources * _SUBCARRIERS

    @property
    def lowest_snr(self) -> Array | None:
        return self.rates.lowest_sinr

    @property
    def noise_floor_w(self) -> Number:
        return self.bandwidth_hz * _THERMAL_W_PER_HZ * 10 ** (self.noise_figure_db / 10)

    @property
    def subband_shape(self) -> tuple[int, ...]:
        return (self.subbands,)

    @property
    def _modes(self) -> int:
        return min(self.modes or self.subbands, self.subbands)

    @property
    def _turns(self) -> Number:
        return self.delay_spread_s * self.bandwidth_hz / self.subbands

    @property
    def _link(self) -> Link:
        return Link(self.rates, _ELEMENTS_PER_HZ * (1 - self.block_error))

    def smoothed(self, width: Any) -> "Ofdma":
        radio = copy.copy(self)
        vars(radio)["rates"] = self.rates.smoothed(width)
        return radio

    def over_subbands(self, fading: Fading) -> Blockwise:
        if self.subbands > 1 and isinstance(fading, Scattered) and built_in(type(fading)):
            return Selective(fading, self._turns, self.subbands, self._modes)
        return Flat(fading)

    def check_draws(self, fading: Fading, users: int) -> None:
        process = self.over_subbands(fading)
        if not isinstance(process, Selective):
            return
        for_each_mode = users * (2 * fading.tones if isinstance(fading, Jakes) else 1)
        if for_each_mode * self._modes > MOST_NUMBERS:
            raise ValueError(
                f"radio.subbands = {self.subbands} with {users:,} users needs more random numbers for the fading than "
                f"one draw holds: set radio.modes to {MOST_NUMBERS // for_each_mode} or less, or use fewer subbands, "
                "users or channel.fading.tones."
            )

    def band(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Subbands:
        return Subbands.of(self._link, snr_per_w, calls.traffic_w, free=calls.data_share)

    def links(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Links:
        none = jnp.zeros_like(calls.traffic_w)
        calls_w = once(calls.channels.least_w(self._link, calls.traffic_w)) if calls.channels else none
        return Links(self._link, snr_per_w, calls.channels, calls.traffic_w - calls_w, calls_w, traffic_per_w=none + 1)

    def admit(
        self, voice: Voice, budget: Budget, snr_per_w: Array, pilot_w: Array, gates: Gates, *, talking: Any, first: bool
    ) -> Calls:
        """A call needs the share of the band that carries its codec's rate."""
        link, power_w, none = self._link, budget.traffic_w, jnp.zeros_like(budget.traffic_w)
        if len(snr_per_w) == 0:
            return Calls(served=none, degraded=none, traffic_w=power_w, left_w=power_w, data_share=none + 1)
        talking = talking * jnp.ones_like(snr_per_w[:, 0])
        calls = CallChannels(voice.codec_bps / self.bandwidth_hz + 0 * talking, served=talking, snr_per_w=snr_per_w)
        raises = voice.remedy == "raise_alpha" and not first

        # Calls fit at so little power that they would come and go with `up` in a jump. So where a smoothed cell is
        # only partly up, they are judged at more power. In the exact model that term is 0 or decides nothing.
        limit_w = (budget.ceiling_w if first or raises else power_w) + (1 - budget.up) * (pilot_w + budget.ceiling_w)
        needs, degraded = once(calls.needs(link, limit_w)), none
        if voice.remedy == "lower_sinr":
            reached = jnp.where(largest(link.rate(limit_w * snr_per_w).swapaxes(0, 1)) > 0, talking, 0)
            served = budget.up * reached
            degraded = total(served) * (1 - gates.covers(none + 1, total(reached * needs)))
        else:
            queued = jnp.where(talking > 0, needs, UNSERVABLE)
            served = once(budget.up * gates.covers(none + 1, once(ahead(queued, queued) + queued)))
        calls = calls._replace(served=served)
        if raises:
            power_w = jnp.maximum(power_w, calls.least_w(link, budget.ceiling_w))
        taken = calls.taken(link, power_w) if first or raises else total(served * needs)
        free = once(left_after(taken, at_least_power=first or raises))
        return Calls(total(served), degraded, power_w, left_w=free * power_w, data_share=free, channels=calls)
