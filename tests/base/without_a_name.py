"""Import jaxsched while one name of JAX's is gone, and print as JSON what was said and what still works."""

import importlib
import json
import sys
import warnings

import jax
import jax.extend.core
import numpy as np
import optax  # noqa: F401 (like JAX's own modules, it may need the name too)


def import_without(paths):
    """JAX itself still uses the names, so they come back once jaxsched has looked for them."""
    places = [(importlib.import_module(path.rsplit(".", 1)[0]), path.rsplit(".", 1)[1]) for path in paths]
    places = [(module, name) for module, name in places if hasattr(module, name)]
    values = [getattr(module, name) for module, name in places]
    for module, name in places:
        delattr(module, name)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        importlib.import_module("jaxsched")
    for (module, name), value in zip(places, values, strict=True):
        setattr(module, name, value)
    return [str(warning.message) for warning in said if "jaxsched" in str(warning.message)]


def main():
    notices = import_without(sys.argv[1:])
    from conftest import small

    import jaxsched as js

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    cell = small()

    def rate(alpha):
        return js.rollout(cell.set({"battery.alpha": alpha}), jax.random.key(0), 40).sum_rate_bps

    def traces(transform):
        try:
            jax.jit(transform).lower(np.float32(0.3))
        except NotImplementedError:
            return False
        return True

    def evaluates(transform):
        try:
            jax.eval_shape(transform, np.float32(0.3))
        except NotImplementedError:
            return False
        return True

    found = {
        "notices": notices,
        "simulate": js.simulate(cell, 4, 40).rate_bps.tolist(),
        "sweep": js.sweep(cell, {"battery.alpha": [cell.battery.alpha]}, 4, 40).rate_bps[0].tolist(),
        "jit": traces(rate),
        "vmap": evaluates(lambda alpha: jax.vmap(rate)(alpha[None])),
        "grad": evaluates(jax.grad(rate)),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
