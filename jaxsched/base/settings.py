"""The settings of `jax.config`: reading them, handing them to other threads, and running under strict ones."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsched.base import internals

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")

_HANDED_TO_THREADS = (
    "check_tracer_leaks",
    "debug_infs",
    "debug_key_reuse",
    "debug_nans",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "enable_checks",
    "explain_cache_misses",
    "legacy_prng_key",
    "log_compiles",
    "no_tracing",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)
"""Context managers of `jax`. A transfer guard is not among them, as a worker must move arrays."""


def setting(name: str) -> Any:
    """A setting of `jax.config`, as this thread sees it."""
    return getattr(jax.config, name)


def local_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread the settings that JAX's context managers have made in this one."""
    managers = {name: getattr(jax, name) for name in _HANDED_TO_THREADS if hasattr(jax, name)}
    managers["enable_x64"] = internals.enable_x64
    values = jax.config.values
    made = [(manager, values[f"jax_{name}"]) for name, manager in managers.items() if f"jax_{name}" in values]

    def enter() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        stack.enter_context(_classic_scan())
        for manager, value in made:
            stack.enter_context(manager(value))
        return stack

    return enter


def _classic_scan() -> contextlib.AbstractContextManager:
    """Turn ``jax_scan3`` off. In JAX 0.12.1 that scan has no reverse mode, and under `jit` it can lose its carry."""
    return contextlib.nullcontext() if internals.scan3 is None else internals.scan3(False)


def checked_for_nans(program: Callable[..., Out], *args: Any) -> Out:
    """``program(*args)``, with the errors that `jax.debug_nans` and `jax.debug_infs` give for a jitted function.

    For one that was compiled ahead of time, JAX raises an internal error, and only on its first call.
    """
    with jax.debug_nans(False), jax.debug_infs(False):
        results = program(*args)
    for name, test in (("nan", np.isnan), ("inf", np.isinf)):
        if setting(f"jax_debug_{name}s"):
            for path, leaf in jax.tree.leaves_with_path(results):
                if jax.dtypes.issubdtype(leaf.dtype, np.floating) and test(leaf).any():
                    where = jax.tree_util.keystr(path, simple=True, separator=".")
                    raise FloatingPointError(f"invalid value ({name}) encountered in jaxsched's {where}")
    return results


def model_settings(function: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
    """``function`` under the settings that the model is written for, whatever others its caller has made.

    They are NumPy's rules for ranks and types, as a ``[seed]`` array broadcasts against a ``[user, seed]`` one
    throughout, and the classic `lax.scan`.
    """

    @functools.wraps(function)
    def with_settings(*args: Arguments.args, **options: Arguments.kwargs) -> Out:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), _classic_scan():
            return function(*args, **options)

    return with_settings
