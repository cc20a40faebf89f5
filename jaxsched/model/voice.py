"""The voice service. What a call needs is for the radio to say."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsched.base.parts import Number, Part, choice, number
from jaxsched.model.draws import Draws
from jaxsched.model.series import day_field, profile_field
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
    """The share of a further watt of traffic power that would go to data. The calls take the rest."""
    channels: Any = None
    """What else the radio keeps of the served calls: any pytree with seeds last."""


class Voice(Part):
    """The calls' quality, their load, and what happens when they do not fit."""

    sinr_target: Number = number(
        from_db(-13.7), "ratio", 1e-9, 1e3, "SINR over spreading factor, Γ/M_V", label="voice SINR target"
    )
    remedy: str = choice("drop", ("drop", "lower_sinr", "raise_alpha"), "What to do when voice does not fit")
    _: dataclasses.KW_ONLY
    load_erlangs: Number = number(
        None,
        "",
        0,
        1e4,
        "Offered calls; each voice user is then a line. Without it all always talk",
        smooth=False,
        label="offered calls in erlangs",
    )
    call_s: Number = number(120.0, "s", 1e-6, 1e6, "Mean length of a call", smooth=False, label="mean length of a call")
    codec_bps: Number = number(12.2e3, "bit/s", 1, 1e9, "Rate of a call on an OFDMA radio", label="rate of a call")
    profile: Number = profile_field()
    day_s: Number = day_field()

    def check(self) -> None:
        if not len(self.profile):
            raise ValueError("voice.profile = [] is empty: give one factor, or one for each hour.")
        if self.follows_the_day and self.load_erlangs is None:
            raise ValueError("voice.profile has no calls to scale, as all voice users talk: give voice.load_erlangs.")

    @property
    def follows_the_day(self) -> bool:
        return np.shape(self.profile)[-1] > 1

    def load_factor(self, draws: Draws) -> Array:
        """``[period, 1]``."""
        return draws.daily(self.profile, self.day_s)
