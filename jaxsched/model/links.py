"""`Links`: what the data users would get from any data power, once the calls are served."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.logarithm import log1p
from jaxsched.base.users import best
from jaxsched.model.radio import Radio
from jaxsched.model.voice import Calls


class Links(NamedTuple):
    """With x watts for data, a user's whole-cell SNR is ``gain × x / (1 + crowding × x)``."""

    gain: Array
    crowding: Array
    most_w: Array
    """``[seed]``: the most data power."""
    calls_w: Array
    """``[seed]``: the traffic power with no data."""
    traffic_per_w: Array
    """``[seed]``: the traffic power that each watt for data takes, as the calls must outshout it."""

    @staticmethod
    def of(radio: Radio, snr_per_w: Array, calls: Calls, pilot_w: Array) -> "Links":
        """``calls`` are those that fit in the most power there is."""
        traffic_per_w = 1 / calls.data_share
        calls_w = once(jnp.maximum(calls.traffic_w - calls.left_w * traffic_per_w, 0))
        clear = snr_per_w / (radio.orthogonality * (calls_w + pilot_w) * snr_per_w + 1)
        return Links(
            gain=radio.spreading_factor / radio.codes * clear,
            crowding=radio.orthogonality * traffic_per_w * clear,
            most_w=calls.left_w,
            calls_w=calls_w,
            traffic_per_w=traffic_per_w,
        )

    def snr(self, data_w: Array) -> Array:
        return self.gain * data_w / (1 + self.crowding * data_w)

    def slope(self, data_w: Array) -> Array:
        """The nats that each user would gain from one more watt of traffic power."""
        spread = (1 + self.crowding * data_w) * (1 + (self.gain + self.crowding) * data_w)
        return self.gain / (spread * self.traffic_per_w)

    def best_data_w(self, weights: Array, price: Array) -> Array:
        """The data power that maximises ``w ln(1 + snr) − price × traffic power``, over each user served alone.

        Setting `slope` to ``price / w`` is a quadratic in the power.
        """
        cost = price * self.traffic_per_w + 1e-30
        surplus = jnp.clip(weights * self.gain * (1 / cost) - 1, 0, 1e18)
        total, share = self.gain + 2 * self.crowding + 1e-30, self.crowding / (self.gain + 2 * self.crowding + 1e-30)
        root = 2 * surplus / (total * (1 + jnp.sqrt(1 + 4 * share * (1 - share) * surplus)))
        wanted = jnp.minimum(root, self.most_w)
        return best(weights * log1p(self.snr(wanted)) - cost * wanted, wanted)
