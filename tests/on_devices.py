"""Prints results from whatever devices and hosts it is started on. `test_devices.py` runs it."""

import json
import sys

import jax

import jaxsched as js

SMALL = js.scenarios.paper().set(
    {
        "channel": {"data_path_loss_db": [115, 120], "voice_path_loss_db": [], "fading": "rayleigh"},
        "harvest.probability": 0.5,
    }
)


def rates(alpha):
    return js.simulate(SMALL.set({"battery.alpha": alpha}), 30, 100).min_rate_bps


def slope(alpha):
    return jax.grad(lambda a: rates(a).mean())(alpha)


def on_hosts(folder=None):
    grid = js.sweep(SMALL, {"battery.alpha": [0.2, 0.3, 0.4]}, 16, 100, out=folder)
    return {"rates": rates(0.3).tolist(), "slope": float(slope(0.3)), "grid": grid.min_rate_bps.tolist()}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        jax.distributed.initialize(
            f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]), coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}"
        )
        print(json.dumps(on_hosts(sys.argv[3])))
    else:
        sharded = jax.jit(lambda a: (rates(a), slope(a)))(0.3)
        used = len(sharded[0].sharding.device_set)
        print(
            json.dumps(
                {"rates": rates(0.3).tolist(), "jit": sharded[0].tolist(), "slope": float(sharded[1]), "used": used}
            )
        )
