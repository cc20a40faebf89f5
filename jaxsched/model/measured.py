"""Drops that the user has measured, or has made with another tool."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.parts import Number, number
from jaxsched.model.draws import Draws
from jaxsched.model.placement import Drop, Mast, Placement
from jaxsched.units import NEPERS_PER_DB


class Measured(Placement):
    """Seed i takes row i of a table, and the rows start again after the last. A lone PRNG key picks one at random.

    The tables are ``[drop, user]``, data users first. If they list only the data users, the voice users keep the
    channel's own path losses. Give either table, or both: the SINR then tells the interference.
    """

    path_loss_db: Number = number(None, "dB", 0, 250, "Path loss of each drop and user", ndim=(2,))
    sinr_db: Number = number(None, "dB", -100, 100, "Mean SINR of each drop and user", ndim=(2,))
    power_w: Number = number(None, "W", 1e-12, 1e6, "Traffic power at which that SINR holds; none is the most")

    def check(self) -> None:
        shapes = {np.shape(x) for x in (self.path_loss_db, self.sinr_db) if x is not None}
        if not shapes or 0 in next(iter(shapes)):
            raise ValueError(
                "channel.placement = Measured has no drops: give path_loss_db or sinr_db, as [drop, user]."
            )
        if len(shapes) > 1:
            raise ValueError(
                f"channel.placement.path_loss_db has the shape {np.shape(self.path_loss_db)} and sinr_db "
                f"{np.shape(self.sinr_db)}: give the same drops and users in both."
            )

    @property
    def has_neighbours(self) -> bool:
        return self.sinr_db is not None

    @property
    def needs_seed_numbers(self) -> bool:
        return True

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.path_loss_db if self.sinr_db is None else self.sinr_db)[-2:]

    def check_users(self, data_users: int, users: int) -> None:
        if (columns := self._shape[1]) not in (data_users, users):
            raise ValueError(
                f"channel.placement has {columns} columns, and the channel lists {data_users} data users and "
                f"{users - data_users} voice users: give a column for each user, or set channel.data_path_loss_db to "
                f"any {columns} numbers, which only count the users."
            )

    def drop(self, listed_db: Array, draws: Draws, mast: Mast) -> Drop:
        rows, columns = self._shape
        row = (draws.keys[0] if draws.numbers is None else draws.numbers) % np.uint32(rows)
        loss_db, rise = None if self.path_loss_db is None else self.path_loss_db[row].T, jnp.ones((columns, len(row)))
        if self.sinr_db is not None:
            power_w = jnp.maximum(mast.full_w, 1e-12) if self.power_w is None else self.power_w
            quiet_db = (jnp.log(power_w) - jnp.log(mast.noise_w)) / NEPERS_PER_DB - self.sinr_db[row].T
            loss_db = quiet_db if loss_db is None else loss_db
            rise = jnp.exp(NEPERS_PER_DB * (quiet_db - loss_db))
        others_db = jnp.broadcast_to(listed_db[columns:], (len(listed_db) - columns, len(row)))
        return Drop(jnp.concatenate([loss_db, others_db]), jnp.concatenate([rise, jnp.ones_like(others_db)]))  # type: ignore[list-item]
