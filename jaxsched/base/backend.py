"""How the same computation is laid out for each backend. Every such choice is made here.

`python -m benchmarks accelerators` prints the compilers' estimates behind the choices for GPUs and TPUs.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

PLAIN_SWITCH = "JAXSCHED_PLAIN"
"""The environment variable that turns off every special option and hint."""
GRAPH_SWITCH = "JAXSCHED_CUDA_GRAPH"
"""The environment variable that puts the loops on an NVIDIA GPU into one CUDA graph."""
_GRAPH_OPTIONS = (("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUBLASLT,WHILE"),)
"""With them no loop waits for the host. They need CUDA 12.3, and some versions of XLA abort the process on them."""


class Layout(NamedTuple):
    """The choices for one backend. None of them changes what is computed."""

    platform: str
    unrolled_users: int
    """Up to this many users, folds over them are unrolled, and beyond it they are reductions."""
    most_lanes: int
    """The most runs side by side."""
    cached_cells: int | None = None
    """The most lanes × users in a chunk, where a core's outer cache matters."""
    tile_cells: int | None = None
    """The lanes × users that go through the periods together. Their values then stay in the innermost cache."""
    grouped_users: bool = False
    """Fold many users in groups, as reductions over them would not vectorise."""
    unrolled_products: bool = False
    """Write small matrix products out as sums, as the library's own cannot be part of a larger kernel."""
    own_logarithm: bool = False
    """Compute logarithms by a polynomial, as the backend's own are too inaccurate or too slow."""
    hints: bool = False
    """Mark values that must be computed `once`."""
    one_kernel: bool = False
    """Compile each block of periods as one native function."""
    branches: bool = False
    """Skip work that is rarely needed. On a GPU the host would have to decide that."""
    unrolled_passes: int = 0
    """How many passes of a search come before its loop. On a GPU, each test of a loop's end waits for the host."""
    unrolled_rows: int = 32
    """How many rows of a table one turn of its loop takes. On an accelerator, each turn starts a kernel."""
    options: tuple[tuple[str, Any], ...] = ()
    """For XLA, in our own programs."""

    def without(self, option: str) -> "Layout":
        return self._replace(options=tuple(pair for pair in self.options if pair[0] != option))

    def plain(self) -> "Layout":
        """With no special option and no hint."""
        return self._replace(one_kernel=False, options=(), hints=False)

    def fallbacks(self) -> list["Layout"]:
        """This layout, then ever plainer ones to try if XLA refuses it."""
        loose = self._replace(one_kernel=False)
        return list(dict.fromkeys([self, loose, loose._replace(options=())]))


FAST_MIN_MAX = "xla_cpu_enable_fast_min_max"
"""It changes no finite result, but lets `jnp.maximum` drop a NaN."""

_LAYOUTS = {
    "cpu": Layout(
        "cpu",
        unrolled_users=24,
        most_lanes=512,
        cached_cells=9216,
        tile_cells=640,
        grouped_users=True,
        unrolled_products=True,
        own_logarithm=True,
        hints=True,
        one_kernel=True,
        branches=True,
        unrolled_rows=5,
        options=(("xla_cpu_prefer_vector_width", 512), (FAST_MIN_MAX, True), ("xla_backend_optimization_level", 2)),
    ),
    "cuda": Layout("cuda", unrolled_users=12, most_lanes=2**17, unrolled_passes=3),
    "tpu": Layout("tpu", unrolled_users=0, most_lanes=2**17, own_logarithm=True),
}
PLATFORMS = tuple(_LAYOUTS)
_current: contextvars.ContextVar[Layout | None] = contextvars.ContextVar("layout", default=None)


def is_on(switch: str) -> bool:
    """Whether the user has set the environment variable ``switch``."""
    return os.environ.get(switch, "").strip().lower() not in ("", "0", "false", "no", "off")


def layout_for(platform: str | None) -> Layout:
    """The layout for a platform of JAX's lowering. One that we do not know gets no special option."""
    layout = _LAYOUTS.get(platform or "") or Layout(platform or "other", unrolled_users=12, most_lanes=2**17)
    if is_on(PLAIN_SWITCH):
        return layout.plain()
    if platform == "cuda" and is_on(GRAPH_SWITCH):
        return layout._replace(options=_GRAPH_OPTIONS, unrolled_passes=0)
    return layout


def layout_of(device: Any) -> Layout:
    nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return layout_for("cuda" if nvidia else device.platform)


def current() -> Layout:
    """The layout of the program that is being traced."""
    return _current.get() or layout_of(jax.local_devices()[0])._replace(one_kernel=False)


@contextlib.contextmanager
def using(layout: Layout) -> Iterator[None]:
    """Trace for ``layout``."""
    token = _current.set(layout)
    try:
        yield
    finally:
        _current.reset(token)
