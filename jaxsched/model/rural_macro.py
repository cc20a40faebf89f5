"""The rural macro layout of ITU-R M.2412, with the path loss, antenna and building losses of 3GPP TR 38.901."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.parts import Number, number
from jaxsched.model import path_loss
from jaxsched.model.draws import Draws
from jaxsched.model.placement import Drop, Mast, Placement, snr_per_w
from jaxsched.units import NEPERS_PER_DB, from_db

_SITES = np.array([i + j * np.exp(1j * np.pi / 3) for i in range(-2, 3) for j in range(-2, 3) if abs(i + j) <= 2])
"""The 19 sites in the complex plane, one unit apart."""
_FACING_DEG = np.array([30.0, 150.0, 270.0])
_NEAREST_M, _SIGHT_M = 10.0, 1000.0
"""The least distance to a mast, and the distance over which the chance of a line of sight falls by e."""
_FURTHEST_M = 5e3
"""The end of the model's range without a line of sight."""
_SHADOWING_DB = {"near": 4.0, "far": 6.0, "blocked": 8.0}
_MOST_ATTENUATION_DB = 30.0
_WALL_SPREAD_DB, _INDOOR_DB_PER_M, _DEEPEST_M = 4.4, 0.5, 10.0
_CAR_DB, _CAR_SPREAD_DB = 9.0, 5.0


class RuralMacro(Placement):
    """Each seed drops the users evenly over the middle one of 19 sites, each of which has three sectors.

    A user's strongest sector serves it, and the other 56 interfere. The channel's lists only count the users.
    The defaults are configuration C, "low mobility, large cell".
    """

    spacing_m: Number = number(6000.0, "m", 50, 1e5, "Distance between sites", smooth=False, label="site spacing")
    tilt_deg: Number = number(6.0, "deg", -30, 60, "Downward tilt of the antennas", label="antenna tilt")
    load: Number = number(1.0, "", 0, 1, "Share of their band that the neighbours use", label="neighbours' load")
    neighbour_w: Number = number(
        from_db(46 - 30), "W", 0, 1e6, "Power of each neighbouring sector at full load", label="neighbours' power"
    )
    carrier_hz: Number = number(700e6, "Hz", 0.5e9, 30e9, "Carrier frequency", smooth=False, label="carrier frequency")
    mast_m: Number = number(35.0, "m", 10, 150, "Height of the masts", smooth=False, label="height of the masts")
    handset_m: Number = number(1.5, "m", 1, 10, "Height of the handsets", smooth=False, label="height of the handsets")
    element_gain_db: Number = number(8.0, "dB", -30, 50, "Peak gain of an antenna element", label="gain of an element")
    beamwidth_deg: Number = number(65.0, "deg", 1, 360, "Half-power width of an element's beam", label="beamwidth")
    elements: Number = number(8.0, "", 1, 64, "Elements in the antenna's column", label="antenna elements")
    element_spacing: Number = number(0.8, "", 0, 10, "Distance between elements, in wavelengths")
    relief_db: Number = number(12.0, "dB", 0, 50, "Taken off the loss without line of sight", label="path loss relief")
    indoors: Number = number(0.4, "", 0, 1, "Share of the users in low-loss buildings", smooth=False)
    in_cars: Number = number(0.2, "", 0, 1, "Share of the users in cars", smooth=False)

    def check(self) -> None:
        if not is_traced(self) and any(self.conflicts().values()):
            raise ValueError(
                f"channel.placement.indoors = {self.indoors:g} and in_cars = {self.in_cars:g} add up to more than "
                "all the users: lower one of them."
            )
        if not is_traced(self.spacing_m) and (furthest_m := self.spacing_m / np.sqrt(3)) > _FURTHEST_M:
            warn(
                f"channel.placement.spacing_m = {self.spacing_m:g} puts users up to {furthest_m:.0f} m from their "
                f"mast, which is outside RMa's range of 10 to {_FURTHEST_M:g} m: the loss is extrapolated."
            )

    def conflicts(self) -> dict[str, Any]:
        return {"indoors and in_cars must add up to at most 1": self.indoors + self.in_cars > 1 + 1e-6}

    @property
    def has_neighbours(self) -> bool:
        return True

    def drop(self, listed_db: Array, draws: Draws, mast: Mast) -> Drop:
        east, north = _in_hexagon(draws)
        east, north = (
            self.spacing_m * (x - sites[:, None, None]) for x, sites in ((east, _SITES.real), (north, _SITES.imag))
        )
        ground_m = jnp.maximum(jnp.hypot(east, north), _NEAREST_M)
        azimuth_deg = jnp.degrees(jnp.arctan2(north, east)) - _FACING_DEG[:, None, None, None]
        gain_db = self._antenna_db(azimuth_deg, below=jnp.arctan2(self.mast_m - self.handset_m, ground_m))
        by_sector_db = (self._outdoor_db(ground_m, draws) - gain_db).reshape(-1, *ground_m.shape[1:])

        serving_db = by_sector_db.min(0)
        is_serving = jnp.arange(len(by_sector_db))[:, None, None] == by_sector_db.argmin(0)
        others = jnp.where(is_serving, 0, jnp.exp(NEPERS_PER_DB * (serving_db - by_sector_db))).sum(0)
        loss_db = serving_db + self._entry_db(draws)
        return Drop(loss_db, noise_rise=1 + self.load * self.neighbour_w * others * snr_per_w(loss_db, mast.noise_w))

    def _outdoor_db(self, ground_m: Array, draws: Draws) -> Array:
        """``[site, user, seed]``, with the shadowing."""
        heights = self.carrier_hz, self.mast_m, self.handset_m
        clear_db, blocked_db = path_loss.rma_formulas(ground_m, *heights)
        sight, shadow = draws.uniform_once(draws.users, 2, len(_SITES), stream=1).transpose(1, 2, 0, 3)
        is_near = ground_m <= path_loss.rma_breakpoint_m(*heights)
        return jnp.where(
            sight < jnp.exp((_NEAREST_M - ground_m) / _SIGHT_M),
            clear_db + jnp.where(is_near, _SHADOWING_DB["near"], _SHADOWING_DB["far"]) * ndtri(shadow),
            jnp.maximum(clear_db, blocked_db - self.relief_db) + _SHADOWING_DB["blocked"] * ndtri(shadow),
        )

    def _antenna_db(self, azimuth_deg: Array, below: Array) -> Array:
        """The gain of the column, towards a user who is ``below`` the horizon by that many radians."""
        off_axis = ((azimuth_deg + 180) % 360 - 180) ** 2 + jnp.degrees(below) ** 2
        element_db = self.element_gain_db - jnp.minimum(12 * off_axis / self.beamwidth_deg**2, _MOST_ATTENUATION_DB)
        turns = self.element_spacing * (jnp.sin(below) - jnp.sin(jnp.radians(self.tilt_deg)))
        turns -= jnp.round(turns)
        column = self.elements * (jnp.sinc(self.elements * turns) / jnp.sinc(turns)) ** 2
        return element_db + 10 * jnp.log10(column + 1e-12)

    def _entry_db(self, draws: Draws) -> Array:
        """``[user, seed]``: the loss into a building or a car. It is the same towards every site."""
        place, spread, *depths = draws.uniform_once(draws.users, 4, stream=2).swapaxes(0, 1)
        ghz = self.carrier_hz / 1e9
        glass, concrete = (jnp.exp(-NEPERS_PER_DB * x) for x in (2 + 0.2 * ghz, 5 + 4 * ghz))
        wall_db = 5 - 10 * jnp.log10(0.3 * glass + 0.7 * concrete) + _WALL_SPREAD_DB * ndtri(spread)
        indoor_db = wall_db + _INDOOR_DB_PER_M * _DEEPEST_M * jnp.minimum(*depths)
        car_db = _CAR_DB + _CAR_SPREAD_DB * ndtri(spread)
        return jnp.where(place < self.indoors, indoor_db, jnp.where(place < self.indoors + self.in_cars, car_db, 0))


def _in_hexagon(draws: Draws) -> tuple[Array, Array]:
    """``[user, seed]``: even points in the middle site's hexagon, which is three rhombi."""
    rhombus, first, second = draws.uniform_once(draws.users, 3).swapaxes(0, 1)
    corner = np.pi / 6 + 2 * np.pi / 3 * jnp.floor(3 * rhombus)
    east, north = ((first * f(corner) + second * f(corner + 2 * np.pi / 3)) / np.sqrt(3) for f in (jnp.cos, jnp.sin))
    return east, north
