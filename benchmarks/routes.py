"""Every way to run a batch, beside eager `simulate`."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxsched as js
from benchmarks.timing import race

PAPER = js.scenarios.paper()
SEEDS, PERIODS = 2048, 2048


def routes() -> None:
    def one(alpha: Any, key: Any) -> Any:
        return js.rollout(PAPER.set({"battery.alpha": alpha}), key, PERIODS).min_rate_bps

    def many(alpha: Any) -> Any:
        return js.simulate(PAPER.set({"battery.alpha": alpha}), SEEDS, PERIODS).min_rate_bps.mean()

    keys, alphas = jax.random.split(jax.random.key(0), SEEDS), jnp.linspace(0.2, 0.4, SEEDS)
    over_keys = jax.vmap(one, (None, 0))
    by_key, by_alpha, staged = jax.jit(over_keys), jax.jit(jax.vmap(one, (0, None))), jax.jit(many)
    by_both = jax.jit(jax.vmap(over_keys, (0, None)))
    with_options = jax.jit(over_keys, compiler_options=js.compiler_options())
    slope = jax.jit(jax.grad(lambda alpha: over_keys(alpha, keys).mean()))
    took = race(
        {
            "simulate": lambda: many(0.3),
            "jit(simulate)": lambda: staged(0.3),
            "jit(vmap(rollout)) over keys": lambda: by_key(0.3, keys),
            "the same with compiler_options": lambda: with_options(0.3, keys),
            "over parameters": lambda: by_alpha(alphas, keys[0]),
            "over 32 parameters and 64 keys": lambda: by_both(alphas[::64], keys[:64]),
            "grad(simulate)": lambda: jax.grad(many)(0.3),
            "jit(grad(vmap(rollout)))": lambda: slope(0.3),
        }
    )
    for name, seconds in took.items():
        rival = "grad(simulate)" if name.startswith("jit(grad") else "simulate"
        print(f"{name}: {SEEDS * PERIODS / seconds / 1e6:.2f} M periods/s, {took[rival] / seconds:.2f} x {rival}")
