"""Special options give way to the plain form when XLA refuses them, or when the user says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import jaxsched as js
from jaxsched.base import backend, fusion
from jaxsched.radio.wcdma import exact
from jaxsched.runner import compiled, host


@pytest.mark.slow
def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    expected = js.simulate(small(), 5, 70).rate_bps
    assert host.advance.latest_layout == backend.layout_for("cpu") and js.compiler_options()
    monkeypatch.setitem(backend._LAYOUTS, "cpu", backend.layout_for("cpu")._replace(options=(("xla_no_such", 1),)))
    np.testing.assert_allclose(js.simulate(small(), 5, 70).rate_bps, expected, rtol=1e-4)
    assert host.advance.latest_layout.options == () and js.compiler_options() == {}


@pytest.mark.parametrize("good_calls", [0, 1])
def test_a_program_that_fails_while_it_runs_is_replaced(good_calls):
    calls = []

    def fail_in_the_end(x):
        calls.append(1)
        if len(calls) > good_calls:
            raise OSError("the driver is too old")
        return x

    def double(_, x):
        return 2 * (jax.pure_callback(fail_in_the_end, x, x) if backend.current().options else x)

    program = compiled.Compiled(double, hot=True, donate=() if good_calls else (0,))
    with jax.default_device(jax.devices()[0]):
        assert [float(program(None, jnp.float32(x))) for x in (1, 2)] == [2, 4]
    assert len(calls) > good_calls and program.latest_layout.options == ()


@pytest.mark.core
@pytest.mark.slow
def test_a_users_jit_never_gets_a_kernel_that_xla_refuses(monkeypatch):
    class Sorting(js.Scheduler):
        def step(self, state, cell):
            return cell.allocate(jnp.sort(cell.snr, axis=0)), state

    monkeypatch.setattr(fusion, "_INLINE", fusion._INLINE | {"sort", "lt_to", "le_to"})
    scenario, key = small({"scheduler": Sorting()}), jax.random.key(0)
    staged = jax.jit(lambda key: js.rollout(scenario, key, 40).rate_bps)(key)
    np.testing.assert_allclose(staged, js.rollout(scenario, key, 40).rate_bps, rtol=1e-4)


def test_a_gpu_gets_no_special_option_unless_the_graph_is_asked_for(monkeypatch):
    assert backend.layout_for("cuda").options == backend.layout_for("tpu").options == ()
    with backend.using(backend.layout_for("cuda")):
        assert js.compiler_options() == {}
    monkeypatch.setenv("JAXSCHED_CUDA_GRAPH", "1")
    with backend.using(backend.layout_for("cuda")):
        assert "WHILE" in js.compiler_options()["xla_gpu_enable_command_buffer"]


@pytest.mark.slow
def test_a_gpus_unrolled_passes_change_no_allocation():
    rng = np.random.default_rng(0)
    snr = (10 ** rng.uniform(-2, 2, (6, 4000))).astype("f4")
    weights = (rng.uniform(0.9, 1.1, snr.shape) / np.log1p(snr)).astype("f4")  # near ties take the most passes
    gpu = backend.layout_for("cuda")
    found, looped = (compiled.traced_for(x, exact.solve)(weights, snr) for x in (gpu, gpu._replace(unrolled_passes=0)))
    assert found.converged.all()
    np.testing.assert_allclose((weights * found.rate).sum(0), (weights * looped.rate).sum(0), rtol=1e-5)


@pytest.mark.slow
def test_one_switch_turns_every_special_option_off(monkeypatch):
    def lowered():
        return jax.jit(lambda key: js.rollout(small(), key, 40).rate_bps).lower(jax.random.key(0)).as_text()

    expected, special = js.simulate(small(), 5, 70).rate_bps, lowered()
    monkeypatch.setenv("JAXSCHED_PLAIN", "1")
    assert "small_call" in special and "small_call" not in lowered()
    np.testing.assert_allclose(js.simulate(small(), 5, 70).rate_bps, expected, rtol=1e-4)
    assert not any(backend.layout_for(name).options for name in backend.PLATFORMS) and js.compiler_options() == {}
    assert host.advance.latest_layout.options == ()
