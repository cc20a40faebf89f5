"""The slow time scale: the battery through the weather, with the cell reduced to its `Curve`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.fusion import once
from jaxsched.base.numerics import Sum
from jaxsched.model.gates import Jumps
from jaxsched.scenario.leaves import with_leaves
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.curve import LEVELS, Curve
from jaxsched.units import HOUR_S

STEP_S = 900.0


class System(NamedTuple):
    """What is sized. Fields may be arrays of one shape, to run many systems at once."""

    panel_w: Any
    battery_wh: Any
    horizon_h: Any
    """The cell may spend its usable charge over this time: ``α = Ts / horizon``."""


class Site(NamedTuple):
    """All that stays fixed while systems are compared."""

    scenario: Scenario
    curve: Curve
    sun: Any
    """Watts for each rated watt of panel, in every step."""
    step_s: Any


class Year(NamedTuple):
    """Operation step by step. ``charge`` is a share of the capacity, and includes the final one."""

    step_s: Any
    charge: Any
    down: Any
    rate_bps: Any
    """``[step, user]``."""
    voice_outage: Any


def resample(values: np.ndarray, step_s: float) -> tuple[np.ndarray, float]:
    """The same energy in steps of at most `STEP_S`, and that step."""
    total_s = len(values) * step_s
    edges = np.linspace(0, total_s, int(np.ceil(total_s / STEP_S)) + 1)
    energy = np.interp(edges, np.arange(len(values) + 1) * step_s, np.r_[0, np.cumsum(values)] * step_s)
    return np.diff(energy) / edges[1], float(edges[1])


def _read(table: Array, level: Array) -> Array:
    """``table`` between its levels."""
    below = jnp.clip(jnp.floor(level), 0, LEVELS - 2).astype(jnp.int32)
    return table[below] + (level - below) * (table[below + 1] - table[below])


def _step(site: Site, system: System, charge: Sum, sun: Array) -> tuple[Sum, tuple[Array, Array]]:
    """The new charge, with the share of the step that the cell was up and its level on the curve."""
    power, horizon_s = site.scenario.power, system.horizon_h * HOUR_S
    battery = with_leaves(site.scenario, {"battery.capacity_j": system.battery_wh * HOUR_S}).battery
    usable_j, harvest_j = battery.usable_j(charge.value), system.panel_w * sun * site.step_s
    threshold_j, sleep_j = power.idle_w * horizon_s, power.sleep_w * site.step_s

    def level_at(energy_j: Array) -> Array:
        budget = power.budget(energy_j / horizon_s, energy_j / horizon_s, Jumps())
        return (LEVELS - 1) * jnp.sqrt(budget.traffic_w / (power.max_traffic_w + 1e-30) + 1e-12)

    # A cell that starts below its threshold first waits for the sun to bring it there. After that,
    # the charge half-way through the rest of the step sets the budget.
    short_j, first_j = jnp.maximum(threshold_j - usable_j, 0), jnp.maximum(usable_j, threshold_j)
    awake = 1 - short_j / jnp.maximum(harvest_j - sleep_j, short_j + 1e-12)
    change_j = awake * (harvest_j - _read(site.curve.drawn_w, level_at(first_j)) * site.step_s)
    level = once(level_at((first_j + jnp.maximum(first_j + change_j, threshold_j)) / 2))
    # At its threshold the 2 ms cell flickers on and off, up for just the share of time that energy allows.
    extra_j = once(jnp.maximum(_read(site.curve.drawn_w, level) * site.step_s - sleep_j, 1e-12))
    up = once(jnp.clip((usable_j - threshold_j + harvest_j - sleep_j) / extra_j, 0, awake))
    return battery.step(charge, sleep_j + up * extra_j, harvest_j, site.step_s)[0], (up, level)


def _one_pass(site: Site, system: System, charge_j: Array) -> Array:
    return jax.lax.scan(lambda charge, sun: (_step(site, system, charge, sun)[0], None), Sum.of(charge_j), site.sun)[
        0
    ].value


@jax.jit
def score(site: Site, system: System) -> tuple[Array, Array]:
    """Downtime and minimum rate. A year from empty sets the first charge, so none of it is free."""
    weakest = site.curve.rate_bps.min(1)

    def count(state: tuple[Sum, Sum], sun: Array) -> tuple[tuple[Sum, Sum], None]:
        charge, (up, level) = _step(site, system, state[0], sun)
        return (charge, state[1].add(jnp.stack([1 - up, up * _read(weakest, level)]))), None

    empty = jnp.zeros_like(system.battery_wh)
    start = Sum.of(_one_pass(site, system, empty)), Sum.of(jnp.stack([empty, empty]))
    downtime, rate = jax.lax.scan(count, start, site.sun)[0][1].value / len(site.sun)
    return downtime, rate


@jax.jit
def operate(site: Site, system: System) -> Year:
    """One system's year, from the charge with which it also ends."""
    capacity_j = system.battery_wh * HOUR_S

    def repeat(state: tuple) -> tuple:
        return state[0] + 1, state[2], _one_pass(site, system, state[2])

    def rising(state: tuple) -> Array:
        return (state[0] < 1000) & (jnp.abs(state[2] - state[1]) > 1e-6 * capacity_j)

    first_j = jax.lax.while_loop(rising, repeat, (0, -capacity_j, 0 * capacity_j))[2]

    def record(charge: Sum, sun: Array) -> tuple[Sum, tuple[Array, ...]]:
        after, (up, level) = _step(site, system, charge, sun)
        return after, (after.value, up, level)

    charge_j, up, level = jax.lax.scan(record, Sum.of(first_j), site.sun)[1]
    rates = jax.vmap(functools.partial(_read, level=level), 1, 1)(site.curve.rate_bps)
    has_voice = site.scenario.channel.users > site.scenario.channel.data_users
    outage = has_voice * (1 - up * (1 - _read(site.curve.voice_outage, level)))
    return Year(site.step_s, jnp.append(first_j, charge_j) / capacity_j, 1 - up, up[:, None] * rates, outage)
