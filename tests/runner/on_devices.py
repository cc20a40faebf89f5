"""Prints results from whatever devices and hosts it is started on. `test_devices.py` runs it."""

import functools
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from conftest import small
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxsched as js
from jaxsched.engine.seeds import seed_keys
from jaxsched.runner import host, workers

SEEDS, PERIODS = 70, 100


def rates(alpha):
    return js.simulate(small({"battery.alpha": alpha}), SEEDS, PERIODS).min_rate_bps


def slope(alpha):
    return jax.grad(lambda a: rates(a).mean())(alpha)


def grid(folder=None):
    return js.sweep(small(), {"battery.alpha": [0.2, 0.3, 0.4]}, 48, PERIODS, out=folder).min_rate_bps


def on_hosts(folder=None):
    return {"grid": grid(folder).tolist(), "rates": rates(0.3).tolist(), "slope": float(slope(0.3))}


KEYS = np.asarray(seed_keys(0, 8)).T


def mapped(alpha, keys, gradient="autodiff"):
    cell = small({"battery.alpha": alpha})
    return jax.vmap(lambda key: js.rollout(cell, key, PERIODS, gradient=gradient).min_rate_bps)(keys)


def shares(weight, snr):
    return js.allocate(jnp.stack([1 + 0 * weight, weight]), snr).rate[:, 0]


def stepped(action, keys):
    env = js.Env(small())
    return jax.vmap(lambda key: env.step(key, env.reset(key)[1], action)[-1]["rate_bps"].sum())(keys)


def transformed(spread):
    """Slopes and values of functions of a shared number and of a batch, which ``spread`` may share out."""

    def mean(function, batch, **options):
        return lambda x: spread(functools.partial(function, **options))(x, batch).mean()

    snr = np.linspace([9.0, 0.5], [9.5, 0.51], 8)
    return {
        "grad": jax.jit(jax.grad(mean(mapped, KEYS)))(0.3),
        "jacfwd by differences": jax.jit(jax.jacfwd(mean(mapped, KEYS, gradient="differences")))(0.3),
        "grad by differences": jax.jit(jax.grad(mean(mapped, KEYS, gradient="differences")))(0.3),
        "allocate": jax.jit(jax.grad(mean(shares, snr)))(5.0),
        "Env": jax.jit(mean(stepped, KEYS))(0.9),
    }


def on_devices():
    mesh, split, whole = Mesh(jax.devices(), "x"), PartitionSpec("x"), PartitionSpec()
    explicit = jax.make_mesh((len(jax.devices()),), ("x",), (AxisType.Explicit,))
    alphas = np.full(len(jax.devices()), 0.3, "f4")
    found = {
        "placed": jax.jit(rates)(jax.device_put(0.3, jax.devices()[-1])),
        "pmap": jax.pmap(rates)(alphas)[-1],
        "sharded keys": jax.jit(mapped)(0.3, jax.device_put(KEYS, NamedSharding(mesh, split))),
    }
    with jax.set_mesh(explicit):
        lowered = jax.jit(jax.vmap(rates)).lower(alphas := jax.device_put(alphas, split))
        found["explicit mesh"], text = np.asarray(lowered.compile()(alphas))[-1], lowered.as_text()
    slopes = transformed(lambda f: jax.shard_map(f, mesh=mesh, in_specs=(whole, split), out_specs=split))
    return {
        "rates": {name: x.tolist() for name, x in found.items()},
        "slopes": {name: float(x) for name, x in slopes.items()},
        "spread": "manual_computation" in text or "shmap_body" in text,
    }


def disagreeing(me):
    """The error of each call, in which the hosts differ in one thing."""
    calls = {
        "scenario": lambda: js.simulate(small({"harvest.probability": (0.1, 0.9)[me]}), 64, 32),
        "choice": lambda: js.simulate(small({"scheduler": ("MaxMin", "MaxRate")[me]}), 64, 32),
        "seed": lambda: js.simulate(small(), 64, 32, seed=me),
        "length": lambda: js.simulate(small(), 64, 32 + me, warmup=me),
        "axes": lambda: js.sweep(small(), {"battery.alpha": [0.1, (0.2, 0.3)[me]]}, 16, 32),
        "one refuses": lambda: js.sweep(small(), {"battery.alpha": [0.1]}, 16, 32, out=(None, __file__)[me]),
        "one ends": lambda: me or js.simulate(small(), 64, 32),
    }
    errors = {}
    for name, call in calls.items():
        try:
            call()
        except (ValueError, RuntimeError) as error:
            errors[name] = str(error)
    return errors


def in_a_cluster(port, me, folder, trouble):
    address, run_chunk = f"127.0.0.1:{port}", host.run_chunk
    jax.distributed.initialize(address, 2, int(me), coordinator_bind_address=address)
    workers.count = lambda: 1 + int(me)
    if trouble == "disagreement":
        return disagreeing(int(me))

    def troubled(*args):
        host.run_chunk = run_chunk
        if trouble == "failure":
            raise OSError("the disk is full")
        time.sleep(45)
        return run_chunk(*args)

    host.run_chunk = troubled if me == "1" else run_chunk
    try:
        return on_hosts(folder)
    except (OSError, RuntimeError) as error:
        return {"error": str(error)}


if __name__ == "__main__":
    print(json.dumps(in_a_cluster(*sys.argv[1:]) if sys.argv[1:] else on_devices()), flush=True)
