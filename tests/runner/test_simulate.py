import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import reference, small, x64

import jaxsched as js
from benchmarks.reference import step
from jaxsched.base.numerics import Sum
from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.spec import ProgramSpec
from jaxsched.radio.wcdma import exact
from jaxsched.runner import chunks

SIGNALS = ["gain", "rate_bps", "battery_j", "lambda", "mu", "harvested_j", "voice_served", "codes", "power_w"]


@pytest.mark.parametrize("case", reference("runs"))
def test_runs_match_the_float64_reference(rayleigh, case):
    result = js.simulate(rayleigh.set(case["settings"]), 64, case["periods"], warmup=case["warmup"])
    for name, expected in case["expected"].items():
        slack = 1e-3 if name in ("downtime", "voice_outage") else 0
        assert getattr(result, name).mean() == pytest.approx(expected, rel=0.02, abs=slack), name
    assert not result.unconverged.any()


@pytest.mark.parametrize("remedy", [pytest.param("drop", marks=pytest.mark.core), "lower_sinr", "raise_alpha"])
def test_every_period_matches_a_plain_float64_step(paper, remedy):
    harsh = {"harvest.probability": 0.5, "scheduler.step_size": 0.05, "scheduler.fairness": 2, "voice.remedy": remedy}
    scenario = paper.set(harsh | {"channel.voice_path_loss_db": [108, 112, 116], "backhaul.capacity_bps": 6e5})
    result = js.simulate(scenario, 1, 601, record=SIGNALS)
    seen = {name: np.asarray(x[0], float) for name, x in result.trace.items()}
    for t in range(600):
        state = seen["battery_j"][t], seen["lambda"][t], seen["mu"][t]
        after, rate, served = step(scenario, state, seen["gain"][t], seen["harvested_j"][t])
        assert served == seen["voice_served"][t]
        np.testing.assert_allclose(seen["rate_bps"][t], rate, rtol=1e-3, atol=1500)
        np.testing.assert_allclose(seen["battery_j"][t + 1], after[0], rtol=1e-5)
        np.testing.assert_allclose([seen["lambda"][t + 1], seen["mu"][t + 1]], after[1:], atol=1e-4)
    assert 0.02 < result.downtime[0] < result.voice_outage[0] + result.voice_degraded[0] < 0.9
    assert seen["codes"].sum(1).max() == pytest.approx(15) and seen["mu"].max() > 0
    assert result.voice_outage[0] == pytest.approx(1 - seen["voice_served"].mean() / 3)
    assert result.mean_battery_j[0] == pytest.approx(seen["battery_j"].mean())
    queue, peak = 0, 0
    for rate in seen["rate_bps"]:
        queue = np.maximum(queue + (rate - scenario.share_bps) * 2e-3, 0)
        peak = np.maximum(peak, queue)
    np.testing.assert_allclose(result.buffer_bits[0], peak, rtol=1e-4)
    excess = np.maximum(seen["rate_bps"].mean(0) - scenario.share_bps, 0)
    np.testing.assert_allclose(result.backhaul_excess_bps[0], excess, atol=1)


@pytest.mark.core
def test_changing_a_number_does_not_recompile(paper, compilations):
    js.simulate(paper, 32, 100)
    before = compilations()
    changes = {"battery.alpha": 1, "period_s": np.float32(1e-3), "channel.fading.speed_m_s": "50 km/h"}
    js.simulate(paper.set(changes | {"channel.data_path_loss_db": range(100, 106)}), 32, 9000, warmup=77, seed=5)
    assert compilations() == before
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations() > before


def test_resuming_a_run_with_traces_does_not_recompile(compilations):
    first = js.simulate(small(), 2, 40, record=["up", "battery_j"])
    before = compilations()
    assert js.resume(first, 40).trace["up"].shape == (2, 80) and compilations() == before


@pytest.mark.slow
def test_a_seed_does_not_depend_on_batch_chunks_or_scheduler(paper, monkeypatch):
    def run(scenario, seeds):
        return js.simulate(scenario, seeds, 200, record=["gain", "harvested_j"])

    few, other = run(paper, 3), run(paper.set({"scheduler": js.RoundRobin()}), 3)
    monkeypatch.setattr(chunks, "capacity", lambda *_: 80)
    many = run(paper, 290)
    for name, values in few.trace.items():
        np.testing.assert_array_equal(many.trace[name][:3], values)
        np.testing.assert_array_equal(other.trace[name], values)
    np.testing.assert_allclose(many.rate_bps[:3], few.rate_bps, rtol=1e-5)
    assert len(np.unique(many.trace["gain"][:, 0, 0])) == 290


@pytest.mark.core
def test_rollout_under_jit_and_vmap_is_simulate(paper):
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(7), i))(jnp.arange(4))
    alone = jax.jit(jax.vmap(lambda key: js.rollout(paper, key, periods=150, warmup=50)))(keys)
    np.testing.assert_allclose(alone.rate_bps, js.simulate(paper, 4, 150, warmup=50, seed=7).rate_bps, rtol=1e-3)


def test_resuming_equals_an_unbroken_run(paper, tmp_path):
    scenario, options = paper.set({"harvest": js.Markov()}), {"warmup": 45, "record": ["battery_j"], "stride": 7}
    whole = js.simulate(scenario, 20, 1400, **options)
    js.simulate(scenario, 20, 700, **options).save(tmp_path / "half.npz")
    joined = js.resume(js.load(tmp_path / "half.npz"), 700)
    jax.tree.map(np.testing.assert_array_equal, (joined.metrics, joined.trace), (whole.metrics, whole.trace))
    assert joined.settings == whole.settings


@pytest.mark.slow
def test_stride_keeps_every_nth_period(paper):
    every, some = (js.simulate(paper, 1, 8300, record="battery_j", stride=n).trace["battery_j"] for n in (1, 45))
    np.testing.assert_array_equal(some, every[:, ::45])


def test_the_ledger_balances_with_losses_and_sleep(paper):
    lossy = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "floor": 0.2, "self_discharge_per_s": 0.5}
    real = paper.set(
        {"battery": lossy, "power.sleep_w": 1e-3, "power.amplifier_slope": 1.5, "battery.capacity_j": 1e-4}
    )
    run = js.simulate(real, 32, 3001)
    assert min(run.spilled_j.min(), run.lost_j.min(), run.downtime.min()) > 0
    np.testing.assert_allclose(run.harvested_j, run.drawn_j + run.spilled_j + run.lost_j + run.stored_j, rtol=1e-5)
    np.testing.assert_allclose(run.stored_j, run.final_state["state.charge.value"] - 1e-4, atol=1e-9)


def test_battery_losses_against_closed_forms(paper):
    def after(changes, demand, harvest):
        battery = paper.set({"battery": {"capacity_j": 100, **changes}}).battery
        return float(battery.step(Sum.of(jnp.float32(50)), demand, harvest, 10.0)[0].value)

    assert after({"charge_efficiency": 0.9}, 2.0, 12.0) == pytest.approx(59)
    assert after({"discharge_efficiency": 0.8}, 10.0, 2.0) == pytest.approx(40)
    assert after({"floor": 0.45}, 30.0, 0.0) == pytest.approx(45)
    assert after({"self_discharge_per_s": 0.01}, 0.0, 0.0) == pytest.approx(50 * np.exp(-0.1))


def test_float32_drains_a_large_battery(paper):
    power = {"circuit_w": 0.0125, "pilot_w": 0, "max_traffic_w": 0}
    run = js.simulate(paper.set({"battery.capacity_j": 3000, "harvest.probability": 0, "power": power}), 32, 100_000)
    np.testing.assert_allclose(3000 - run.final_state["state.charge.value"], 2.5, rtol=2e-3)
    np.testing.assert_allclose(3000 - run.mean_battery_j, 1.25, rtol=2e-3)
    np.testing.assert_allclose(run.drawn_j, 2.5, rtol=1e-5)


def test_counters_pass_2_to_the_31(paper):
    batch, start = Batch.of([paper], jnp.ones((2, 1), jnp.uint32)), 2**31 - 40
    span = scan.Span.of(start, start + 10, start + 110)
    found = jax.jit(lambda: scan.run(batch, span, spec=ProgramSpec(), rows=0, blocks=scan.Blocks(5)))()
    counted = found["metrics"]["harvested_j"][0] / 30e-6
    assert 65 <= counted[0] <= 95


@pytest.mark.slow
def test_float64_agrees(paper):
    single = js.simulate(paper, 32, 2000)
    with x64(True):
        double = js.simulate(paper, 32, 2000)
    assert (single.rate_bps.dtype, double.rate_bps.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single.rate_bps.mean(0), double.rate_bps.mean(0), rtol=2e-3)


def test_one_user_without_voice_or_fading_has_a_closed_form(paper):
    channel = {"data_path_loss_db": [120], "voice_path_loss_db": [], "fading": "none"}
    run = js.simulate(paper.set({"channel": channel, "harvest": js.Grid(), "backhaul.capacity_bps": 1e8}), 1, 50)
    snr = 16 / 15 * 10**0.9 / (0.35 * (10**0.9 + 10**0.4) + 10**1.8)
    assert run.min_rate_bps[0] == pytest.approx(3.6e6 * np.log2(1 + snr), rel=1e-5)
    assert (run.voice_outage[0], run.jain[0]) == (0, pytest.approx(1))


@pytest.mark.slow
def test_many_users_match_the_plain_step(paper):
    losses = {"data_path_loss_db": np.linspace(110, 125, 14), "voice_path_loss_db": np.linspace(95, 112, 20)}
    scenario = paper.set({"channel": losses})
    seen = {name: np.asarray(x[0], float) for name, x in js.simulate(scenario, 1, 40, record=SIGNALS).trace.items()}
    for t in range(40):
        _, rate, served = step(scenario, (seen["battery_j"][t], seen["lambda"][t], seen["mu"][t]), seen["gain"][t], 0)
        assert served == seen["voice_served"][t] < 20
        np.testing.assert_allclose(seen["rate_bps"][t], rate, rtol=1e-3, atol=100)


def test_unconverged_periods_are_counted(paper, monkeypatch):
    class Fresh(js.MaxMin):  # a new class, so that no earlier compilation is reused
        pass

    monkeypatch.setattr(exact, "MAX_PASSES", 1)
    run = js.simulate(paper.set({"scheduler": Fresh(step_size=0.03)}), 1, 2000)
    assert 0 < run.unconverged[0] < 2000 and "unconverged" in str(run)


def test_warns_until_the_multipliers_settle(paper, recwarn):
    js.simulate(paper.set({"scheduler.step_size": 0.03}), 32, 30_000, warmup=15_000)
    assert not recwarn.list
    with pytest.warns(js.UnsettledWarning):
        js.simulate(paper, 32, 10_000, warmup=5_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds = 0"),
        ({"periods": 2.5}, "periods = 2.5"),
        ({"seed": -1}, "seed = -1"),
        ({"periods": 10, "warmup": 10}, "warmup = 10"),
        ({"record": ["rates"]}, "Did you mean 'rate_bps'"),
        ({"seeds": 4096, "periods": 10**7, "record": ["gain"]}, r"1475 GB.*set stride to"),
    ],
)
def test_bad_settings_are_refused(paper, options, message):
    with pytest.raises(ValueError, match=message):
        js.simulate(paper, **options)


def test_scenarios_are_frozen(paper):
    with pytest.raises(dataclasses.FrozenInstanceError):
        paper.battery.alpha = 1
