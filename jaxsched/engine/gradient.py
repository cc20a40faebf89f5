"""Values from the exact model, derivatives from the relaxed model on the same draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxsched.base.checks import is_traced
from jaxsched.base.numerics import no_gradient
from jaxsched.base.parts import walk
from jaxsched.model.draws import Process
from jaxsched.scenario.scenario import Scenario

Run = Callable[[Scenario, Any], Any]
"""From a scenario and its seeds or keys to a pytree of arrays."""

Leaves = dict[str, Any]
"""Some of a scenario's numbers, by path."""


def leaves_by_path(scenario: Scenario) -> Leaves:
    """Every number of ``scenario``, in the order of its pytree."""
    flat = jax.tree_util.tree_flatten_with_path(scenario)[0]
    return {".".join(key.name for key in path): leaf for path, leaf in flat}


def with_leaves(scenario: Scenario, leaves: Leaves) -> Scenario:
    """``scenario`` with some numbers replaced, unchecked."""
    return jax.tree.unflatten(jax.tree.structure(scenario), {**leaves_by_path(scenario), **leaves}.values())


def check_differentiable(scenario: Scenario, paths: list[str]) -> None:
    """Raise ValueError unless derivatives with respect to ``paths`` are sound."""
    if reason := scenario.scheduler.why_no_gradient():
        raise ValueError(reason)
    rough = [f"{path}." for path, _, part in walk(scenario) if isinstance(part, Process) and not part.differentiable]
    for path, field, _ in walk(scenario):
        if path in paths and (path.startswith(tuple(rough)) or not field.metadata.get("smooth", True)):
            raise ValueError(
                f"{path} has no sound gradient: differentiate a function that sets only other paths, "
                "and explore this one with sweep."
            )


def push_forward(relaxed: Run, scenario: Scenario, seeds: Any, tangents: Leaves) -> Any:
    """The derivative of ``relaxed`` along ``tangents``."""
    return jax.jvp(*along(relaxed, scenario, seeds, list(tangents)), (tangents,))[1]


def along(run: Run, scenario: Scenario, seeds: Any, paths: list[str]) -> tuple[Callable[[Leaves], Any], tuple]:
    """``run`` as a function of the numbers at ``paths`` alone, and their present values."""
    now = leaves_by_path(scenario)
    return lambda leaves: run(with_leaves(scenario, leaves), seeds), ({path: now[path] for path in paths},)


def with_derivative(value: Run, derivative: Callable[[Scenario, Any, Leaves, Any], Any]) -> Run:
    """``value``, which JAX will differentiate by calling ``derivative(scenario, seeds, tangents, values)``."""
    run = jax.custom_jvp(value)

    @functools.partial(run.defjvp, symbolic_zeros=True)
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        scenario, seeds = primals
        moving = {path: t for path, t in leaves_by_path(tangents[0]).items() if not isinstance(t, SymbolicZero)}
        check_differentiable(scenario, list(moving))
        if is_traced(scenario):
            scenario = no_gradient(scenario, "A simulation has no sound second derivative: difference the gradient.")
        values = value(scenario, seeds)
        return values, derivative(scenario, seeds, moving, values)

    return run
