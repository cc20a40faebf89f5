import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import reference, x64
from jax.test_util import check_grads

import jaxsched as js

DESIGN = ("battery.alpha", "scheduler.step_size", "battery.capacity_j")
OTHERS = ("harvest.probability", "harvest.packet_j", "backhaul.capacity_bps", "power.max_traffic_w", "power.circuit_w")
MANY = (*DESIGN, "harvest.packet_j", "power.circuit_w")
"""Enough numbers for `jax.grad` to run in reverse mode."""
AVERAGES = ("min_rate_bps", "sum_rate_bps", "jain", "downtime", "voice_outage", "mean_battery_j")


def scaled(scenario, paths, x):
    return scenario.set({path: scenario.get(path) * jnp.exp(x[i]) for i, path in enumerate(paths)})


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("gradients"))
def test_reference_gradients_in_both_modes(rayleigh, case, reverse_passes):
    scenario, expected = rayleigh.set(case["settings"]), np.array([case["d_min_rate_bps_per_log"][p] for p in DESIGN])

    def min_rate(x):
        return js.simulate(scaled(scenario, MANY[: len(x)], x), 64, case["periods"]).min_rate_bps.mean()

    (value, reverse), forward = jax.value_and_grad(min_rate)(jnp.zeros(5)), jax.jacfwd(min_rate)(jnp.zeros(3))
    assert value == pytest.approx(min_rate(jnp.zeros(3)), rel=1e-6) and reverse_passes == [True]
    assert np.linalg.norm(reverse[:3] - expected) < 0.1 * np.linalg.norm(expected)
    np.testing.assert_allclose(forward, reverse[:3], rtol=1e-3, atol=1)


@pytest.mark.slow
def test_every_average_against_every_kind_of_parameter(rayleigh):
    scenario = rayleigh.set({"harvest.probability": 0.5, "scheduler.step_size": 0.01, "battery.capacity_j": 1.5e-4})
    paths = DESIGN + OTHERS

    def averages(x):
        moved = scaled(scenario, paths, x)
        losses = {
            f"channel.{kind}_path_loss_db": scenario.get(f"channel.{kind}_path_loss_db") + 4.34 * shift
            for kind, shift in zip(("data", "voice"), x[-2:], strict=True)
        }
        run = js.simulate(moved.set(losses), 64, 3000)
        return jnp.stack([getattr(run, name).mean() for name in AVERAGES])

    steps = 0.08 * np.eye(len(paths) + 2, dtype="f4")
    differences = np.stack([(averages(step) - averages(-step)) / 0.16 for step in steps], axis=1)
    error = np.linalg.norm(jax.jacfwd(averages)(0 * steps[0]) - differences, axis=1)
    assert (error < 0.1 * np.linalg.norm(differences, axis=1)).all(), error / np.linalg.norm(differences, axis=1)

    for edge in [
        {"battery.initial": 0, "harvest.probability": 0},
        {"harvest.probability": 1, "harvest.packet_j": 1e-3},
        {"battery.alpha": 1},
        {"channel.data_path_loss_db": [118] * 6, "channel.voice_path_loss_db": [100] * 3},
        {"backhaul.capacity_bps": 2e5, "scheduler.initial_lambda": 0},
    ]:
        scenario = rayleigh.set(edge)
        assert np.isfinite(jax.jacfwd(averages)(0 * steps[0])).all(), edge


@pytest.mark.slow
@pytest.mark.parametrize(
    "edge", [{"battery.initial": 0, "harvest.probability": 0}, {"harvest.probability": 1}, {"battery.alpha": 1}]
)
def test_reverse_mode_is_finite_at_the_edges(rayleigh, edge, reverse_passes):
    slope = jax.grad(lambda x: js.simulate(scaled(rayleigh.set(edge), MANY, x), 64, 10_000).min_rate_bps.mean())
    assert np.isfinite(slope(jnp.zeros(5))).all() and reverse_passes == [True]


@pytest.mark.slow
def test_check_gradient_with_other_parts(paper):
    parts = {"scheduler": js.ProportionalFair(), "harvest": js.Markov(0.2, 0.1), "channel.voice_path_loss_db": []}
    paths = ["battery.alpha", "harvest.to_dark", "harvest.packet_j", "channel.data_path_loss_db"]
    check = js.check_gradient(paper.set(parts), paths, "sum_rate_bps", seeds=128, periods=3000)
    assert check.error < 0.1 and check.noise < 0.1
    assert (check.gradient.ci95 > 0).all() and "harvest.to_dark" in str(check)


@pytest.mark.slow
def test_check_grads_on_the_relaxed_model(paper, reverse_passes):
    channel = {"data_path_loss_db": [95, 120], "voice_path_loss_db": [112], "fading": js.Rayleigh()}
    scenario = paper.set(
        {"channel": channel, "harvest.probability": 0.5, "battery.capacity_j": 7e-5, "scheduler.step_size": 0.02}
    )

    def averages(x):
        run = js.rollout(scaled(scenario, (*DESIGN, *OTHERS[:2]), x), jax.random.key(0), 96, relaxed=True)
        return jnp.stack([run.sum_rate_bps / 1e6, run.downtime, run.voice_outage, run.mean_battery_j * 1e4])

    with x64(True):
        check_grads(averages, (jnp.zeros(5),), order=1, eps=1e-6, rtol=1e-4, atol=1e-4)
    assert reverse_passes == [True]


@pytest.mark.slow
def test_the_relaxed_model_tends_to_the_exact_one(rayleigh):
    near_far = {"channel.data_path_loss_db": [85, 95, 103, 110, 116, 122], "backhaul.capacity_bps": 2e7}
    scenario = rayleigh.set(near_far | {"harvest.probability": 0.6, "scheduler.step_size": 0.01})
    exact = js.simulate(scenario, 64, 5000)
    runs = [js.simulate(scenario.set({"relaxation_width": w}), 64, 5000, relaxed=True) for w in (0.5, 0.09, 0.002)]
    bias = [abs(run.min_rate_bps.mean() / exact.min_rate_bps.mean() - 1) for run in runs]
    assert bias[0] > bias[1] > bias[2] and bias[1] < 0.03 and bias[2] < 0.001
    assert runs[2].downtime.mean() == pytest.approx(exact.downtime.mean(), abs=0.001)


@pytest.mark.slow
def test_jit_and_vmap_give_the_eager_gradient(paper):
    small = paper.set({"channel": {"data_path_loss_db": [118], "voice_path_loss_db": []}, "harvest.probability": 0.5})

    def min_rate(alpha):
        return js.simulate(small.set({"battery.alpha": alpha}), 20, 200).min_rate_bps.mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(min_rate)))(jnp.array([0.2, 0.3]))
    np.testing.assert_allclose((values[1], slopes[1]), jax.value_and_grad(min_rate)(0.3), rtol=2e-3)
    assert values[0] != values[1]


class Own(js.Scheduler):
    def step(self, state, cell):
        return cell.allocate(1.0), state


@pytest.mark.parametrize(
    ("changes", "path", "message"),
    [
        ({"scheduler": js.ProportionalFair("user")}, "battery.alpha", "instantaneous cap"),
        ({"scheduler.solver": "paper"}, "battery.alpha", "solver = 'paper'"),
        ({"scheduler": Own()}, "battery.alpha", "differentiable = True"),
        ({}, "channel.fading.speed_m_s", "speed_m_s has no sound gradient"),
        ({}, "period_s", "period_s has no sound gradient"),
    ],
)
def test_unsound_gradients_are_refused_with_a_pointer_to_differences(paper, changes, path, message):
    scenario = paper.set(changes)
    with pytest.raises(ValueError, match=f"{message}.*gradient='differences'"):
        jax.grad(lambda x: js.simulate(scenario.set({path: x}), 2, 10).min_rate_bps.mean())(scenario.get(path))


def test_peaks_and_second_derivatives_are_refused(paper):
    def run(alpha):
        return js.rollout(paper.set({"battery.alpha": alpha}), jax.random.key(0), 10)

    with pytest.raises(ValueError, match="buffer_bits.*gradient='differences'"):
        jax.eval_shape(jax.grad(lambda x: run(x).buffer_bits.sum()), 0.3)
    with pytest.raises(ValueError, match="second derivative"):
        jax.eval_shape(jax.hessian(lambda x: run(x).min_rate_bps), 0.3)
