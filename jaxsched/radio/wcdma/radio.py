"""`Wcdma`: the paper's air interface."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.parts import Number, number
from jaxsched.base.users import ahead, total
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.model.voice import Calls, Voice
from jaxsched.radio.base import Radio
from jaxsched.radio.wcdma.links import Codes, Links
from jaxsched.units import from_db

_ROUNDING = 2e-6
"""A budget made to fit the calls may leave this share of its ceiling by rounding. That is no power for data."""


class Wcdma(Radio):
    """Users share spreading codes and power. The share θ of all that the cell radiates interferes with each."""

    first_name: ClassVar[str] = "Radio"
    chip_rate_hz: Number = number(3.84e6, "Hz", 1, 1e12, "Chip rate, W", label="chip rate")
    spreading_factor: Number = number(16.0, "", 1, 1e6, "Spreading factor of data codes, M_D", label="spreading factor")
    codes: Number = number(15.0, "", 1, 1e6, "Data codes, N", label="data codes")
    orthogonality: Number = number(
        0.35, "", 0, 1, "Share of the cell's own power that interferes, θ", label="orthogonality factor, θ"
    )
    noise_w: Number = number(from_db(-102 - 30), "W", 1e-21, 1, "Noise power, σ²", label="noise power")

    @property
    def bandwidth_hz(self) -> Number:
        """``W N / M_D``."""
        return self.chip_rate_hz * self.codes / self.spreading_factor

    @property
    def resources(self) -> Number:
        return self.codes

    @property
    def noise_floor_w(self) -> Number:
        return self.noise_w

    def whole_cell_snr(self, snr_per_w: Array, data_w: Array, radiated_w: Array) -> Array:
        """``a_k``: the SNR that each user would have with all the data codes and all of ``data_w``."""
        signal = self.spreading_factor / self.codes * data_w * snr_per_w
        return signal / (self.orthogonality * radiated_w * snr_per_w + 1)

    def band(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Codes:
        return Codes(self.whole_cell_snr(snr_per_w, calls.left_w, calls.traffic_w + pilot_w))

    def saved_w(self, calls: Calls, unused_w: Array) -> Array:
        """With less interference, the calls need less power too."""
        return unused_w / calls.data_share

    def links(self, snr_per_w: Array, calls: Calls, pilot_w: Array) -> Links:
        traffic_per_w = 1 / calls.data_share
        calls_w = jnp.maximum(calls.traffic_w - calls.left_w * traffic_per_w, 0)
        sinr_per_w = snr_per_w / (self.orthogonality * (calls_w + pilot_w) * snr_per_w + 1)
        return Links(
            gain=self.spreading_factor / self.codes * sinr_per_w,
            crowding=self.orthogonality * traffic_per_w * sinr_per_w,
            most_w=calls.left_w,
            calls_w=calls_w,
            traffic_per_w=traffic_per_w,
        )

    def admit(
        self, voice: Voice, budget: Budget, snr_per_w: Array, pilot_w: Array, gates: Gates, *, talking: Any, first: bool
    ) -> Calls:
        """User k needs ``sinr_target × (θ Prad + σ²/h_k)`` watts."""
        power, none = budget.traffic_w, jnp.zeros_like(budget.traffic_w)
        if len(snr_per_w) == 0:
            return Calls(served=none, degraded=none, traffic_w=power, left_w=power, data_share=none + 1)
        # A user's need is affine in the traffic budget P: fixed + slope × P.
        fixed = voice.sinr_target * (self.orthogonality * pilot_w + 1 / jnp.maximum(talking * snr_per_w, 1e-9))
        slope = voice.sinr_target * self.orthogonality

        def cheapest_first(limit_w: Array) -> Array:
            queued, place = (ahead(fixed, x) + x for x in (fixed, jnp.ones_like(fixed)))
            return once(gates.covers(limit_w, once(queued) + place * (slope * limit_w)))

        degraded = none
        if voice.remedy == "drop" and not first:
            served = cheapest_first(power)
        elif voice.remedy != "lower_sinr":
            served = budget.up * cheapest_first(budget.ceiling_w)
            least = total(served * fixed) / jnp.maximum(1 - slope * total(served), 1e-9)
            power = jnp.clip(least, power, budget.ceiling_w)
        else:
            served, limit_w = jnp.broadcast_to(budget.up * talking, fixed.shape), budget.ceiling_w if first else power
            degraded = total(served) * (1 - gates.covers(limit_w, total(talking * (fixed + slope * limit_w))))
        left = jnp.maximum(power - total(served * (fixed + slope * power)), 0)
        if first or voice.remedy == "raise_alpha":
            left = jnp.where(left > _ROUNDING * budget.ceiling_w, left, 0)
        data_share = jnp.maximum(1 - slope * total(served), 1e-6)
        return Calls(served=total(served), degraded=degraded, traffic_w=power, left_w=left, data_share=data_share)
