"""Programs that workers compile once between them, with the backend's special options where those work."""

import collections
import functools
import logging
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsched.base import backend, fusion, internals
from jaxsched.base.backend import Layout
from jaxsched.base.settings import checked_for_nans, setting
from jaxsched.runner import program_cache

_QUICK_TO_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11, 1):  # until then, XLA keeps an older code generator that takes a third of the time
    _QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False
_KEPT = 64
_log = logging.getLogger("jaxsched")


def compiler_options() -> dict[str, Any]:
    """XLA's options for a function of your own that calls `rollout` or `simulate`, on the default backend.

    Write ``jax.jit(function, compiler_options=jaxsched.compiler_options())``. They are empty on a TPU, and on
    a GPU unless ``JAXSCHED_CUDA_GRAPH`` is set. They are also empty if XLA refuses them, or with ``JAXSCHED_PLAIN``.
    """
    options = dict(backend.current().without(backend.FAST_MIN_MAX).options)

    def loop(x: Any) -> Any:
        return jax.lax.while_loop(lambda y: y.sum() < 9, lambda y: jnp.sort(y + 1), x)

    try:
        with jax.ensure_compile_time_eval():
            jax.jit(loop, compiler_options=options)(jnp.zeros(2)).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def is_out_of_memory(error: Exception) -> bool:
    """Whether a device had too little memory for a program, when it was compiled or when it ran."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def traced_for(layout: Layout, function: Callable[..., Any]) -> Any:
    """`jax.jit` of ``function`` in ``layout``."""
    return jax.jit(backend.using(layout)(function))


def accepts(function: Any, *args: Any) -> bool:
    """Whether the CPU's compiler takes a jitted function with its kernels.

    Most kernels hold only routine work, and one small trial in each process answers for them all. Any other is
    compiled on trial itself, which nearly doubles the wait.
    """
    if fusion.has_only_routine_kernels(function.trace(*args).jaxpr):
        return _takes_routine_kernels()
    return _compiles(function, *args)


@functools.cache
def _takes_routine_kernels() -> bool:
    def count_up(start: Any) -> Any:
        def loop() -> Any:
            return jax.lax.while_loop(lambda x: jnp.any(x < 9), lambda x: fusion.once(x + 1), start)

        return fusion.as_one_kernel(loop, outermost=True)

    layout = backend.layout_for("cpu")._replace(one_kernel=True)
    return _compiles(traced_for(layout, count_up), jax.ShapeDtypeStruct((64,), jnp.float32))


def _compiles(function: Any, *args: Any) -> bool:
    """It spends no time on making the program fast."""
    try:
        # The shapes carry no sharding: with one, XLA would inline the very kernel that is on trial.
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            function.lower(*shapes).compile(_QUICK_TO_COMPILE)
    except RuntimeError:
        return False
    return True


class _Program:
    """One function at one set of shapes on one device, in the first layout that compiles and runs."""

    def __init__(self, trace: Callable[[Layout, tuple], Any], layout: Layout, donate: tuple[int, ...]) -> None:
        """``trace(layout, args)`` gives the jitted function."""
        self._trace, self._donate, self.layouts = trace, donate, layout.fallbacks()
        self._code: Any = None
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        while True:
            with self._lock:
                layout, code = self.layouts[0], self._code
                if code is None:
                    try:
                        return self._first_call(layout, args)
                    except jax.errors.JaxRuntimeError as error:
                        self._give_up(layout, error)
                        continue
            try:
                return jax.block_until_ready(code(*args))
            except jax.errors.JaxRuntimeError as error:
                if any(x.is_deleted() for x in jax.tree.leaves(args) if isinstance(x, jax.Array)):
                    raise
                with self._lock:
                    self._give_up(layout, error)

    def _first_call(self, layout: Layout, args: tuple) -> Any:
        code = self._trace(layout, args).lower(*args).compile(dict(layout.options))
        spare = [jax.device_put(x, may_alias=False) if i in self._donate else x for i, x in enumerate(args)]
        found, self._code = jax.block_until_ready(code(*spare)), code
        return found

    def _give_up(self, layout: Layout, error: Exception) -> None:
        if layout == self.layouts[-1] or is_out_of_memory(error):
            raise error
        if layout == self.layouts[0]:  # or else another worker has just done this
            _log.info("Falling back to a plainer program, as XLA refused %s: %s", layout, error)
            self.layouts, self._code = self.layouts[1:], None


class Compiled:
    """Like `jax.jit`, for use in a worker. With `jit`, every worker would compile the same program itself."""

    def __init__(
        self, function: Callable[..., Any], *, hot: bool, donate: tuple[int, ...] = (), returns: tuple[int, ...] = ()
    ) -> None:
        """``function`` takes one static argument, then arrays. A ``hot`` one is worth optimising fully.

        One that ``returns`` new values of these of its arrays can be kept in the `program_cache`.
        """
        self._function, self._hot, self._donate, self._returns = function, hot, donate, returns
        self._programs: collections.OrderedDict[Any, _Program] = collections.OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, static: Any, *args: Any, keep_nan: bool = False) -> Any:
        device, (leaves, structure) = setting("jax_default_device"), jax.tree.flatten(args)
        layout = self._layout(device).without(backend.FAST_MIN_MAX) if keep_nan else self._layout(device)
        if setting("jax_disable_jit"):
            return backend.using(layout.plain())(self._function)(static, *jax.device_put(args))
        shapes = tuple((x.shape, x.dtype) for x in leaves)
        key = (static, device, layout, internals.trace_context(), structure, shapes)
        with self._lock:
            if key not in self._programs:
                self._programs[key] = _Program(functools.partial(self._trace, static), layout, self._donate)
            self._programs.move_to_end(key)
            program = self._programs[key]
            if len(self._programs) > _KEPT:
                self._programs.popitem(last=False)
        return checked_for_nans(program, *args)

    def _trace(self, static: Any, layout: Layout, args: tuple) -> Any:
        program = backend.using(layout)(lambda *arrays: self._function(static, *arrays))
        if self._returns:
            like, name = tuple(args[i] for i in self._returns), repr((self._function.__name__, static, layout))
            program = program_cache.kept(program, args, like=like, name=name, platform=layout.platform)
        return jax.jit(program, donate_argnums=self._donate)

    def _layout(self, device: Any) -> Layout:
        layout = backend.layout_of(device)
        if self._hot or backend.is_on(backend.PLAIN_SWITCH):
            return layout
        return layout._replace(one_kernel=False, options=tuple(_QUICK_TO_COMPILE.items()) * (layout.platform == "cpu"))

    @property
    def latest_layout(self) -> Layout:
        """The layout in which the last call really ran."""
        return next(reversed(self._programs.values())).layouts[0]
