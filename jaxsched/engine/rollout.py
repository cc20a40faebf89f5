"""A whole run as one pure function."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.numerics import as_floats, float_type
from jaxsched.engine import scan
from jaxsched.engine.gradient import push_forward, with_derivative
from jaxsched.engine.metrics import Metrics, measure
from jaxsched.engine.plan import Plan, blank_tape, make_plan
from jaxsched.engine.traces import Tape
from jaxsched.model.draws import BLOCK
from jaxsched.scenario.scenario import Scenario


def seed_keys(seed: Any, indices: Array) -> Array:
    """uint32 ``[2, seed]``: the words of ``fold_in(key(seed), i)`` for each of ``indices``."""
    key = jax.random.key(jnp.asarray(seed).astype(jnp.uint32), impl="threefry2x32")
    return jax.random.key_data(jax.vmap(functools.partial(jax.random.fold_in, key))(indices)).T


def conclude(scenario: Scenario, carry: scan.Carry, tape: Tape, counted: Any) -> Metrics:
    """The metrics and traces of a finished run, seeds first."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), Metrics(measure(scenario, carry, counted), tape.rows))


@functools.partial(jax.jit, static_argnames=("plan", "native"))
def run_batch(scenario: Scenario, keys: Array, plan: Plan, native: bool = False) -> Metrics:
    """Run ``plan`` from period 0 for the seeds ``keys``."""
    carry = scan.begin(scenario, keys, plan.relaxed)
    tape = blank_tape(scenario, plan.recording, keys.shape[-1], 0, plan.periods)
    span, blocks = scan.Span.of(0, plan.warmup, plan.periods), -(-plan.periods // BLOCK)
    carry, tape = scan.advance(scenario, keys, carry, tape, span, blocks, plan.relaxed, plan.recording, native=native)
    return conclude(scenario, carry, tape, np.asarray(plan.periods - plan.warmup, float_type()))


def rollout(
    scenario: Scenario,
    key: Array,
    periods: int,
    *,
    warmup: int = 0,
    record: Sequence[str] = (),
    stride: int = 1,
    relaxed: bool = False,
) -> Metrics:
    """Simulate one seed. It is pure, so it works under `jax.jit`, `jax.vmap` and `jax.grad`.

    The arguments are those of `simulate`, whose seed ``i`` has the key ``fold_in(key(seed), i)``.
    For many seeds `simulate` is several times faster than a `vmap` of this.
    """
    plan = make_plan(scenario, 1, periods, warmup, record, stride, relaxed)
    smooth = functools.partial(run_batch, plan=plan._replace(relaxed=True))
    run = with_derivative(functools.partial(run_batch, plan=plan), lambda *at: push_forward(smooth, *at[:3]))
    return jax.tree.map(lambda x: x[0], run(as_floats(scenario), _words(key)))


def _words(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    words = jax.random.key_data(key) if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) else key
    if getattr(words, "dtype", None) != jnp.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key = {key!r} is not one PRNG key: give jax.random.key(0), and jax.vmap over many.")
    return words[-2:, None]
