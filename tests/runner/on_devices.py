"""Prints results from whatever devices and hosts it is started on. `test_devices.py` runs it."""

import json
import sys
import time

import jax
import numpy as np
from conftest import small
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsched as js
from jaxsched.runner import host, workers

SEEDS, PERIODS = 70, 100


def rates(alpha):
    return js.simulate(small({"battery.alpha": alpha}), SEEDS, PERIODS).min_rate_bps


def slope(alpha):
    return jax.grad(lambda a: rates(a).mean())(alpha)


def grid(folder=None):
    return js.sweep(small(), {"battery.alpha": [0.2, 0.3, 0.4]}, 16, PERIODS, out=folder).min_rate_bps


def on_hosts(folder=None):
    return {"grid": grid(folder).tolist(), "rates": rates(0.3).tolist(), "slope": float(slope(0.3))}


def on_two_devices():
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(np.arange(SEEDS))
    mesh, split = Mesh(jax.devices(), "x"), PartitionSpec("x")
    mapped = jax.vmap(lambda key: js.rollout(small(), key, PERIODS).min_rate_bps)
    found = {"rates": rates(0.3)}
    found["jit"], found["slope"] = jax.jit(lambda a: (rates(a), slope(a)))(0.3)
    found["sharded"] = jax.jit(mapped)(jax.device_put(keys, NamedSharding(mesh, split)))
    found["explicit"] = jax.jit(mapped)(jax.device_put(keys, NamedSharding(jax.make_mesh((2,), ("x",)), split)))
    found["shard_map"] = jax.jit(jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split))(keys)
    return {name: x.tolist() for name, x in found.items()} | {"used": len(found["jit"].sharding.device_set)}


def in_a_cluster(port, me, folder, trouble):
    address, run_chunk = f"127.0.0.1:{port}", host.run_chunk
    jax.distributed.initialize(address, 2, int(me), coordinator_bind_address=address)
    workers.count = lambda: 1 + int(me)
    if trouble == "none":
        return on_hosts(folder)

    def troubled(*args):
        host.run_chunk = run_chunk
        if trouble == "failure":
            raise OSError("the disk is full")
        time.sleep(45)
        return run_chunk(*args)

    host.run_chunk = troubled if me == "1" else run_chunk
    try:
        return {"grid": grid().tolist()}
    except (OSError, RuntimeError) as error:
        return {"error": str(error)}


if __name__ == "__main__":
    print(json.dumps(in_a_cluster(*sys.argv[1:]) if sys.argv[1:] else on_two_devices()))
