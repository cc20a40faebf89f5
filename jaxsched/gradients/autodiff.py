"""Autodiff of a run, in forward and in reverse mode, and what it cannot serve."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsched.base.numerics import USE_DIFFERENCES
from jaxsched.base.parts import walk
from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups
from jaxsched.gradients.differences import basis
from jaxsched.model.draws import Process
from jaxsched.scenario.leaves import Leaves, by_path, is_under
from jaxsched.scenario.scenario import Scenario

_FEW_NUMBERS = 4
"""Up to this many, forward mode is the cheaper way to a gradient too, and it keeps no checkpoints."""
Run = Callable[[Batch], Groups]


def check_differentiable(scenario: Scenario, paths: list[str]) -> None:
    """Raise ValueError unless derivatives with respect to ``paths`` are sound."""
    if reason := why_not(scenario, paths):
        raise ValueError(f"{reason} {USE_DIFFERENCES}")


def why_not(scenario: Scenario, paths: list[str]) -> str | None:
    """Why autodiff cannot give sound derivatives with respect to ``paths``, if it cannot."""
    rough = [path for path, _, part in walk(scenario) if isinstance(part, Process) and not part.differentiable]
    rough += [path for path, field, _ in walk(scenario) if not field.metadata.get("smooth", True)]
    refused = (f"{path} has no sound gradient by autodiff." for path in paths if is_under(path, *rough))
    if not scenario.policy.differentiable:
        return f"policy = {type(scenario.policy).__name__} is not marked `differentiable`, as its step may jump."
    if scenario.has_sleep:
        return "sleep starts and ends in jumps, which autodiff does not see."
    if scenario.battery.reconnect is not None:
        return "battery.reconnect adds hysteresis, which has no sound gradient by autodiff."
    return scenario.scheduler.why_no_gradient() or next(refused, None)


def push(run: Run, batch: Batch, tangents: Leaves) -> Groups:
    """How the run changes, ``[point, seed, direction, ...]``, along ``tangents``, ``[point, direction, ...]``."""
    function, here = _along(run, batch, tuple(tangents))
    return _each_direction(lambda one: jax.jvp(function, (here,), (one,))[1], tangents, in_axis=1, out_axis=2)


def pull(run: Run, batch: Batch, paths: tuple[str, ...], cotangents: Groups) -> tuple[Leaves, jax.Array | None]:
    """The transpose of `push`. For few numbers, also each seed's part in it: ``[point, seed, direction, number]``."""
    function, here = _along(run, batch, paths)
    if not are_few(batch, paths):
        back = jax.vjp(function, here)[1]
        return _each_direction(lambda one: back(one)[0], cotangents, in_axis=2, out_axis=1), None
    axes = {path: x.swapaxes(0, 1) for path, x in basis(jax.tree.map(jnp.ones_like, here)).items()}

    def contract(column: jax.Array, cotangent: jax.Array) -> jax.Array:
        terms = cotangent[:, :, :, None] * column[:, :, None]
        return terms.sum(tuple(range(4, terms.ndim)))

    parts: Any = sum(jax.tree.leaves(jax.tree.map(contract, push(run, batch, axes), cotangents)))
    return {path: jnp.einsum("psdn,pn...->pd...", parts, x, precision="highest") for path, x in axes.items()}, parts


def are_few(batch: Batch, paths: tuple[str, ...]) -> bool:
    leaves = by_path(batch.scenario)
    return sum(math.prod(leaves[path].shape[path in batch.varied :]) for path in paths) <= _FEW_NUMBERS


def _along(run: Run, batch: Batch, paths: tuple[str, ...]) -> tuple[Callable[[Leaves], Groups], Leaves]:
    """``run`` as a function of each point's arrays at ``paths``, and their present values."""
    batch = batch.varying(paths)
    now = by_path(batch.scenario)

    def function(leaves: Leaves) -> Groups:
        return run(batch.with_leaves(leaves))

    return function, {path: now[path] for path in paths}


def _each_direction(linear: Callable[[dict], dict], arrays: dict, in_axis: int, out_axis: int) -> dict:
    if jax.tree.leaves(arrays)[0].shape[in_axis] > 1:
        return jax.vmap(linear, in_axis, out_axis)(arrays)
    found = linear(jax.tree.map(lambda x: x.squeeze(in_axis), arrays))  # a map of one would only slow the tracing
    return jax.tree.map(lambda x: jnp.expand_dims(x, out_axis), found)
