"""A scenario's arrays by path, without the checks of `Scenario.set`."""

import functools
from typing import Any

import jax

from jaxsched.scenario.scenario import Scenario

Leaves = dict[str, Any]


def by_path(tree: Any) -> Leaves:
    """Every leaf of a pytree under its dotted path, in the pytree's order."""
    leaves, structure = jax.tree.flatten(tree)
    return dict(zip(_paths(structure), leaves, strict=True))


@functools.lru_cache(256)
def _paths(structure: Any) -> list[str]:
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(numbered)]


def with_leaves(scenario: Scenario, leaves: Leaves) -> Scenario:
    """``scenario`` with some arrays replaced."""
    return jax.tree.unflatten(jax.tree.structure(scenario), {**by_path(scenario), **leaves}.values())


def is_under(path: str, *parents: str) -> bool:
    """Whether ``path`` is one of ``parents``, or lies inside one."""
    return any(f"{path}.".startswith(f"{parent}.") for parent in parents)
