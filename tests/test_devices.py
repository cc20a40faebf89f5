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


def test_two_devices_agree_with_one():
    found = answer(python(on_devices.__file__, env={"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}, stdout=-1))
    assert found["used"] == 2
    np.testing.assert_allclose([found["rates"], found["jit"]], [on_devices.rates(0.3)] * 2, rtol=1e-4)
    assert found["slope"] == pytest.approx(float(on_devices.slope(0.3)), rel=1e-3)


def test_two_hosts_agree_with_one(tmp_path):
    expected = on_devices.on_hosts()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {"JAX_PLATFORMS": "cpu"}
    hosts = [python(on_devices.__file__, port, host, tmp_path, env=env, stdout=-1) for host in range(2)]
    for found in map(answer, hosts):
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4)
    assert js.load(tmp_path).min_rate_bps.tolist() == found["grid"]


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.floor)])
def test_lowers_for_accelerators(paper, platform):
    def batched(alpha, keys):
        scenario = paper.set({"battery.alpha": alpha})
        return jax.vmap(lambda key: js.rollout(scenario, key, 100).min_rate_bps)(keys).mean()

    keys = jnp.zeros((8, 2), jnp.uint32)
    text = export.export(jax.jit(jax.value_and_grad(batched)), platforms=[platform])(0.3, keys).mlir_module()
    assert "stablehlo.while" in text and "HIGHEST" in text
    assert "callback" not in text and "f64" not in text
