"""A scenario's arrays by path, without the checks of `Scenario.set`."""

from typing import Any

import jax

from jaxsched.scenario.scenario import Scenario

Leaves = dict[str, Any]


def by_path(tree: Any) -> Leaves:
    """Every leaf of a pytree under its dotted path, in the pytree's order."""
    flat = jax.tree_util.tree_flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in flat}


def with_leaves(scenario: Scenario, leaves: Leaves) -> Scenario:
    """``scenario`` with some arrays replaced."""
    return jax.tree.unflatten(jax.tree.structure(scenario), {**by_path(scenario), **leaves}.values())


def is_under(path: str, *parents: str) -> bool:
    """Whether ``path`` is one of ``parents``, or lies inside one."""
    return any(f"{path}.".startswith(f"{parent}.") for parent in parents)
