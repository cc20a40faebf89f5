"""What the users ask of a step, and what the cell draws and sends for it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.users import total
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.curve import LEVELS, Curve, DrawDistribution

_TINY = 1e-9


class Backlog(NamedTuple):
    bits: Array
    """``[..., user]``."""
    upstream: Array | None
    """With sleep: the part that has yet to cross the backhaul, in steps of the traffic at a factor of 1."""

    @staticmethod
    def empty(curve: Curve, shape: tuple[int, ...]) -> "Backlog | None":
        if curve.offered_bps is None:
            return None
        return Backlog(
            jnp.zeros((*shape, len(curve.offered_bps))), None if curve.radio_load is None else jnp.zeros(shape)
        )


def demand_of(scenario: Scenario, curve: Curve, backlog: Backlog | None, load: Any, on: Any, step_s: Any) -> "Demand":
    """``load`` is the profile's factor, and ``on`` the share of the step outside the off hours."""
    if backlog is None:
        return Demand(scenario, curve)
    return (Queued if backlog.upstream is None else Sleeping)(scenario, curve, backlog, load, on, step_s)


@dataclasses.dataclass(frozen=True)
class Demand:
    """Full buffers."""

    scenario: Scenario
    curve: Curve

    @property
    def place(self) -> Array | None:
        """Among the curve's loads."""
        return None

    def drawn_w(self, level: Array) -> Array:
        return _read(self.curve.drawn_w, self.place, level)

    def buffered_w(self, level: Array, harvest_w: Array) -> Any:
        """The mean power that goes into the battery and out again within a step, as the draw crosses the harvest."""
        return 0.0

    def voice_outage(self, level: Array) -> Array:
        return _read(self.curve.voice_outage, self.place, level)

    def carry(self, level: Array, up: Array, powered: Array) -> tuple[Array, Backlog | None]:
        """The mean rates of a step that is ``up`` and ``powered`` for these shares, and the backlog after it."""
        return up[..., None] * _read(self.curve.rate_bps, self.place, level), None


@dataclasses.dataclass(frozen=True)
class Queued(Demand):
    """Finite traffic. The backlog is spread over the step, as a higher load."""

    backlog: Backlog
    load: Any
    on: Any
    step_s: Any

    @property
    def asked_bps(self) -> Array:
        """The rates that would clear the queues in this step."""
        return self.load * self.curve.offered_bps + self.backlog.bits / self.step_s

    @property
    def place(self) -> Array:
        offered_bps = self.curve.offered_bps
        factors = jnp.minimum(self.asked_bps / (offered_bps * self.on + _TINY), self.curve.loads[-1])
        return self._place_of((factors * offered_bps).sum(-1) / (offered_bps.sum() + _TINY))

    def _place_of(self, load: Array) -> Array:
        return jnp.clip((load[..., None] - self.curve.loads[:-1]) / jnp.diff(self.curve.loads), 0, 1).sum(-1)

    def carry(self, level: Array, up: Array, powered: Array) -> tuple[Array, Backlog | None]:
        rate_bps, left_bits = self._send(super().carry(level, up, powered)[0])
        return rate_bps, Backlog(left_bits, None)

    def _send(self, most_bps: Array) -> tuple[Array, Array]:
        """The rates, and what is left. A queue drops what it cannot hold."""
        rate_bps, limit_bits = jnp.minimum(self.asked_bps, most_bps), self.scenario.traffic.queue_terms().limit_bits
        left_bits = (self.asked_bps - rate_bps) * self.step_s
        return rate_bps, left_bits if limit_bits is None else jnp.minimum(left_bits, limit_bits)


class Sleeping(Queued):
    """The cell stays awake until its backlog has crossed the backhaul and been sent. Then it sleeps as usual."""

    @property
    def _backhaul_load(self) -> Array:
        return self.scenario.backhaul.share_bps(data_users=1) / (self.curve.offered_bps.sum() + _TINY)

    def _as_load(self, bits: Array) -> Array:
        return once(total(jnp.moveaxis(bits, -1, 0))) / (self.step_s * self.curve.offered_bps.sum() + _TINY)

    def _usual(self, table: Array, level: Array) -> Array:
        """``table`` at the profile's own load."""
        return _read(self._at_own_load(table)[None], None, level)

    def _at_own_load(self, table: Array) -> Array:
        """That load is the same for all systems, so this is done once for them all."""
        nearness = jnp.maximum(1 - abs(jnp.arange(len(table)) - self._place_of(jnp.asarray(self.load))), 0)
        return once(total(jnp.expand_dims(nearness, range(1, table.ndim)) * table))

    def _radio_load(self, level: Array) -> Array:
        return _read(self.curve.radio_load[None], None, level)

    def _clearing(self, level: Array) -> tuple[Array, Array]:
        """The share of time that the backlog keeps the cell awake, and the part of that in which it sends."""
        radio_load = self._radio_load(level)
        in_off_hours, per_on = self.load * (1 - self.on), 1 / (self.on + _TINY)
        waiting = (self._as_load(self.backlog.bits) + in_off_hours) * per_on
        upstream = (self.backlog.upstream + in_off_hours) * per_on

        def time_to_clear(amount: Array, most_load: Array) -> Array:
            return jnp.minimum(amount / jnp.maximum(most_load - self.load, _TINY), 1)

        clearing = jnp.maximum(time_to_clear(waiting, radio_load), time_to_clear(upstream, self._backhaul_load))
        sent = clearing * self.load + waiting - jnp.maximum(upstream + self.load - self._backhaul_load, 0)
        return once((clearing, jnp.clip(sent / (radio_load + _TINY), 0, clearing)))

    def buffered_w(self, level: Array, harvest_w: Array) -> Array:
        drawn_w, share = map(self._at_own_load, cast(DrawDistribution, self.curve.draws))
        short_w = sum(its * jnp.maximum(w - harvest_w, 0) for w, its in zip(drawn_w, share, strict=True))
        return (1 - self._clearing(level)[0]) * (short_w - jnp.maximum((share * drawn_w).sum() - harvest_w, 0))

    def drawn_w(self, level: Array) -> Array:
        power, (clearing, sending) = self.scenario.power, self._clearing(level)
        amplifier_w = power.amplifier_slope * power.max_traffic_w * (level / (LEVELS - 1)) ** 4
        return (1 - clearing) * self._usual(self.curve.drawn_w, level) + clearing * power.idle_w + sending * amplifier_w

    def carry(self, level: Array, up: Array, powered: Array) -> tuple[Array, Backlog | None]:
        """The users clear their backlogs alike. One who is out of reach does not hold back the others' own loads."""
        upstream = jnp.maximum(self.backlog.upstream + self.load - powered * self._backhaul_load, 0)
        asked = self._as_load(self.asked_bps * self.step_s)
        most = jnp.minimum(up * self._radio_load(level), asked - upstream)
        share = jnp.where(most < asked, jnp.maximum(most, 0) / (asked + _TINY), 1)
        usual_bps = up[..., None] * self._usual(self.curve.rate_bps, level)
        rate_bps, left_bits = self._send(jnp.maximum(share[..., None] * self.asked_bps, usual_bps))
        return rate_bps, Backlog(left_bits, jnp.minimum(upstream, self._as_load(left_bits)))


def _read(table: Array, load: Array | None, level: Array) -> Array:
    """``table``, ``[load, level, ...]``, between its entries."""

    def between(entry: Callable[[Array], Array], place: Array, size: int) -> Array:
        below = jnp.clip(jnp.floor(place), 0, size - 2).astype(jnp.int32)
        beyond, low = (place - below).reshape(*place.shape, *[1] * (table.ndim - 2)), entry(below)
        return low + beyond * (entry(below + 1) - low)

    def at_load(row: Array | int) -> Array:
        return between(lambda column: table.at[row, column].get(mode="promise_in_bounds"), level, LEVELS)

    return at_load(0) if load is None else between(at_load, load, len(table))
