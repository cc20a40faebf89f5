"""Hints to XLA. None changes what is computed, and each is seen only by the backends whose layout asks for it."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.base import backend, internals, jaxprs, primitives

Tree = TypeVar("Tree")

# What XLA can emit without a library call. A sort, a scatter or a matrix product is not among them.
# The last line has the forms that JAX's coming defaults give to checkpoints and custom derivatives.
_INLINE = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond convert_element_type
    copy custom_jvp_call device_put div dynamic_slice dynamic_update_slice
    eq exp exp2 expm1 floor for_each gather ge gt integer_pow iota is_finite
    jit le log log1p log2 logistic lt max min mul name ne neg not once or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem remat2 checkpoint reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign tile slice sqrt square squeeze stack stop_gradient sub tanh total
    transpose unstack while xor
    CheckpointName CustomJVPTraced RematTraced""".split()  # noqa: SIM905
)
_ALWAYS_INLINE = _INLINE - {"gather", "reduce_max", "reduce_min", "reduce_sum"}
"""XLA may hand a large lookup or reduction to a library, and then refuses the kernel that holds it."""
_TERMS_A_KERNEL = 16
_LOOSE = {"xla_cpu_small_call": "false", "inlineable": "true"}
_BARRIER_ENDS_A_KERNEL = (0, 11, 1)
"""The first version of JAX whose CPU backend keeps an optimisation barrier while it forms kernels."""
_log = logging.getLogger("jaxsched")


def once(tree: Tree) -> Tree:
    """``tree`` itself, computed once. The same holds for its tangents and cotangents.

    XLA's CPU backend makes one kernel for each output and copies all cheap operations before it into that kernel,
    so a period would be computed again for every metric. This ends the kernel that computes ``tree``.
    """

    def hint(leaf: Any) -> Any:
        return _once(leaf) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf

    return jax.tree.map(hint, tree) if backend.current().hints else tree


def rewritten(value: Array) -> Array:
    """A ``value`` that is not negative, for an update that may leave it as it is.

    LLVM would store only the lanes that change, and such a masked store is far slower on AMD's cores.
    """
    return jnp.abs(value) if backend.current().hints else value


def weighted_rows(weights: Array, rows: Array) -> Array:
    """``weights @ rows``, for few rows whose last axis is the lanes.

    Where the layout says so it is written out. It then fits in `as_one_kernel`, and rounds alike at every width.
    """
    if not backend.current().unrolled_products:
        return jnp.matmul(weights, rows, precision="highest")
    found = None
    for start in range(0, rows.shape[-2], _TERMS_A_KERNEL):
        some = range(start, min(start + _TERMS_A_KERNEL, rows.shape[-2]))
        terms = [weights[..., k : k + 1] * rows[..., k : k + 1, :] for k in some]
        chains = [functools.reduce(jnp.add, terms[k::2]) for k in range(2)]  # the processor overlaps them
        found = once(functools.reduce(jnp.add, chains if found is None else [found, *chains]))
    return cast(Array, found)


def fold_rows(update: Callable[..., Tree], first: Tree, *columns: Array) -> Tree:
    """``first``, after ``update(so_far, *row)`` for each row of a table in turn.

    The loop takes a few rows at a time, so the program is about as small for a long table as for a short one.
    """

    def take(so_far: Tree, row: tuple[Array, ...]) -> tuple[Tree, None]:
        return update(so_far, *row), None

    return jax.lax.scan(take, first, columns, unroll=backend.current().unrolled_rows)[0]


def search(unfinished: Callable[[Tree], Array], improve: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`, with its first passes unrolled where the layout says so. A spare pass must change nothing."""
    for _ in range(backend.current().unrolled_passes):
        state = improve(state)
    return jax.lax.while_loop(unfinished, improve, state)


def as_one_kernel(function: Callable[[], Tree], *, outermost: bool = False) -> Tree:
    """``function()``, compiled to one native function, loops and all, where the layout and its work allow.

    The caller must use the first result, unless the kernel is ``outermost``. Such a one takes the place of the
    kernels inside it. If it does not fit, ``function`` is traced again with those.
    """
    layout = backend.current()
    if not (layout.one_kernel and jaxprs.can_mark()):
        return function()
    # Without attributes of their own, the operations of its derivative would inherit the call's.
    with backend.using(layout._replace(one_kernel=False)):
        call = jaxprs.Call(function, **_LOOSE)
    obstacles = jaxprs.operations(call.program) - _INLINE
    if any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in call.inputs):
        obstacles.add("a random key")
    if obstacles:
        if not outermost:  # the kernels inside an outermost one are nearly as fast
            _log.info("A part of the run is not one kernel, and so is slower. It uses %s.", sorted(obstacles))
        return function() if outermost else call(call.inputs)

    def one_kernel(inputs: list[Array]) -> tuple[Tree, Any]:
        # XLA aborts the process if a kernel has an input that it does not read. So a live result reads them all.
        corners = sum(x[(0,) * x.ndim].astype(float) for x in inputs if x.size)
        (results, structure), never = jax.tree.flatten(call(inputs)), jnp.abs(corners) < -1
        reading = [x + never.astype(x.dtype) for x in results[: None if outermost else 1]]
        return jax.tree.unflatten(structure, reading + results[len(reading) :]), corners

    inputs = [jnp.asarray(x) for x in call.inputs]
    if outermost:  # outside a loop, XLA would move a constant input into the kernel and leave that input unread
        inputs = jax.lax.optimization_barrier(inputs)
    return jaxprs.call_with(one_kernel, inputs, xla_cpu_small_call="true", inlineable="false")[0]


def has_only_routine_kernels(program: Any) -> bool:
    """Whether the kernels of `as_one_kernel` in a jaxpr hold nothing that XLA could refuse, in any derivative too."""
    calls = [x for x in jaxprs.equations(program) if x.params.get("name") == "one_kernel"]
    return all(jaxprs.operations(call.params["jaxpr"]) <= _ALWAYS_INLINE for call in calls)


def _same(x: Any) -> Any:
    return x


def _end_of_kernel(x: Array) -> Array:
    # The barrier also stops XLA from moving a broadcast past one operation after another. On a long chain of them,
    # it would log an error about a "circular simplification loop".
    x = jax.lax.optimization_barrier(x)
    if jax.__version_info__ >= _BARRIER_ENDS_A_KERNEL:
        return x
    # Older versions drop the barrier before they form kernels, but they never copy a division into one.
    # XLA cannot simplify this divisor to 1, and LLVM later can.
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jax.lax.div(x, jnp.where((x & 1) > 1, 2, 1).astype(x.dtype))
    return x / jnp.where(jnp.abs(x) < -1, 2, 1).astype(x.dtype)


_once: Callable[[Array], Array] = primitives.linear(
    "once",
    plainly=_same,
    on_cpu=_end_of_kernel,
    shape=_same,
    batch=lambda operands, axes: (_once(*operands), axes[0]),
    transpose=lambda cotangent, _: [_once(internals.instantiate(cotangent))],
)
