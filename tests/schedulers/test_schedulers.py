import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched as js

SCHEDULERS = [
    js.MaxMin(solver="paper"),
    js.MaxMin(adaptive=True),
    js.ProportionalFair("user"),
    js.ProportionalFair("sum"),
]


@pytest.mark.parametrize("scheduler", SCHEDULERS, ids=js.scenario.files.label)
@pytest.mark.slow
def test_every_scheduler_keeps_the_contract(paper, scheduler):
    """Within the codes, the power and the link's capacity; silent while down, however long that lasts."""
    sun = js.PowerSeries([0.015, 0.0, 0.015], step_s=0.4)
    scenario = paper.set({"scheduler": scheduler, "harvest": sun, "backhaul.capacity_bps": 9e5})
    signals = ["gain", "rate_bps", "codes", "power_w", "voice_power_w", "battery_j", "up", "drawn_j"]
    run = js.simulate(scenario, 1, 600, record=signals)
    gain, rate, codes, power, voice, battery, up, drawn = (np.asarray(run.trace[name][0], float) for name in signals)
    pilot, fixed = scenario.power.pilot_w, scenario.power.idle_w
    budget = np.clip(0.3 * battery / 2e-3 - fixed, 0, scenario.power.max_traffic_w)
    assert min(rate.min(), codes.min(), power.min()) >= 0 and codes.sum(1).max() <= 15.0001
    assert (power.sum(1) + voice <= budget + 1e-8).all()
    np.testing.assert_allclose(drawn, 2e-3 * up * (fixed + voice + power.sum(1)), rtol=1e-4)
    h = gain[:, :6]
    sinr = 16 * power * h / np.maximum(codes, 1e-30) / (0.35 * (budget[:, None] + pilot) * h + scenario.radio.noise_w)
    np.testing.assert_allclose(rate, codes * 240e3 * np.log2(1 + sinr), rtol=1e-3, atol=1)
    assert 0.2 < run.downtime[0] < 0.4 and not rate[up == 0].any() and rate[-100:].any()
    cap, share = getattr(scheduler, "cap", None), scenario.share_bps
    if cap:
        assert (rate.max() / share if cap == "user" else rate.sum(1).max() / (6 * share)) == pytest.approx(1, abs=1e-5)
    if isinstance(scheduler, js.RoundRobin):
        assert (rate.argmax(1)[rate.any(1)] == np.arange(rate.any(1).sum()) % 6).all()
    if isinstance(scheduler, js.MaxRate):
        assert (rate.argmax(1) == h.argmax(1))[rate.any(1)].all()


@pytest.fixture
def grid(rayleigh):
    return rayleigh.set({"harvest": js.Grid()})


def long_run(scenario, **changes):
    return js.simulate(scenario.set(changes), 32, 60_000, warmup=30_000)


@pytest.mark.slow
def test_max_min_comes_within_2_percent_of_the_optimum(grid):
    bound, run = js.optimum(grid), js.simulate(grid, 64, 200_000, warmup=150_000)
    assert bound.gap <= 1e-4
    assert 0.98 * bound.min_rate_bps < run.min_rate_bps.mean() < 1.005 * bound.min_rate_bps
    assert js.optimum(grid.set({"backhaul.capacity_bps": 5e5})).min_rate_bps == pytest.approx(327e3 / 7.2)


@pytest.mark.parametrize("periods", [1, 25])
def test_optimum_matches_cvxpy(grid, periods):
    cp = pytest.importorskip("cvxpy")
    fade = np.random.default_rng(0).exponential(size=(periods, 6))
    channel = {"voice_path_loss_db": [], "fading": js.GainSeries(fade)}
    scenario = grid.set({"channel": channel, "backhaul.capacity_bps": 1e8})
    h = fade * 10 ** (-scenario.channel.data_path_loss_db / 10)
    snr = 16 / 15 * 10**0.9 * h / (0.35 * (10**0.9 + 10**0.4) * h + 10**-10.2)
    codes, power = (cp.Variable(snr.shape, nonneg=True) for _ in range(2))
    nats = cp.sum(-cp.rel_entr(codes, codes + cp.multiply(snr, power)), axis=0) / periods
    best = cp.Problem(cp.Maximize(cp.min(nats)), [cp.sum(codes, axis=1) <= 1, cp.sum(power, axis=1) <= 1]).solve(
        cp.CLARABEL
    )
    assert js.optimum(scenario).min_rate_bps == pytest.approx(3.6e6 * best / np.log(2), rel=2e-4)


@pytest.mark.slow
def test_alpha_fair_is_proportional_fair_when_the_backhaul_is_wide(grid):
    wide = grid.set({"backhaul.capacity_bps": 2e7})
    dual, classic = long_run(wide, scheduler=js.AlphaFair(0.01)), long_run(wide, scheduler=js.ProportionalFair())
    np.testing.assert_allclose(dual.rate_bps.mean(0), classic.rate_bps.mean(0), rtol=0.03)
    narrow = long_run(grid, scheduler=js.AlphaFair(0.01))
    assert narrow.rate_bps.mean(0).max() == pytest.approx(grid.share_bps, rel=0.005)


@pytest.mark.slow
def test_a_pooled_backhaul_limits_only_the_sum(grid):
    run = long_run(grid.set({"backhaul.capacity_bps": 1.6e6}), scheduler=js.AlphaFair(0.01, pooled=True))
    assert run.sum_rate_bps.mean() == pytest.approx(6 * run.scenario.share_bps, rel=0.005)
    assert run.backhaul_excess_bps.mean(0)[0] > 0.2 * run.scenario.share_bps


@pytest.mark.slow
def test_proportional_fair_survives_a_long_outage(paper):
    run = js.simulate(paper.set({"scheduler": js.ProportionalFair(window=2), "harvest.probability": 0.01}), 1, 20_000)
    assert run.downtime[0] > 0.9 and 0 < run.min_rate_bps[0] < np.inf


def test_nan_from_a_plug_in_is_announced(paper):
    class Broken(js.Fading):
        def step(self, fixed, state, draws):
            return jnp.log(draws.uniform(draws.users) - 0.001) ** 2, state

    with pytest.warns(RuntimeWarning, match="NaN"):
        js.simulate(paper.set({"channel.fading": Broken()}), 1, 1000)
