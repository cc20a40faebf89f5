"""The rates of the WCDMA downlink: for a period's data power (`Codes`), and for any other (`Links`)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.logarithm import log1p
from jaxsched.base.users import best
from jaxsched.radio.allocation import BITS_PER_NAT, Allocation
from jaxsched.radio.base import Band, Smoothing
from jaxsched.radio.wcdma import allocate, guided, relaxed, supergradient

_NEARBY = (0.8, 1.0, 1.25)


class Codes(Band):
    """With the shares n of the codes and p of the power, a user's rate is ``n log2(1 + snr p / n)``."""

    def rate_alone(self) -> Array:
        return BITS_PER_NAT * log1p(self.snr)

    def capacity(self, codes: Array, power: Array) -> Array:
        return BITS_PER_NAT * codes * log1p(self.snr * jnp.maximum(power, 0) / jnp.maximum(codes, 1e-20))

    def share(self, weights: Array, smoothing: Smoothing | None = None, **options: Any) -> Allocation:
        if options.get("solver") == "paper":
            return supergradient.solve(weights, self.snr)
        if smoothing is None:
            return allocate.solve(weights, self.snr, **options)
        if smoothing.relaxed:
            return relaxed.solve(weights, self.snr, smoothing)
        return guided.solve(smoothing.queued, weights, self.snr, smoothing.feedback, smoothing.width)


class Links(NamedTuple):
    """With x watts for data, a user's whole-cell SNR is ``gain × x / (1 + crowding × x)``."""

    gain: Array
    crowding: Array
    most_w: Array
    calls_w: Array
    traffic_per_w: Array
    """It is above 1 because voice power rises with data power, to hold its SINR."""

    def band(self, data_w: Array) -> Codes:
        return Codes(self.snr(data_w))

    def snr(self, data_w: Array) -> Array:
        return self.gain * data_w / (1 + self.crowding * data_w)

    def slope(self, data_w: Array) -> Array:
        spread = (1 + self.crowding * data_w) * (1 + (self.gain + self.crowding) * data_w)
        return self.gain / (spread * self.traffic_per_w)

    def best_data_w(self, weights: Array, price: Array) -> Array:
        """The best over each user served alone. Setting `slope` to ``price / w`` is a quadratic in the power."""
        cost = price * self.traffic_per_w + 1e-30
        surplus = jnp.clip(weights * self.gain * (1 / cost) - 1, 0, 1e18)
        total, share = self.gain + 2 * self.crowding + 1e-30, self.crowding / (self.gain + 2 * self.crowding + 1e-30)
        root = 2 * surplus / (total * (1 + jnp.sqrt(1 + 4 * share * (1 - share) * surplus)))
        wanted = jnp.minimum(root, self.most_w)
        return best(weights * log1p(self.snr(wanted)) - cost * wanted, wanted)

    def rivals_w(self, weights: Array, best_w: Array) -> Array:
        """The powers near the best for one user catch what sharing adds."""
        return jnp.stack([*(jnp.minimum(x * best_w, self.most_w) for x in _NEARBY), self.most_w])

    def radiated_w(self, data_w: Array, grant: Allocation) -> Array:
        return self.calls_w + self.traffic_per_w * data_w
