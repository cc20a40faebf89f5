"""What JAX's context managers set reaches the workers, and the strict ones break nothing."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js


class Watching(js.Policy):
    def step(self, state, supply):
        precise = jax.config.values["jax_default_matmul_precision"] == "highest"
        return precise * supply.available_w, state


class Dividing(js.Policy):
    def step(self, state, supply):
        return supply.harvested_j / supply.time_s, state


@pytest.mark.slow
def test_a_worker_traces_under_the_callers_settings():
    def downtime():
        return js.simulate(small({"policy": Watching()}), 3, 40).downtime.mean()

    with jax.default_matmul_precision("highest"):
        assert downtime() < 0.9
    assert downtime() == 1


@pytest.mark.slow
def test_debug_nans_stops_at_a_plug_ins_nan_and_at_nothing_else():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert js.simulate(small(), 3, 50).sum_rate_bps.all()
        with pytest.raises(FloatingPointError):
            js.simulate(small({"policy": Dividing()}), 3, 50, warmup=40)


@pytest.mark.slow
def test_without_jit_a_plug_in_sees_values():
    seen = []

    class Printing(js.FixedFraction):
        def step(self, state, supply):
            with contextlib.suppress(jax.errors.ConcretizationTypeError):  # it is also traced, for its shapes
                seen.append(float(supply.charge_j[0]))
            return super().step(state, supply)

    with jax.disable_jit():
        found = js.simulate(small({"policy": Printing()}), 1, 8, record="battery_j")
    expected = js.simulate(small(), 1, 8)
    np.testing.assert_allclose(found.rate_bps, expected.rate_bps, rtol=1e-4)
    np.testing.assert_array_equal(seen[:8], found.trace["battery_j"][0])


def everything():
    cell, key = small({"channel.voice_path_loss_db": [100], "traffic": "SteadyRate"}), jax.random.key(0)

    def rate(alpha, **options):
        return js.rollout(cell.set({"battery.alpha": alpha}), key, 40, **options).sum_rate_bps

    env, snr = js.Env(cell, "both"), jnp.array([[9.0, 0.5]] * 3)
    return [
        js.simulate(cell, 3, 40).rate_bps,
        js.sweep(cell, {"battery.alpha": [0.3]}, 3, 40).rate_bps,
        jax.jit(jax.vmap(jax.grad(rate)))(jnp.array([0.1, 0.2])),
        jax.grad(rate)(0.1, gradient="differences"),
        jax.grad(lambda weights: js.allocate(weights, snr).rate.sum())(jnp.array([1.0, 5.0])),
        env.step(key, env.reset(key)[1], jnp.ones(3))[0],
        js.optimum(cell, 4, 64).min_rate_bps,
        jax.jit(js.path_loss.rma)(jnp.array([[500, 900]])),
    ]


@pytest.mark.slow
def test_strict_promotion_of_ranks_and_types_changes_nothing():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = everything()
    for found, expected in zip(strict, everything(), strict=True):
        np.testing.assert_array_equal(found, expected)
