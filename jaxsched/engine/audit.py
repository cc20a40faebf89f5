"""Checks on what the package did not compute itself: plug-ins' outputs, and numbers that were traced.

Only a scenario with a plug-in pays for the checks inside the scan.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.allocation.problem import BITS_PER_NAT
from jaxsched.base.logarithm import log1p
from jaxsched.base.numerics import is_float
from jaxsched.base.parts import Part, is_static, plug_ins, range_of, walk
from jaxsched.base.users import largest, total
from jaxsched.engine.batch import Batch
from jaxsched.engine.sources import PLUGGABLE, STREAMS
from jaxsched.engine.state import Period, State
from jaxsched.scenario.scenario import Scenario

CHECKS = "checks"
"""The group of a run's outputs that holds `faults`, the `SWING` and the `GROWTH`."""
SWING = "swing"
GROWTH = "growth"
"""How far each queue ended above its mean, as a share of the bits offered."""
_SLACK = 1e-3
"""How far rounding may take an allocation past its limits."""

_BAD_DRAW = "gave a value that is NaN, infinite or negative"
MEANINGS = {
    **{f"{path}:values": _BAD_DRAW for path in PLUGGABLE},
    "scheduler:values": "gave a weight or an allocation that is NaN or infinite (from a division by 0, perhaps)",
    "scheduler:limits": "gave an allocation that breaks the limits: its codes and its power must each be 0 or more and "
    "sum to at most 1, and a rate may not pass codes × log2(1 + snr × power / codes)",
    "scheduler:state": "held NaN or infinity in its state",
    "policy:values": "asked for a power that is NaN or infinite",
    "policy:state": "held NaN or infinity in its state",
}
"""What each fault means. Its name starts with the path of the part at fault."""


def faults(scenario: Scenario) -> list[str]:
    """The faults that this scenario's plug-ins could commit."""
    own = plug_ins(scenario)
    return [name for name in MEANINGS if name.partition(":")[0] in own]


def of_draws(scenario: Scenario, drawn: dict[str, Array], live: Array) -> dict[str, Array]:
    """``[lane]`` for each fault that one block of draws could show."""
    found = {}
    for name, values in drawn.items():
        if (fault := f"{STREAMS[name].path}:values") in faults(scenario):
            bad = ~((values >= 0) & (values < jnp.inf)) & jnp.expand_dims(live, range(1, values.ndim))
            found[fault] = bad.reshape(-1, values.shape[-1]).any(0)
    return found


def of_period(scenario: Scenario, after: State, period: Period, live: Array) -> dict[str, Array]:
    """``[lane]`` for each fault that one period could show."""
    own, found = plug_ins(scenario), dict[str, Array]()
    if "scheduler" in own:
        found |= _of_scheduler(after, period)
    if "policy" in own:
        found |= {"policy:values": _any_not_finite(period.wish), "policy:state": _any_not_finite(after.policy)}
    return {name: live & happened for name, happened in found.items()}


def _of_scheduler(after: State, period: Period) -> dict[str, Array]:
    codes, power, rate, _ = jax.lax.stop_gradient(period.grant)
    capacity = BITS_PER_NAT * codes * log1p(period.snr * jnp.maximum(power, 0) / jnp.maximum(codes, 1e-20))
    over = (jnp.minimum(jnp.minimum(codes, power), rate) < -1e-6) | (rate > (1 + _SLACK) * capacity + 1e-6 * period.snr)
    return {
        "scheduler:values": _any_not_finite((codes, power, rate)),
        "scheduler:limits": _any(over) | (jnp.maximum(total(codes), total(power)) > 1 + _SLACK),
        "scheduler:state": _any_not_finite(after.scheduler),
    }


def _any(flags: Array) -> Array:
    rows = jnp.where(flags, 1.0, 0.0).reshape(-1, flags.shape[-1] if flags.ndim else 1)
    return largest(rows) > 0


def _any_not_finite(tree: Any) -> Any:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(tree)]
    floats = [x for x in leaves if x.size and jnp.issubdtype(x.dtype, jnp.floating)]
    return functools.reduce(jnp.logical_or, (_any(~jnp.isfinite(x)) for x in floats), jnp.bool(False))


def _numbers(scenario: Scenario) -> Iterator[tuple[str, Any, Any]]:
    for path, field, value in walk(scenario):
        if not isinstance(value, Part) and not is_static(field):
            yield from ((path, range_of(field), leaf) for leaf in jax.tree.leaves(value) if is_float(leaf))


def conflicts(scenario: Scenario) -> Iterator[tuple[str, Any]]:
    """Each rule between numbers, and where it is broken."""
    for path, _, part in walk(scenario):
        if isinstance(part, Part):
            yield from ((f"{path}.{rule}", broken) for rule, broken in part.conflicts().items())


def check_ranges(batch: Batch) -> None:
    """Raise ValueError for a concrete number that escaped `Scenario.set`, as those under `jax.vmap` do."""
    for path, allowed, leaf in _numbers(batch.scenario):
        allowed.check_bounds(path, np.asarray(leaf))
    for rule, broken in conflicts(batch.scenario):
        if np.any(broken):
            raise ValueError(f"{rule}, and it does not at point {np.argmax(broken)}: change one of them.")


def spoilt(batch: Batch, checks: dict[str, Array]) -> Array:
    """``[point, seed]``: whether a number was out of range, or a plug-in's output could not be used."""
    bad = jnp.zeros(batch.points, bool)
    for path, allowed, leaf in _numbers(batch.scenario):
        if jnp.size(leaf):
            bad |= ~allowed.holds(leaf).reshape(batch.points if path in batch.varied else 1, -1).all(1)
    for _, broken in conflicts(batch.scenario):
        bad |= broken
    fatal = [flags > 0 for name, flags in checks.items() if name.endswith((":values", ":limits"))]
    return functools.reduce(jnp.logical_or, fatal, bad[:, None])
