"""A plug-in's undeclared field as a tree of arrays, such as a network's weights, and that tree as plain JSON text."""

import collections
import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import is_traced
from jaxsched.base.ranges import Range

_ANY_ARRAY = Range(ndim=tuple(range(9)))
_PLAIN = {"list": list, "tuple": tuple}
_LARGEST_COUNT = 4096
"""A larger Python integer is taken as a real number. In JAX's 32 bits its products could overflow unannounced."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """Keeps a leaf that is no number, such as an activation function, out of JAX's transformations."""

    value: Any

    @property
    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def unwrapped(tree: Any) -> Any:
    """``tree`` as its owner wrote it. Without any `Static` in it, that is the very same object."""
    if not any(map(_is_static, jax.tree.leaves(tree, is_leaf=_is_static))):
        return tree
    return jax.tree.map(lambda x: x.value if _is_static(x) else x, tree, is_leaf=_is_static)


def read(name: str, value: Any, *, real: bool = False) -> Any:
    """``value`` as one checked array if it can be one, and else as a tree of them. Text is read as `to_text`'s.

    Integers and booleans keep their type, unless the numbers are to be ``real``.
    """
    if isinstance(value, str) and value.startswith("{"):
        try:
            value = _decode(json.loads(value))
        except RecursionError:
            raise ValueError(f"{name} is nested too deeply to be a tree of arrays: set it from Python.") from None
        except (ValueError, TypeError, AttributeError, LookupError):
            raise ValueError(f"{name} is not a tree of arrays as jaxsched saves one: set it from Python.") from None
    value = unwrapped(value)
    if not is_tree(value):
        return _read_leaf(name, value, real)
    return _read_node(name, value, real, in_module=False)


def _read_node(name: str, node: Any, real: bool, in_module: bool) -> Any:
    """A module, of equinox for one, holds its settings as leaves. Only its arrays and its floats are numbers."""
    if node is None:
        return None
    if isinstance(node, Mapping) and not in_module:
        node = dict(node)
    if jax.tree_util.all_leaves([node]):
        is_setting = in_module and not isinstance(node, float | np.ndarray | np.generic | jax.Array)
        return Static(node) if is_setting else _read_leaf(name, node, real)
    in_module |= not isinstance(node, dict | list | tuple)

    def read_child(path: Any, child: Any) -> Any:
        return _read_node(name + jax.tree_util.keystr(path), child, real, in_module)

    return jax.tree.map_with_path(read_child, node, is_leaf=lambda x: x is not node)


def _read_leaf(name: str, value: Any, real: bool) -> Any:
    if callable(value) or (isinstance(value, bool | np.bool) and not real) or (_is_key(value) and not is_traced(value)):
        return Static(bool(value) if isinstance(value, np.bool) else value)
    if _is_key(value):
        raise ValueError(f"{name} holds a traced PRNG key: draw from `uniform` or `normal`, which follow the seed.")
    if real or isinstance(value, str):
        return _ANY_ARRAY.read(name, value)
    array = (jnp.asarray if is_traced(value) else np.array)(value)
    if array.dtype.kind not in "bui":
        return _ANY_ARRAY.read(name, value)
    if is_traced(array):
        return array
    fits = array == array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if not np.all(fits if hasattr(value, "dtype") else np.abs(array) <= _LARGEST_COUNT):
        return _ANY_ARRAY.read(name, value)
    array.setflags(write=False)  # type: ignore[union-attr]
    return value if isinstance(value, int) else array


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def for_descent(value: Any) -> Any:
    """A field's value with only the numbers that a gradient can move as leaves, all of them real."""
    if not is_tree(value):
        return np.asarray(value, float) if np.ndim(value) else float(value)

    def sort(leaf: Any) -> Any:
        return Static(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind != "f" else 1.0 * leaf

    return jax.tree.map(sort, read("", value))


def is_text_in_files(value: Any) -> bool:
    """Whether ``value`` is saved by `to_text`, and not as plain numbers."""
    return is_tree(value) or callable(value) or _is_key(value)


def is_tree(value: Any) -> bool:
    """Whether ``value`` has more structure than one array can hold."""
    if type(value) in (list, tuple):
        return any(is_tree(item) or callable(item) for item in value) or len({np.shape(item) for item in value}) > 1
    return isinstance(value, Mapping) or (value is not None and not jax.tree_util.all_leaves([value]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Saved:
    """What a file keeps of a module or a function: its arrays. Its code would take a pickle."""

    arrays: list[Any]
    kind: str = dataclasses.field(metadata={"static": True})

    def into(self, module: Any) -> Any:
        """``module``, which must be built like the one that was saved, with these arrays in place of its own."""
        own, structure = jax.tree.flatten(read(self.kind, module))
        if [*map(np.shape, own)] != [*map(np.shape, self.arrays)]:
            raise ValueError(
                f"This {type(module).__name__} has other arrays than the saved {self.kind}: build it alike."
            )
        arrays = [
            jnp.asarray(x) if isinstance(like, np.ndarray) else x for x, like in zip(self.arrays, own, strict=True)
        ]
        return unwrapped(jax.tree.unflatten(structure, arrays))

    def __call__(self, *args: Any, **options: Any) -> NoReturn:
        raise ValueError(
            f"A file holds only the arrays of a {self.kind}, and not its code. Build one, and set the field to "
            "`saved.into(yours)`, where `saved` is the field's present value."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("shape", "dtype", "ndim", "arrays", "kind"):
            raise AttributeError(name)
        return self()


def to_text(tree: Any) -> str:
    return json.dumps(_encode(unwrapped(tree)))


def _encode(node: Any) -> Any:
    if isinstance(node, dict):
        return {"dict": [[key, _encode(node[key])] for key in sorted(node)]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"named": [type(node).__name__, list(node._fields), [*map(_encode, node)]]}
    if type(node) in _PLAIN.values():
        return {type(node).__name__: [*map(_encode, node)]}
    if is_text_in_files(node):
        kind = node.kind if isinstance(node, Saved) else type(node).__name__
        return {"module": [kind, [*map(_encode, jax.tree.leaves(read(kind, node)))]]}
    return None if node is None else np.asarray(node).tolist()


def _decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return np.array(data) if isinstance(data, list) else data
    ((kind, content),) = data.items()
    if kind == "dict":
        return {key: _decode(x) for key, x in content}
    if kind == "named":
        return _named_tuple(content[0], tuple(content[1]))(*map(_decode, content[2]))
    if kind == "module":
        return Saved([np.array(x) for x in content[1]], kind=str(content[0]))
    return _PLAIN[kind](map(_decode, content))


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """A stand-in for the user's own class. `collections.namedtuple` takes only identifiers."""
    return collections.namedtuple(name, fields)
