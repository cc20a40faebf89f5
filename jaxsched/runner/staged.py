"""Many seeds as one pure program, for use under `jit` and `vmap`: chunks in turn, on every local device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxsched.base.numerics import float_type
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.plan import Plan
from jaxsched.engine.rollout import run_batch, seed_keys
from jaxsched.model.draws import BLOCK
from jaxsched.runner import layout, workers
from jaxsched.scenario.scenario import Scenario


def capacity(scenario: Scenario, plan: Plan) -> int:
    """The most seeds for one chunk, allowing for what reverse mode keeps of a relaxed run."""
    kept = (BLOCK + 4 * scenario.channel.data_users + 8) * (plan.periods // BLOCK) * float_type().itemsize
    return layout.capacity(scenario, kept if plan.relaxed else 0)


def run(scenario: Scenario, seed: Any, seeds: int, plan: Plan) -> Metrics:
    """The metrics of ``seeds`` seeds."""
    devices = tuple(workers.devices()[:seeds])
    return _run(scenario, seed, seeds, plan, layout.width(seeds, capacity(scenario, plan), len(devices)), devices)


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _run(scenario: Scenario, seed: Array, seeds: int, plan: Plan, width: int, devices: tuple) -> Metrics:
    def share(scenario: Scenario, seed: Array, numbers: Array) -> Metrics:
        # Under reverse mode, only one chunk's checkpoints are alive at a time.
        one = jax.checkpoint(lambda chunk: run_batch(scenario, seed_keys(seed, chunk), plan), prevent_cse=False)
        return jax.lax.map(one, numbers)

    chunks = -(-seeds // (width * len(devices))) * len(devices)
    numbers = jnp.arange(chunks * width, dtype=jnp.uint32).reshape(chunks, width)
    spread: Any = share
    if len(devices) > 1:
        mesh, split, whole = Mesh(np.array(devices), ("seeds",)), PartitionSpec("seeds"), PartitionSpec()
        spread = jax.shard_map(share, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:seeds], spread(scenario, seed, numbers))
