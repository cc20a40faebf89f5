"""Derivatives of a run. They come from the relaxed model, on the same draws as the exact one's values."""

import dataclasses
from collections.abc import Callable

import jax

from jaxsched.base.parts import walk
from jaxsched.engine.batch import Batch
from jaxsched.engine.scan import Groups
from jaxsched.model.draws import Process
from jaxsched.scenario.leaves import Leaves, by_path, is_under, with_leaves
from jaxsched.scenario.scenario import Scenario

Run = Callable[[Batch], Groups]


def check_differentiable(scenario: Scenario, paths: list[str]) -> None:
    """Raise ValueError unless derivatives with respect to ``paths`` are sound."""
    if reason := scenario.scheduler.why_no_gradient():
        raise ValueError(reason)
    rough = [path for path, _, part in walk(scenario) if isinstance(part, Process) and not part.differentiable]
    for path, field, _ in walk(scenario):
        if path in paths and (is_under(path, *rough) or not field.metadata.get("smooth", True)):
            raise ValueError(
                f"{path} has no sound gradient: differentiate a function that sets only other paths, "
                "and explore this one with sweep."
            )


def push(run: Run, batch: Batch, tangents: Leaves) -> Groups:
    """How the run changes, ``[point, seed, direction, ...]``, along ``tangents``, ``[point, direction, ...]``."""
    function, here = _along(run, batch, tuple(tangents))
    return _each_direction(lambda one: jax.jvp(function, (here,), (one,))[1], tangents, in_axis=1, out_axis=2)


def pull(run: Run, batch: Batch, paths: tuple[str, ...], cotangents: Groups) -> Leaves:
    """The transpose of `push`."""
    back = jax.vjp(*_along(run, batch, paths))[1]
    return _each_direction(lambda one: back(one)[0], cotangents, in_axis=2, out_axis=1)


def _along(run: Run, batch: Batch, paths: tuple[str, ...]) -> tuple[Callable[[Leaves], Groups], Leaves]:
    """``run`` as a function of each point's arrays at ``paths``, and their present values."""
    batch = batch.varying(paths)
    now = by_path(batch.scenario)

    def function(leaves: Leaves) -> Groups:
        return run(dataclasses.replace(batch, scenario=with_leaves(batch.scenario, leaves)))

    return function, {path: now[path] for path in paths}


def _each_direction(linear: Callable[[dict], dict], arrays: dict, in_axis: int, out_axis: int) -> dict:
    if jax.tree.leaves(arrays)[0].shape[in_axis] > 1:
        return jax.vmap(linear, in_axis, out_axis)(arrays)
    found = linear(jax.tree.map(lambda x: x.squeeze(in_axis), arrays))  # a map of one would only slow the tracing
    return jax.tree.map(lambda x: jax.numpy.expand_dims(x, out_axis), found)
