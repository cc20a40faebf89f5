"""Functions that workers compile once between them, with the options that suit our kernels."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsched.base.numerics import float_type

# These apply to our own programs only, and change no finite result.
_FAST = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True, "xla_backend_optimization_level": 2}
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}
_KEPT = 64


@functools.cache
def _options(platform: str, hot: bool) -> dict[str, Any]:
    options: dict[str, Any] = (_FAST if hot else _QUICK_TO_COMPILE) if platform == "cpu" else {}
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:  # an XLA that does not know them
        return {}
    return options


class Compiled:
    """Like `jax.jit`, for use in a worker. With `jit`, every worker would compile the same program itself."""

    def __init__(self, *versions: Callable[..., Any], hot: bool, donate: tuple[int, ...] = ()) -> None:
        """The first of ``versions`` that XLA accepts is used. ``hot`` spends compile time on speed."""
        self._versions, self._hot = [jax.jit(version, donate_argnums=donate) for version in versions], hot
        self._programs: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = collections.defaultdict(threading.Lock)

    def __call__(self, *args: Any) -> Any:
        device, (leaves, structure) = jax.config.values["jax_default_device"], jax.tree.flatten(args)
        key = (device, float_type(), structure, tuple((x.shape, x.dtype) for x in leaves))
        with self._locks[device]:
            program = self._programs.pop(key, None) or self._compile(args, _options(device.platform, self._hot))
            self._programs[key] = program
            if len(self._programs) > _KEPT:
                self._programs.pop(next(iter(self._programs)), None)
        return program(*args)

    def _compile(self, args: tuple, options: dict[str, Any]) -> Any:
        for version in self._versions[:-1]:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return version.lower(*args).compile(options)
        return self._versions[-1].lower(*args).compile(options)
