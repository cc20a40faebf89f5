import json
import socket

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest
from conftest import python
from jax import export

import jaxsched as js


def answer(process):
    try:
        return json.loads(process.communicate(timeout=300)[0].splitlines()[-1])
    finally:
        process.kill()


def cluster(folder, trouble):
    """The answers of two hosts on loopback, of which one has one worker and the other two."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {"JAX_PLATFORMS": "cpu"}
    hosts = [python(on_devices.__file__, port, host, folder, trouble, env=env, stdout=-1) for host in range(2)]
    try:
        return list(map(answer, hosts))
    finally:
        hosts[1].kill()


@pytest.mark.slow
@pytest.mark.core
def test_two_devices_agree_with_one():
    found = answer(python(on_devices.__file__, env={"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}, stdout=-1))
    assert found.pop("used") == 2
    assert found.pop("slope") == pytest.approx(float(on_devices.slope(0.3)), rel=1e-3)
    for name, rates in found.items():
        np.testing.assert_allclose(rates, on_devices.rates(0.3), rtol=1e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.core
def test_unequal_hosts_agree_with_one(tmp_path):
    expected = on_devices.on_hosts()
    for found in cluster(tmp_path, "none"):
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4)
    assert js.load(tmp_path).min_rate_bps.tolist() == found["grid"]


@pytest.mark.slow
def test_a_host_that_is_45_seconds_late_loses_nothing(tmp_path):
    for found in cluster(tmp_path, "delay"):
        np.testing.assert_allclose(found["grid"], on_devices.grid(), rtol=1e-4)


@pytest.mark.slow
def test_a_host_that_fails_tells_the_others(tmp_path):
    first, second = cluster(tmp_path, "failure")
    assert first["error"] == "Host 1 failed with OSError: the disk is full" and second["error"] == "the disk is full"


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.core)])
def test_lowers_for_accelerators(paper, platform):
    def batched(alpha, keys):
        scenario = paper.set({"battery.alpha": alpha})
        return jax.vmap(lambda key: js.rollout(scenario, key, 100).min_rate_bps)(keys).mean()

    keys = jnp.zeros((8, 2), jnp.uint32)
    text = export.export(jax.jit(jax.value_and_grad(batched)), platforms=[platform])(0.3, keys).mlir_module()
    assert "stablehlo.while" in text and "HIGHEST" in text
    assert "callback" not in text and "f64" not in text
