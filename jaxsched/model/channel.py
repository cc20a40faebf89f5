"""The users, and their channels from the mast."""

import dataclasses
import math
from collections.abc import Container, Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.parts import Number, Part, count, number, slot
from jaxsched.model.draws import Draws
from jaxsched.model.fading import Fading, GainSeries, Jakes
from jaxsched.model.measured import MAY_BE_RSRP
from jaxsched.model.placement import Drop, Listed, Mast, Placement

MAX_USERS = 4096
USER_COUNTS = {
    "data_users": count(None, 1, MAX_USERS, "How many data users the placement places"),
    "voice_users": count(None, 0, MAX_USERS, "How many voice users it places"),
}
"""Paths that `Scenario.set` takes in place of the lists of path losses, where those would only count the users."""
_LISTS = {"data_users": "data_path_loss_db", "voice_users": "voice_path_loss_db"}
_UNREAD_DB = 120.0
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
        if_below=MAY_BE_RSRP,
    )
    voice_path_loss_db: Number = number(
        (98.0, 101.0, 104.0),
        "dB",
        0,
        250,
        "Path loss of each voice user; may be empty",
        ndim=(1,),
        label="path loss of the voice users",
        if_below=MAY_BE_RSRP,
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

    def lists_for(self, counts: Mapping[str, int]) -> dict[str, list[float]]:
        """The changes that give it these `USER_COUNTS`."""
        return {_LISTS[name]: [_UNREAD_DB] * users for name, users in counts.items() if users != getattr(self, name)}

    def check_counts(self, counts: Mapping[str, int], *, before: "Channel", given: Container[str]) -> None:
        """Raise ValueError if `lists_for` has made up a list that is read, or if a ``given`` list disagrees."""
        placed = self.placement.placed_users(self.users)
        for name, users in counts.items():
            if users != getattr(self, name):
                raise ValueError(
                    f"channel.{name} = {users} and channel.{_LISTS[name]} lists {getattr(self, name)}: give just one."
                )
            is_made_up = _LISTS[name] not in given and users not in (0, getattr(before, name))
            if is_made_up and placed < (self.data_users if name == "data_users" else self.users):
                raise ValueError(
                    f"channel.{name} = {users} does not say where they stand, and {type(self.placement).__name__} does "
                    f"not place them: list channel.{_LISTS[name]}, or choose a channel.placement such as Ring."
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
