"""Every name of JAX's that is private, experimental or on the move. No other file imports one.

Any release of JAX may drop such a name. So each is looked up here, with what is lost without it. A name that is
gone becomes None, its users do without it, and the import gives one notice of all that was lost.
"""

import contextlib
import enum
import importlib
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

NEWEST_TESTED_JAX = "0.12.1"


class Loss(enum.Enum):
    """What goes when a name goes. `simulate` and `sweep` run without any of them."""

    SPEED = "runs may be slower"
    JIT = "a run cannot be part of jax.jit"
    VMAP = "a run cannot be part of jax.vmap"
    GRADIENTS = "a run cannot be differentiated"
    TRANSFORMATIONS = "a run cannot be part of jax.jit, jax.vmap or jax.grad"
    SHARD_MAP = "a run cannot be part of jax.shard_map"
    CLUSTERS = "several hosts cannot share a sweep"
    CLASSIC_SCAN = "the setting jax_scan3 must be left off"


LOOKED_UP: list[str] = []
"""The path of each name that was found."""
_gone: dict[str, Loss] = {}


def _find(*paths: str, loss: Loss) -> Any:
    """What the first of ``paths`` that exists names, or None."""
    for path in paths:
        module, name = path.rsplit(".", 1)
        with contextlib.suppress(ImportError, AttributeError):
            found = getattr(importlib.import_module(module), name)
            LOOKED_UP.append(path)
            return found
    _gone[paths[0]] = loss
    return None


# For new operations
Primitive = _find("jax.extend.core.Primitive", loss=Loss.TRANSFORMATIONS)
register_lowering = _find("jax.interpreters.mlir.register_lowering", loss=Loss.JIT)
lower_fun = _find("jax.interpreters.mlir.lower_fun", loss=Loss.JIT)
batching_rules = _find("jax.interpreters.batching.fancy_primitive_batchers", loss=Loss.VMAP)
jvp_rules = _find("jax.interpreters.ad.primitive_jvps", loss=Loss.GRADIENTS)
transpose_rules = _find("jax.interpreters.ad.primitive_transposes", loss=Loss.GRADIENTS)
define_linear = _find("jax.interpreters.ad.deflinear2", loss=Loss.SPEED)
Zero = _find("jax.interpreters.ad.Zero", loss=Loss.GRADIENTS)
"""The class of a tangent or cotangent that is known to be 0."""
instantiate = _find("jax.interpreters.ad.instantiate_zeros", loss=Loss.GRADIENTS)
"""Turns a `Zero` into an array."""
is_unknown = _find("jax.interpreters.ad.is_undefined_primal", loss=Loss.GRADIENTS)
"""Whether a transposition wants this operand's cotangent."""
_vary_alike = _find("jax._src.core.auto_insert_reshard", "jax._src.core.standard_insert_pvary", loss=Loss.SHARD_MAP)

# For the one kernel
set_xla_metadata = _find("jax.experimental.xla_metadata.set_xla_metadata", loss=Loss.SPEED)
eval_jaxpr = _find("jax.core.eval_jaxpr", loss=Loss.SPEED)

# For the host
_Tracer = _find("jax.core.Tracer", loss=Loss.SPEED)
_trace_context = _find("jax._src.config.trace_context", loss=Loss.SPEED)
_cluster = _find("jax._src.distributed.global_state", loss=Loss.CLUSTERS)
_COMPILATION_CACHE = "jax._src.compilation_cache"
_find(f"{_COMPILATION_CACHE}._cache", loss=Loss.SPEED)  # a variable, which `compilation_cache_replaced` sets

scan3 = _find("jax._src.config.scan3", loss=Loss.CLASSIC_SCAN) if "jax_scan3" in jax.config.values else None
"""The context manager of JAX's coming `lax.scan`, in the versions that have both the new one and the old."""

ShapedArray: Any = type(jax.typeof(np.float32(0)))
"""The class of an array's type."""
enable_x64: Any = (jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")).enable_x64
"""It became public in JAX 0.8."""


def has_lost(*losses: Loss) -> bool:
    """Whether this JAX lacks a name that one of ``losses`` depends on."""
    return any(loss in losses for loss in _gone.values())


def notice() -> str:
    """Which names this JAX lacks, what that costs, and the mend."""
    costs = dict.fromkeys(loss.value for loss in _gone.values())
    return (
        f"JAX {jax.__version__} lacks {', '.join(_gone)}, so in jaxsched {', and '.join(costs)}. The newest JAX "
        f"that jaxsched was tested with is {NEWEST_TESTED_JAX}: upgrade jaxsched, or run "
        f"pip install 'jax<={NEWEST_TESTED_JAX}'."
    )


if _gone:
    warnings.warn(notice(), RuntimeWarning, stacklevel=1)


def is_tracer(value: Any) -> bool:
    if _Tracer is None:
        return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
    return isinstance(value, _Tracer)


def concrete(value: Any) -> Any:
    """What ``value`` holds, which is known under `jax.grad`, or None under `jax.jit` and `jax.vmap`."""
    if not is_tracer(value):
        return value
    return value.to_concrete_value() if hasattr(value, "to_concrete_value") else None


def trace_context() -> tuple[Hashable, ...]:
    """All the settings of this thread that can change a traced program, as a key."""
    if _trace_context is None:  # then any change of a setting compiles again, even one that only concerns logging
        return tuple(repr(setting) for setting in jax.config.values.items())
    return tuple(_trace_context())


def varying_alike(tree: Tree) -> Tree:
    """``tree`` itself. Under `jax.shard_map`, all its arrays are typed as varying over the devices if any is."""
    leaves, structure = jax.tree.flatten(tree)
    if _vary_alike is not None:
        return jax.tree.unflatten(structure, _vary_alike(*leaves))
    if len(leaves) > 1 and jax.sharding.get_abstract_mesh().manual_axes:
        raise NotImplementedError(notice())  # a gradient would silently miss its sum over the devices
    return tree


def key_value_store() -> Any:
    """The client of the service that `jax.distributed.initialize` joined."""
    if _cluster is None:
        raise NotImplementedError(notice())
    return _cluster.client


def process_index() -> int:
    """Unlike `jax.process_index`, this starts no backend, which would wait for all the other processes."""
    return jax.process_index() if _cluster is None else _cluster.process_id


@contextlib.contextmanager
def compilation_cache_replaced(cache: Any) -> Iterator[None]:
    """Let JAX ``get`` and ``put`` its compiled programs in ``cache``, if it can be told to."""
    if f"{_COMPILATION_CACHE}._cache" in _gone:
        yield
        return
    module: Any = importlib.import_module(_COMPILATION_CACHE)
    before = module._cache
    module._cache = cache
    try:
        yield
    finally:
        module._cache = before
