"""The users, and their channels from the mast."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.parts import Number, Part, number, slot
from jaxsched.model.draws import Draws
from jaxsched.model.fading import Fading, GainSeries, Jakes
from jaxsched.model.placement import Drop, Listed, Mast, Placement

MAX_USERS = 4096
_SHADOWING_STREAM = 63


class Channel(Part):
    """The users. Each entry of a path loss list is one user."""

    data_path_loss_db: Number = number(
        (114.5, 116.5, 118.5, 120.5, 122.5, 124.5),
        "dB",
        0,
        250,
        "Path loss of each data user",
        ndim=(1,),
        label="path loss of the data users",
    )
    voice_path_loss_db: Number = number(
        (98.0, 101.0, 104.0),
        "dB",
        0,
        250,
        "Path loss of each voice user; may be empty",
        ndim=(1,),
        label="path loss of the voice users",
    )
    fading: Fading = slot(Fading, Jakes, "Small-scale fading")
    _: dataclasses.KW_ONLY
    shadowing_db: Number = number(
        None, "dB", 0, 30, "Spread of log-normal shadowing, drawn once for each seed", label="spread of the shadowing"
    )
    placement: Placement = slot(Placement, Listed, "Where the users stand")

    def check(self) -> None:
        if self.data_users == 0:
            raise ValueError("channel.data_path_loss_db = [] has no user: give at least one path loss.")
        if self.users > MAX_USERS:
            raise ValueError(
                f"channel.data_path_loss_db and channel.voice_path_loss_db list {self.users:,} users: "
                f"give at most {MAX_USERS:,}."
            )
        for name in ("data_path_loss_db", "voice_path_loss_db"):
            losses = getattr(self, name)
            if not is_traced(losses) and (odd := losses[(losses > 0) & (losses < 1)]).size:
                warn(
                    f"channel.{name} holds {odd[0]:g}, which looks like a linear gain and is taken as dB: "
                    f"if it is a gain, give {-10 * math.log10(odd[0]):.4g}."
                )
        self.placement.check_users(self.data_users, self.users)
        if isinstance(self.fading, GainSeries) and self.fading.gain.shape[1] != self.users:
            raise ValueError(
                f"channel.fading.gain has {self.fading.gain.shape[1]} columns: give one for each of the "
                f"{self.users} users, data users first."
            )

    @property
    def data_users(self) -> int:
        return np.shape(self.data_path_loss_db)[-1]

    @property
    def voice_users(self) -> int:
        return np.shape(self.voice_path_loss_db)[-1]

    @property
    def users(self) -> int:
        return self.data_users + self.voice_users

    @property
    def has_drops(self) -> bool:
        """Whether each seed has path losses of its own."""
        return self.shadowing_db is not None or type(self.placement) is not Listed

    def drop(self, draws: Draws, mast: Mast) -> Drop:
        listed_db = jnp.concatenate([self.data_path_loss_db, self.voice_path_loss_db])[:, None]
        drop = self.placement.drop(listed_db, draws, mast)
        if self.shadowing_db is None:
            return drop
        shadow_db = self.shadowing_db * ndtri(draws.uniform_once(self.users, stream=_SHADOWING_STREAM))
        return drop._replace(path_loss_db=drop.path_loss_db + shadow_db)
