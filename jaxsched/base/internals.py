"""Every name of JAX's that is private, experimental or on the move. No other file imports one."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import numpy as np
from jax._src import compilation_cache, config, core, distributed
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")

enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in JAX 0.8
Zero = ad.Zero
"""A tangent or cotangent that is known to be 0."""
is_unknown = ad.is_undefined_primal
"""Whether a transposition wants this operand's cotangent."""
instantiate = ad.instantiate_zeros
ShapedArray = jax.core.ShapedArray
trace_context = config.trace_context
"""All the settings of this thread that can change a traced program, as a key."""
_vary_alike = getattr(core, "auto_insert_reshard", None) or core.standard_insert_pvary  # type: ignore[attr-defined]
_OWN_TO_A_THREAD = ("transfer_guard", "check_vma", "eager_constant_folding")


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> Any:
    """What ``value`` holds, which is known under `jax.grad`, or None under `jax.jit` and `jax.vmap`."""
    return value.to_concrete_value() if is_tracer(value) else value


def setting(name: str) -> Any:
    """A setting of `jax.config`, as this thread sees it."""
    return config.config_states[name].value


def local_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread the settings that JAX's context managers have made in this one."""
    changed = [
        (state, state.value)
        for name, state in config.config_states.items()
        if state.value is not state.get_global() and not any(word in name for word in _OWN_TO_A_THREAD)
    ]

    def enter() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for state, value in changed:
            stack.enter_context(state(value))
        return stack

    return enter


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


def numpy_promotion(function: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
    """``function`` under NumPy's rules for ranks and types, whatever stricter ones its caller has set.

    The model is written for them: a ``[seed]`` array broadcasts against a ``[user, seed]`` one throughout.
    """

    @functools.wraps(function)
    def promoting(*args: Arguments.args, **options: Arguments.kwargs) -> Out:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return promoting


def key_value_store() -> Any:
    """The client of the service that `jax.distributed.initialize` joined."""
    return distributed.global_state.client


@contextlib.contextmanager
def compilation_cache_replaced(cache: Any) -> Iterator[None]:
    """Let JAX ``get`` and ``put`` its compiled programs in ``cache``."""
    before, compilation_cache._cache = compilation_cache._cache, cache
    try:
        yield
    finally:
        compilation_cache._cache = before


def process_index() -> int:
    """Unlike `jax.process_index`, this starts no backend, which would wait for all the other processes."""
    return distributed.global_state.process_id


def varying_alike(tree: Out) -> Out:
    """``tree`` itself. Under `jax.shard_map`, all its arrays are typed as varying over the devices if any is."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _vary_alike(*leaves))


def primitive(
    name: str,
    *,
    evaluate: Callable[..., Any],
    shapes: Callable[..., Any],
    lower: Mapping[str | None, Callable[..., Any]],
    batch: Callable[..., tuple[Any, Any]],
    transpose: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    many: bool = False,
) -> Callable[..., Any]:
    """A new JAX operation, with ``many`` results or one. Without ``jvp`` it is linear.

    ``lower`` gives its JAX code for each platform, and under None for the rest. ``batch`` takes the
    operands and their mapped axes, of which at least one is not None.

    Under `jax.shard_map`, the results vary over the devices if any operand does. JAX must know that, or it
    would not sum a gradient over them.
    """
    operation = Primitive(name)
    operation.multiple_results = many

    def bind(*operands: Any, **params: Any) -> Any:
        return operation.bind(*varying_alike(operands), **params)

    @numpy_promotion
    def typed(*operands: Any, **params: Any) -> Any:
        model = next((x for x in operands if not x.sharding.mesh.empty), operands[0])

        def like(result: Any) -> Any:
            whole = model.sharding.update(spec=PartitionSpec())
            return model.update(shape=result.shape, dtype=result.dtype, weak_type=False, sharding=whole)

        return jax.tree.map(lambda x: x if x is operands[0] else like(x), shapes(*operands, **params))

    @numpy_promotion
    def batch_if_mapped(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        results = bind(*operands, **params)
        return results, [None] * len(results) if many else None

    operation.def_impl(numpy_promotion(evaluate))
    operation.def_abstract_eval(typed)
    for platform, code in lower.items():
        mlir.register_lowering(operation, _lowering(code, many), platform=platform)
    if jvp is None:
        ad.deflinear2(operation, transpose)
    else:
        ad.primitive_jvps[operation], ad.primitive_transposes[operation] = map(numpy_promotion, (jvp, transpose))
    batching.fancy_primitive_batchers[operation] = batch_if_mapped
    return bind


_program_devices: contextvars.ContextVar[int] = contextvars.ContextVar("program_devices", default=1)


def program_devices() -> int:
    """While an operation is lowered: how many devices share its program. Inside `shard_map` or `pmap` it is 1."""
    return _program_devices.get()


def _lowering(code: Callable[..., Any], many: bool) -> Callable[..., Any]:
    """A lowering rule that sees no sharding in its operands' types, so that XLA is left to propagate it."""

    @numpy_promotion
    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        devices = getattr(context.module_context.axis_context, "num_devices", 1)

        def outside_the_callers_mesh(*args: Any, **params: Any) -> Any:
            with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                return code(*args, **params)

        rule = mlir.lower_fun(code if devices == 1 else outside_the_callers_mesh, multiple_results=many)
        plain, token = [ShapedArray(x.shape, x.dtype) for x in context.avals_in], _program_devices.set(devices)
        try:
            return rule(context.replace(avals_in=plain), *operands, **params)
        finally:
            _program_devices.reset(token)

    return lower


def on_each_device(function: Callable[..., Any], items: Any, shared: Any) -> Any:
    """``function(its_items, shared)`` on each of the `program_devices`, with the results joined on their first axis."""
    mesh, split = AbstractMesh((program_devices(),), ("chunks",), (AxisType.Auto,)), PartitionSpec("chunks")
    spread = jax.shard_map(function, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
    return spread(items, shared)


def slope_rule(equation: Any) -> Any:
    """The jaxpr of an operation's `jax.custom_jvp` rule, the function of its `jax.custom_vjp` rule, or None."""
    if "bwd" in equation.params:
        return equation.params["bwd"].f
    if "jvp_jaxpr_fun" not in equation.params:
        return None
    operands = len(equation.invars) - equation.params["num_consts"]
    try:
        return ClosedJaxpr(*equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * operands)[:2])
    except Exception:  # a rule may refuse, and that matters only once a gradient is taken
        return None


class Call:
    """A function of no arguments, traced. The operations in it carry the XLA attributes ``inside``."""

    def __init__(self, function: Callable[[], Any], **inside: str) -> None:
        with set_xla_metadata(**inside):
            self._closed, self._shape = jax.make_jaxpr(lambda: function(), return_shape=True)()
        self.inputs: list[Any] = list(self._closed.consts)
        """All the arrays that it closes over."""

    def __call__(self, inputs: list[Any]) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(self._closed.jaxpr, inputs))()
        return jax.tree.unflatten(jax.tree.structure(self._shape), outputs)

    @functools.cached_property
    def operations(self) -> set[str]:
        """The names of all the primitives in it."""
        names, waiting = set(), [self._closed.jaxpr]
        while waiting:
            for equation in waiting.pop().eqns:
                names.add(equation.primitive.name)
                inner = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(equation.params))
                waiting.extend(x for x in inner if hasattr(x, "eqns"))
        return names


def call_with(function: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    """``function(*args)`` as one call. XLA sees ``attributes`` on the call alone, not on the operations in it."""
    closed, shape = jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)
    (call,) = closed.eqns
    variables, values = [*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *jax.tree.leaves(args)]
    known = dict(zip(variables, values, strict=True))
    with set_xla_metadata(**attributes):
        outputs = call.primitive.bind(*(known[x] for x in call.invars), **call.params)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
