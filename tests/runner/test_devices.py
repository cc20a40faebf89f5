import json
import socket
from concurrent.futures import ThreadPoolExecutor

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
        return json.loads(process.communicate(timeout=600)[0].splitlines()[-1])
    finally:
        process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def cluster(folder, trouble):
    """The answers of two hosts on loopback, of which one has one worker and the other two."""
    port, env = free_port(), {"JAX_PLATFORMS": "cpu"}
    hosts = [python(on_devices.__file__, port, host, folder, trouble, env=env, stdout=-1) for host in range(2)]
    try:
        return list(map(answer, hosts))
    finally:
        hosts[1].kill()


@pytest.mark.slow
@pytest.mark.core
def test_values_and_slopes_on_four_devices_are_those_on_one():
    process = python(on_devices.__file__, env={"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}, stdout=-1)
    rates, slopes = on_devices.rates(0.3), on_devices.transformed(lambda function: function)
    found = answer(process)
    assert found["spread"] and all(slopes.values())
    assert found["slopes"] == pytest.approx({name: float(x) for name, x in slopes.items()}, rel=1e-3)
    for name, its in found["rates"].items():
        np.testing.assert_allclose(its, rates[: len(its)], rtol=1e-4, err_msg=name)


@pytest.mark.slow
def test_the_same_sweep_command_agrees_on_one_device_on_four_and_on_two_processes(tmp_path):
    command = ["-m", "jaxsched", "sweep", "--axis=battery.alpha=0.1:1:5", "--seeds=40", "--periods=300", "--json"]
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    slurm |= dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], f"127.0.0.1:{free_port()}")
    hosts = [
        python(*command, "--distributed", "--out", tmp_path, env=slurm | {"SLURM_PROCID": me}, stdout=-1) for me in "01"
    ]
    try:
        printed = [host.communicate(timeout=600)[0] for host in hosts]
    finally:
        hosts[0].kill(), hosts[1].kill()
    assert [host.returncode for host in hosts] == [0, 0] and printed[1] == ""
    alone = [python(*command, env={"JAX_NUM_CPU_DEVICES": count}, stdout=-1) for count in "14"]
    one, four, two = *map(answer, alone), json.loads(printed[0])
    for found in (four, two, js.load(tmp_path).summary()):
        np.testing.assert_allclose(found["rate_bps"]["mean"], one["rate_bps"]["mean"], rtol=1e-4)


@pytest.mark.slow
def test_hosts_that_were_given_different_work_all_say_what_differs(tmp_path):
    first, second = cluster(tmp_path, "disagreement")
    for name, words in {
        "scenario": "harvest.probability is 0.1 on host 0 and 0.9 on host 1.",
        "choice": "scheduler.kind is 'MaxMin' on host 0 and 'MaxRate' on host 1",
        "seed": ": seed is 0 on host 0 and 1 on host 1.",
        "length": "periods is 32 on host 0 and 33 on host 1; warmup is 0",
        "axes": "battery.alpha is [0.1, 0.2] on host 0 and [0.1, 0.3]",
        "one refuses": "cannot be written",
    }.items():
        assert words in first[name] and words in second[name]
    assert "Host 1 has ended" in first["one ends"]


@pytest.mark.slow
def test_unequal_hosts_agree_with_one_even_if_one_is_45_seconds_late(tmp_path):
    with ThreadPoolExecutor() as pool:  # this process works while the hosts wait
        answers = pool.submit(cluster, tmp_path, "delay")
        expected = on_devices.on_hosts()
    for found in answers.result():
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4)
    assert js.load(tmp_path).min_rate_bps.tolist() == found["grid"]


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
