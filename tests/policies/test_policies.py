"""Energy policies: the limits that hold for all, what the built-in ones reach, and what plug-ins can do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import one_link, small

import jaxsched as js
from jaxsched.radio.wcdma.links import Links

SIGNALS = ["battery_j", "drawn_j", "up", "power_w", "voice_power_w", "voice_served", "gain", "rate_bps", "codes"]


class Greedy(js.Policy):
    watts: float = js.number(1e9)

    def step(self, state, supply):
        return self.watts, state


@pytest.mark.parametrize("policy", [Greedy(), js.EnergyPrice()], ids=type)
@pytest.mark.slow
def test_any_policy_keeps_to_the_battery_and_only_radiated_power_interferes(rayleigh, policy):
    cell = rayleigh.set({"policy": policy, "harvest.probability": 0.45, "battery.capacity_j": 1e-4})
    run = js.simulate(cell, 1, 2000, record=SIGNALS)
    battery, drawn, up, power, voice, served, gain, rate, codes = (np.asarray(run.trace[x][0], float) for x in SIGNALS)
    radiated = power.sum(1) + voice + cell.power.pilot_w
    assert (drawn <= battery * (1 + 1e-5)).all() and radiated.max() <= 1.0001 * (10**-2.1 + 10**-2.6)
    assert 0 < run.downtime[0] < 0.5 and not drawn[up == 0].any()
    np.testing.assert_allclose(drawn, 2e-3 * up * (radiated + cell.power.circuit_w), rtol=1e-4)
    needs = cell.voice.sinr_target * (0.35 * radiated[:, None] + cell.radio.noise_w / np.sort(gain[:, 6:])[:, ::-1])
    np.testing.assert_allclose(voice, np.where(np.arange(3) < served[:, None], needs, 0).sum(1), rtol=1e-3, atol=1e-8)
    sinr = (
        16
        * power
        * gain[:, :6]
        / np.maximum(codes, 1e-30)
        / (0.35 * radiated[:, None] * gain[:, :6] + cell.radio.noise_w)
    )
    np.testing.assert_allclose(rate, codes * 240e3 * np.log2(1 + sinr), rtol=1e-3, atol=1)


def test_the_best_power_is_that_of_a_fine_search():
    rng = np.random.default_rng(0)
    gain, weights, price = (
        10 ** rng.uniform(-1, 3, (4, 200)),
        rng.uniform(-0.2, 1, (4, 200)),
        10 ** rng.uniform(-2, 1, 200),
    )
    links = Links(gain, 0.4 * gain * rng.integers(0, 2, 200), np.ones(200), np.zeros(200), np.full(200, 1.1))

    def profit(data_w):
        return (weights * np.log1p(links.snr(data_w))).max(-2).clip(0) - price * 1.1 * np.squeeze(data_w)

    searched = np.max([profit(x) for x in np.r_[0, np.geomspace(1e-4, 1, 2000)]], axis=0)
    np.testing.assert_allclose(profit(np.asarray(links.best_data_w(weights, price))), searched, rtol=1e-3, atol=1e-5)


CELLS = {
    "dim": {"harvest.probability": 0.42, "battery.capacity_j": 3e-4},
    "bright": {"harvest.probability": 0.85},
    "large packets": {"harvest": js.Bernoulli(0.2, 8e-5), "battery.capacity_j": 8e-4},
    "near users": {
        "channel.data_path_loss_db": range(98, 110, 2),
        "backhaul.capacity_bps": 1e8,
        "harvest.probability": 0.5,
    },
    "watts": {
        "power": js.Power.earth("pico"),
        "harvest.packet_j": 0.0365,
        "battery.capacity_j": 30,
        "battery.initial": 0.5,
    },
}


@pytest.mark.parametrize("changes", CELLS.values(), ids=CELLS)
@pytest.mark.slow
def test_energy_price_reaches_90_percent_of_the_bound(rayleigh, changes):
    cell = rayleigh.set({"policy": js.EnergyPrice(), "scheduler.adaptive": True}).set(changes)
    run, bound = js.simulate(cell, 16, 40_000, warmup=20_000), js.optimum(cell, 128, 256).min_rate_bps
    assert 0.9 * bound < run.min_rate_bps.mean() < 1.02 * bound
    assert run.downtime.mean() <= 0.01 and run.voice_outage.mean() <= 0.02


class OwnShares(js.Scheduler):
    def step(self, state, cell):
        shares = jnp.where(jnp.arange(2)[:, None] == cell.snr.argmax(0), 1.0, 0.0) * (cell.snr > 0)
        return js.Allocation(shares, shares, shares * jnp.log2(1 + cell.snr), jnp.ones(shares.shape[1], bool)), state


@pytest.mark.parametrize(
    "scheduler", [js.MaxMin(0.03), js.ProportionalFair(), js.RoundRobin(), js.MaxRate("sum"), OwnShares()], ids=type
)
@pytest.mark.slow
def test_energy_price_works_with_every_scheduler(scheduler):
    cell = small({"scheduler": scheduler, "backhaul.capacity_bps": 3e6})
    fixed, priced = (
        js.simulate(cell.set(x), 8, 6000, warmup=2000) for x in ({"battery.alpha": 0.05}, {"policy": "EnergyPrice"})
    )
    assert priced.sum_rate_bps.mean() > 1.1 * fixed.sum_rate_bps.mean() and priced.downtime.mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["EnergyPrice", "Lyapunov", "ConstantPower"])
def test_on_the_grid_every_policy_comes_to_full_power(policy):
    grid = small({"harvest": js.Grid(), "scheduler": js.MaxRate()})
    full, run = (js.simulate(cell, 8, 3000, warmup=2000) for cell in (grid, grid.set({"policy": policy})))
    np.testing.assert_allclose(run.sum_rate_bps, full.sum_rate_bps, rtol=2e-3)


def test_constant_power_spends_the_mean_harvest():
    cell = one_link(0.3).set({"policy": js.ConstantPower(), "battery.capacity_j": 1e5, "battery.initial": 0.5})
    assert js.simulate(cell, 32, 20_000, warmup=5000).min_rate_bps.mean() == pytest.approx(2e6, rel=3e-3)


def test_constant_power_spends_the_harvest_of_the_off_hours_too():
    nights = {"power.day_s": 400, "power.off_from_s": 0, "power.off_until_s": 100, "power.other_w": 1}
    cell = one_link(0.3).set({"policy": js.ConstantPower(), "battery.capacity_j": 1e5, "battery.initial": 0.5} | nights)
    run = js.simulate(cell, 32, 20_000, warmup=4000)  # 3 W over three quarters of the day leave 3 W to radiate
    assert run.min_rate_bps.mean() == pytest.approx(0.75 * 2e6, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("hours", [2, 5, 12])
def test_energy_price_reaches_90_percent_of_the_bound_with_off_hours(rayleigh, hours):
    day = {"power.day_s": 24, "power.off_from_s": 0, "power.off_until_s": hours}  # an hour lasts a second
    battery = {"battery.capacity_j": 0.01 * max(hours, 5), "battery.initial": 0.5, "harvest.probability": 0.5}
    cell = rayleigh.set({"policy": js.EnergyPrice(), "scheduler.adaptive": True} | day | battery)
    run, bound = js.simulate(cell, 16, 72_000, warmup=36_000), js.optimum(cell, 128, 256).min_rate_bps
    assert 0.9 * bound < run.min_rate_bps.mean() < 1.02 * bound and run.downtime.mean() < 0.01


def test_a_cell_that_went_down_waits_for_its_reconnect_level():
    steady = {"harvest": js.Bernoulli(1, 1), "power.circuit_w": 2, "battery.reconnect": 0.8, "policy": Greedy(3)}
    run = js.simulate(one_link().set(steady), 1, 40, record=["up", "battery_j"])
    up, charge = run.trace["up"][0], run.trace["battery_j"][0]
    assert charge[1:][np.diff(up) > 0].tolist() == [8] * 3 and charge[1:][np.diff(up) < 0].max() < 2


def test_a_list_of_alphas_follows_the_day():
    cell = one_link(1.0).set({"battery.alpha": [0.1, 0.3, 0.7], "battery.day_s": 6})
    np.testing.assert_allclose(
        js.simulate(cell, 1, 40, record="drawn_j").trace["drawn_j"][0], np.resize([1, 1, 3, 3, 7, 7], 40), rtol=1e-6
    )
    grid = js.sweep(cell, {"battery.alpha": [[x, x, 0.7] for x in (0.1, 0.3, 0.5, 0.7)]}, 16, 36)
    np.testing.assert_allclose(grid.drawn_j[:, 0], [108, 156, 204, 252], rtol=1e-6)


class Coin(js.Policy):
    def init(self, users, seeds):
        return jnp.zeros(seeds)

    def step(self, state, supply):
        heads = supply.uniform()
        return jnp.where(heads < 0.25, supply.full_w, 0), heads

    def averages(self, state):
        return {"coin": state}


class Lottery(js.Scheduler):
    def init(self, users, seeds):
        return jnp.zeros((users, seeds)), jnp.zeros(seeds)

    def step(self, state, cell):
        tickets = cell.uniform(len(cell.snr))
        return cell.allocate(tickets), (tickets, cell.up)

    def averages(self, state):
        return {"ticket": state[0], "saw_up": state[1]}


@pytest.mark.slow
def test_plug_ins_draw_numbers_and_declare_metrics(tmp_path, monkeypatch):
    cell = small({"policy": Coin(), "scheduler": Lottery(), "harvest": js.Grid()})
    monkeypatch.setattr("jaxsched.runner.chunks.capacity", lambda *_: 16)
    run, other = (js.simulate(cell, 48, 2000, seed=seed, record=["coin", "ticket"]) for seed in (0, 1))
    assert len(np.unique(np.r_[run.trace["coin"][:, 1:4], other.trace["coin"][:, 1:4]])) == 2 * 48 * 3
    assert abs(np.corrcoef(run.trace["coin"].ravel(), run.trace["ticket"][..., 0].ravel())[0, 1]) < 0.02
    assert abs(run.estimate("coin").mean - 0.5) < 2 * run.estimate("coin").ci95 < 0.01 and run.ticket.shape == (48, 2)
    np.testing.assert_allclose(run.saw_up, 1 - run.downtime, atol=1e-6)
    assert run.saw_up.mean() == pytest.approx(0.25, abs=0.01) and "saw_up" in str(run)
    js.simulate(cell, 48, 700).save(tmp_path / "part.npz")
    np.testing.assert_array_equal(js.resume(js.load(tmp_path / "part.npz"), 1300).coin, run.coin)
    with pytest.warns(UserWarning, match="Only some points have coin"):
        grid = js.sweep(cell, {"policy": [js.FixedFraction(), Coin()]}, 48, 2000, out=tmp_path / "grid")
    np.testing.assert_array_equal(js.load(tmp_path / "grid").coin, [np.full(48, np.nan), run.coin])
    assert grid.to_pandas().columns[-2:].tolist() == ["ticket_0", "ticket_1"]


@pytest.mark.slow
def test_a_policy_that_asks_for_nan_is_named():
    class Broken(js.Policy):
        def step(self, state, supply):
            return supply.harvested_j / supply.time_s, state

    with pytest.warns(RuntimeWarning, match="policy = Broken asked for a power that is NaN"):
        js.simulate(small({"policy": Broken()}), 3, 50)


class Layer(NamedTuple):
    w: object
    b: object


class Tree(js.Policy):
    differentiable = True
    weights: dict

    def step(self, state, supply):
        (layer,) = self.weights["layers"]
        return supply.available_w * jax.nn.sigmoid(layer.w.sum() * supply.fill + layer.b[0]), state


@pytest.mark.slow
def test_a_tree_of_parameters_is_saved_without_pickles_and_learnt(tmp_path):
    cell = one_link(0.3).set({"policy": Tree({"layers": [Layer(np.zeros((1, 2, 3)), np.array([-2.0]))]})})
    tuning = js.tune(cell, "min_rate", ["policy.weights"], 16, 1000, 60)
    before, after = (js.simulate(x, 16, 50_000).min_rate_bps.mean() / 2e6 for x in (cell, tuning.scenario))
    assert before < 0.6 and after > 0.99 * 0.722005  # the best fixed fraction
    tuning.after.save(tmp_path / "run.npz")
    js.save_scenario(tuning.scenario, tmp_path / "cell.toml")
    for policy in (js.load(tmp_path / "run.npz").scenario.policy, js.load_scenario(tmp_path / "cell.toml").policy):
        np.testing.assert_array_equal(policy.weights["layers"][0].w, tuning.scenario.policy.weights["layers"][0].w)
    with pytest.raises(ValueError, match=r"policy.weights\['a'\]\[1\] = nan"):
        cell.set({"policy.weights": {"a": np.array([1, np.nan])}})


@pytest.mark.parametrize("remedy", ["drop", "lower_sinr"])
def test_a_policy_that_asks_for_no_data_power_leaves_none_by_rounding(rayleigh, remedy):
    class CallsOnly(js.Policy):
        def step(self, state, supply):
            return supply.after_calls(0 * supply.fill), state

    cell = rayleigh.set({"policy": CallsOnly(), "scheduler": "RoundRobin", "voice.remedy": remedy})
    assert not js.simulate(cell, 16, 300).rate_bps.any()
