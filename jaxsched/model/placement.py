"""Where the users stand, which each seed may draw anew."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced
from jaxsched.base.parts import Number, Part, choice, number
from jaxsched.model import path_loss
from jaxsched.model.draws import Draws
from jaxsched.units import NEPERS_PER_DB

_MODELS = ("rma", "rma_line_of_sight", "hata_open", "hata_suburban", "hata_small_city", "hata_large_city")


class Mast(NamedTuple):
    """What a placement may need to know of the cell."""

    noise_w: Any
    """Over the whole band."""
    full_w: Any
    """The most traffic power."""
    subcarriers: Any = None


class Drop(NamedTuple):
    """``[user, seed or 1]``, data users first."""

    path_loss_db: Array
    noise_rise: Any = 1.0
    """The noise and the neighbours' interference together, over the noise."""


def snr_per_w(path_loss_db: Array, noise_w: Any) -> Array:
    """Path gain over noise. Each of those alone is too small to differentiate in float32."""
    return jnp.exp(-NEPERS_PER_DB * path_loss_db - jnp.log(noise_w))


class Placement(Part, abc.ABC):
    """Base of placements."""

    @property
    def has_neighbours(self) -> bool:
        """Whether other cells interfere."""
        return False

    @property
    def needs_seed_numbers(self) -> bool:
        return False

    @property
    def needs_full_power(self) -> bool:
        """Whether a drop depends on `Mast.full_w`."""
        return self.has_neighbours

    def placed_users(self, users: int) -> int:
        """For how many of the first ``users`` it ignores the channel's lists."""
        return users

    def check_users(self, data_users: int, users: int) -> None:
        """Raise ValueError if it cannot place so many."""
        return

    @abc.abstractmethod
    def drop(self, listed_db: Array, draws: Draws, mast: Mast) -> Drop:
        """``listed_db`` is the channel's own lists, as ``[user, 1]``."""


class _Isolated(Placement):
    """A cell without neighbours, whose drop is only its path losses."""

    @abc.abstractmethod
    def path_loss_db(self, listed_db: Array, draws: Draws) -> Array:
        """``[user, seed or 1]``, data users first, given the channel's own lists as ``[user, 1]``."""

    def drop(self, listed_db: Array, draws: Draws, mast: Mast) -> Drop:
        return Drop(self.path_loss_db(listed_db, draws))


class Listed(_Isolated):
    """The users have the path losses of the channel's lists."""

    def placed_users(self, users: int) -> int:
        return 0

    def path_loss_db(self, listed_db: Array, draws: Draws) -> Array:
        return listed_db


class Ring(_Isolated):
    """Each seed drops the users evenly over a ring around the mast. The channel's lists only count them."""

    inner_m: Number = number(300.0, "m", 1, 1e5, "Inner radius", label="inner radius")
    outer_m: Number = number(1500.0, "m", 1, 1e5, "Outer radius", label="outer radius")
    model: str = choice("rma", _MODELS, "Path loss model")
    carrier_hz: Number = number(850e6, "Hz", 1e6, 1e12, "Carrier frequency", label="carrier frequency")
    mast_m: Number = number(35.0, "m", 1, 1e3, "Height of the mast", label="height of the mast")
    handset_m: Number = number(1.5, "m", 0.1, 100, "Height of the handsets", label="height of the handsets")
    antenna_gain_db: Number = number(
        0.0, "dB", -100, 100, "Gain of both antennas, taken off the path loss", label="antenna gain"
    )

    def check(self) -> None:
        if is_traced(self):
            return
        if self.inner_m > self.outer_m:
            raise ValueError(
                f"channel.placement.inner_m = {self.inner_m:g} is beyond outer_m = {self.outer_m:g}: swap them."
            )
        self._loss_db(np.array([self.inner_m, self.outer_m]))  # warns if the model is out of its range

    def path_loss_db(self, listed_db: Array, draws: Draws) -> Array:
        area = draws.uniform_once(draws.users)
        return self._loss_db(jnp.sqrt(self.inner_m**2 + area * (self.outer_m**2 - self.inner_m**2)))

    def _loss_db(self, distance_m: Array | np.ndarray) -> Array:
        (family, _, variant), site = self.model.partition("_"), (self.carrier_hz, self.mast_m, self.handset_m)
        if family == "hata":
            return path_loss.hata(distance_m, *site, area=variant) - self.antenna_gain_db
        return path_loss.rma(distance_m, *site, line_of_sight=bool(variant)) - self.antenna_gain_db
