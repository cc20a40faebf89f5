"""Drops that the user has measured, or has made with another tool."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.parts import Number, choice, marked, number
from jaxsched.base.tables import Table
from jaxsched.model.draws import Draws
from jaxsched.model.placement import Drop, Mast, Placement
from jaxsched.units import NEPERS_PER_DB

MAY_BE_RSRP = (
    "If these are readings of RSRP, give them as they are to Measured(rsrp_dbm=...), and do not change their sign."
)
_TABLES = ("path_loss_db", "sinr_db", "rsrp_dbm")
_LOWEST_REAL_SINR_DB = -45.0
"""No handset reports less. An RSRP nearly always is less."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_MARKS = 24
"""At how many levels `Measured.sample` compares its distribution with the table's."""


def _warn_of_titles(name: str, table: Table | None) -> None:
    """With its sign changed, an RSRP looks like a path loss. Only the name of its column then gives it away."""
    for title in () if table is None else table.columns:
        if "rsrp" in title.lower() and not name.endswith("rsrp_dbm"):
            warn(
                f"{name} comes from a column called {title!r}. An RSRP is no SINR, and with its sign changed it is no "
                "path loss. Unless you have converted it, give it as rsrp_dbm."
            )
            return
        if "rsrq" in title.lower() or "rssi" in title.lower():
            warn(f"{name} comes from a column called {title!r}, which is another measure: give the RSRP or the SINR.")
            return


def _table_field(unit: str, low: float, high: float, doc: str, **options: Any) -> Any:
    return marked(number(None, unit, low, high, doc, ndim=(2,), axes="[drop, user]", **options), vet=_warn_of_titles)


class Measured(Placement):
    """Each seed takes one row of a table. A lone PRNG key picks one at random.

    In the order "listed", seed i takes row i, and the rows start again after the last. In the order "spread", any
    number of seeds samples the whole table evenly.

    The tables are ``[drop, user]``, data users first. If they list only the data users, the voice users keep the
    channel's own path losses. Give the path loss or the RSRP, the SINR, or both. The SINR then tells the interference.
    """

    path_loss_db: Number = _table_field(
        "dB", 0, 250, "Path loss of each drop and user", replaces="rsrp_dbm", if_below=MAY_BE_RSRP
    )
    sinr_db: Number = _table_field("dB", -100, 100, "Mean SINR of each drop and user", if_below=MAY_BE_RSRP)
    power_w: Number = number(None, "W", 1e-12, 1e6, "Traffic power at which the SINR or RSRP holds; none is the most")
    _: dataclasses.KW_ONLY
    rsrp_dbm: Number = _table_field("dBm", -180, -10, "Received power of one subcarrier", replaces="path_loss_db")
    order: str = choice("listed", ("listed", "spread"), "Whether seed i takes row i, or the seeds sample all the rows")

    def check(self) -> None:
        shapes = {name: np.shape(table) for name, table in self._tables.items()}
        if not shapes or 0 in self._shape:
            raise ValueError(
                "channel.placement = Measured has no drops: give path_loss_db, rsrp_dbm or sinr_db, as [drop, user]."
            )
        if {"path_loss_db", "rsrp_dbm"} <= shapes.keys():
            raise ValueError("channel.placement.path_loss_db and rsrp_dbm both set the path loss: give one of them.")
        if len(set(shapes.values())) > 1:
            (first, first_shape), (second, second_shape) = shapes.items()
            raise ValueError(
                f"channel.placement.{first} has the shape {first_shape} and {second} {second_shape}: give the same "
                "drops and users in both."
            )
        if self.sinr_db is not None and not is_traced(self.sinr_db) and np.median(self.sinr_db) < _LOWEST_REAL_SINR_DB:
            warn(
                f"channel.placement.sinr_db has a median of {np.median(self.sinr_db):g} dB, which is too low for any "
                f"service. {MAY_BE_RSRP}"
            )

    @property
    def has_neighbours(self) -> bool:
        return self.sinr_db is not None

    @property
    def needs_seed_numbers(self) -> bool:
        return True

    @property
    def needs_full_power(self) -> bool:
        return self.sinr_db is not None or self.rsrp_dbm is not None

    @property
    def _tables(self) -> dict[str, Number]:
        return {name: getattr(self, name) for name in _TABLES if getattr(self, name) is not None}

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(self._tables.values())))[-2:]

    @property
    def rows(self) -> int:
        return self._shape[0]

    def placed_users(self, users: int) -> int:
        return self._shape[1]

    def check_users(self, data_users: int, users: int) -> None:
        if (columns := self._shape[1]) not in (data_users, users):
            raise ValueError(
                f"channel.placement has {columns} columns, and the channel lists {data_users} data users and "
                f"{users - data_users} voice users: give a column for each user, or set channel.data_users to "
                f"{columns} as you set the placement."
            )

    def drop(self, listed_db: Array, draws: Draws, mast: Mast) -> Drop:
        row = self._row(draws)
        power_w = jnp.maximum(mast.full_w, 1e-12) if self.power_w is None else self.power_w
        loss_db: Any = None
        if self.path_loss_db is not None:
            loss_db = self.path_loss_db[row].T
        if self.rsrp_dbm is not None:
            subcarrier_dbm = jnp.log(1e3 * power_w / mast.subcarriers) / NEPERS_PER_DB
            loss_db = subcarrier_dbm - self.rsrp_dbm[row].T
        rise = jnp.ones((self._shape[1], len(row)))
        if self.sinr_db is not None:
            # The loss that would give this SINR with noise alone. What the real loss lacks of it is interference.
            quiet_db = (jnp.log(power_w) - jnp.log(mast.noise_w)) / NEPERS_PER_DB - self.sinr_db[row].T
            loss_db = quiet_db if loss_db is None else loss_db
            rise = jnp.exp(NEPERS_PER_DB * (quiet_db - loss_db))
        others_db = listed_db[len(loss_db) :]
        others_db = jnp.broadcast_to(others_db, (len(others_db), len(row)))
        return Drop(jnp.concatenate([loss_db, others_db]), jnp.concatenate([rise, jnp.ones_like(others_db)]))

    def _row(self, draws: Draws) -> Array:
        """``[seed]``."""
        if draws.numbers is None:
            return draws.keys[0] % np.uint32(self.rows)
        turn = draws.numbers % np.uint32(self.rows)
        if self.order == "listed":
            return turn
        # Steps of the golden ratio round a circle leave no large gap, wherever they stop. Their ranks are the rows.
        places = (0.5 + _GOLDEN * np.arange(self.rows)) % 1
        return jnp.asarray(places.argsort().argsort().astype(np.int32))[turn]

    def sample(self, count: int) -> "Measured":
        """A table of ``count`` rows that stands for the whole of this one. A shorter sample is its first rows.

        Each row in turn is the one that brings the sample's distributions nearest to the table's: those of the weakest,
        the mean and the strongest user of a row. This is kernel herding (Chen, Welling and Smola, 2010).
        """
        quality_db = self._tables.get("sinr_db", next(iter(self._tables.values())))
        summaries = np.stack([quality_db.min(1), quality_db.mean(1), quality_db.max(1)], axis=1)
        marks = np.quantile(summaries, (np.arange(_MARKS) + 0.5) / _MARKS, axis=0)
        width = summaries.std(0) / 4 + 1e-9
        features = np.tanh((summaries[:, None] - marks) / width).reshape(self.rows, -1)
        features = np.c_[features, summaries / width]  # the means matter most
        features -= features.mean(0)
        sizes = np.square(features).sum(1)
        excess = np.zeros(features.shape[1])
        chosen = []
        for _ in range(count):
            chosen.append(np.argmin(2 * features @ excess + sizes))
            excess += features[chosen[-1]]
        tables = {name: table[chosen] for name, table in self._tables.items()}
        return dataclasses.replace(self, **tables, order="listed")
