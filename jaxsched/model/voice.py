"""Voice users: the power that they need, and what happens when it is not there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.parts import Number, Part, added, choice, number
from jaxsched.base.users import ahead, total
from jaxsched.model.gates import Gates
from jaxsched.model.power import Budget
from jaxsched.units import from_db


class Calls(NamedTuple):
    """The outcome of voice admission. Each field is ``[seed]``."""

    served: Array
    """How many users are served."""
    degraded: Array
    """How many of those are below the SINR target."""
    traffic_w: Array
    """The period's traffic budget, after any remedy."""
    left_w: Array
    """What is left of it for data."""
    data_share: Array
    """The share of a further watt that would go to data. The calls need the rest to outshout it."""


class Voice(Part):
    """User k needs ``sinr_target × (θ Prad + σ²/h_k)`` watts."""

    sinr_target: Number = number(
        from_db(-13.7), "ratio", 1e-9, 1e3, "SINR over spreading factor, Γ/M_V", label="voice SINR target"
    )
    remedy: str = choice("drop", ("drop", "lower_sinr", "raise_alpha"), "What to do when voice does not fit")
    load_erlangs: Number = added(
        number(
            None,
            "",
            0,
            1e4,
            "Offered calls; each voice user is then a line. Without it all always talk",
            smooth=False,
            label="offered calls in erlangs",
        )
    )
    call_s: Number = added(
        number(120.0, "s", 1e-6, 1e6, "Mean length of a call", smooth=False, label="mean length of a call")
    )

    def admit(
        self,
        budget: Budget,
        snr_per_w: Array,
        theta: Array,
        pilot_w: Array,
        gates: Gates,
        *,
        first: bool = False,
        talking: Array | float = 1.0,
    ) -> Calls:
        """Serve the ``talking`` users, whose channels are ``snr_per_w``, ``[user, seed]``.

        If calls come ``first``, all are served that fit under the budget's ceiling.
        """
        power, none = budget.traffic_w, jnp.zeros_like(budget.traffic_w)
        if len(snr_per_w) == 0:
            return Calls(served=none, degraded=none, traffic_w=power, left_w=power, data_share=none + 1)
        # A user's need is affine in the traffic budget P: fixed + slope × P.
        fixed = once(self.sinr_target * (theta * pilot_w + 1 / jnp.maximum(talking * snr_per_w, 1e-9)))
        slope = self.sinr_target * theta

        def cheapest_first(limit_w: Array) -> Array:
            queued, place = (ahead(fixed, x) + x for x in (fixed, jnp.ones_like(fixed)))
            return once(gates.covers(limit_w, once(queued) + place * (slope * limit_w)))

        degraded = none
        if self.remedy == "drop" and not first:
            served = cheapest_first(power)
        elif self.remedy != "lower_sinr":
            served = budget.up * cheapest_first(budget.ceiling_w)
            least = total(served * fixed) / jnp.maximum(1 - slope * total(served), 1e-9)
            power = jnp.clip(least, power, budget.ceiling_w)
        else:
            served, limit_w = jnp.broadcast_to(budget.up * talking, fixed.shape), budget.ceiling_w if first else power
            degraded = total(served) * (1 - gates.covers(limit_w, total(talking * (fixed + slope * limit_w))))
        left = jnp.maximum(power - total(served * (fixed + slope * power)), 0)
        data_share = jnp.maximum(1 - slope * total(served), 1e-6)
        return Calls(served=total(served), degraded=degraded, traffic_w=power, left_w=left, data_share=data_share)
