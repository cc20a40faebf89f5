"""A plug-in's parameters as a tree of arrays, such as a network's weights, and that tree as plain JSON text."""

import collections
import functools
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import Range

_ANY_ARRAY = Range(ndim=tuple(range(9)))
_PLAIN = {"list": list, "tuple": tuple}


def read(name: str, value: Any) -> Any:
    """``value`` as one checked array if it can be one, and else as a tree of them. Text is read as `to_text`'s."""
    if isinstance(value, str) and value.startswith("{"):
        try:
            value = _decode(json.loads(value))
        except (ValueError, TypeError, AttributeError, LookupError, RecursionError):
            raise ValueError(f"{name} is not a tree of arrays as jaxsched saves one: set it from Python.") from None
    if not is_tree(value):
        return _ANY_ARRAY.read(name, value)
    plain = jax.tree.map(_as_dict, value, is_leaf=lambda node: isinstance(node, Mapping))
    return jax.tree.map_with_path(lambda path, leaf: _ANY_ARRAY.read(name + jax.tree_util.keystr(path), leaf), plain)


def _as_dict(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    return {key: jax.tree.map(_as_dict, x, is_leaf=lambda y: isinstance(y, Mapping)) for key, x in node.items()}


def is_tree(value: Any) -> bool:
    """Whether ``value`` has more structure than one array can hold."""
    if type(value) in (list, tuple):
        return any(map(is_tree, value)) or len({np.shape(item) for item in value}) > 1
    return isinstance(value, Mapping) or (value is not None and not jax.tree_util.all_leaves([value]))


def to_text(tree: Any) -> str:
    return json.dumps(_encode(tree))


def _encode(node: Any) -> Any:
    if isinstance(node, dict):
        return {"dict": [[key, _encode(node[key])] for key in sorted(node)]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"named": [type(node).__name__, list(node._fields), [*map(_encode, node)]]}
    if type(node) in _PLAIN.values():
        return {type(node).__name__: [*map(_encode, node)]}
    if is_tree(node):
        raise ValueError(
            f"A {type(node).__name__} cannot be saved without a pickle: hold its arrays in dicts or lists."
        )
    return None if node is None else np.asarray(node).tolist()


def _decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return None if data is None else np.array(data, float)
    ((kind, content),) = data.items()
    if kind == "dict":
        return {key: _decode(x) for key, x in content}
    if kind == "named":
        return _named_tuple(content[0], tuple(content[1]))(*map(_decode, content[2]))
    return _PLAIN[kind](map(_decode, content))


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """A stand-in for the user's own class. `collections.namedtuple` takes only identifiers."""
    return collections.namedtuple(name, fields)
