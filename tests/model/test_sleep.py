"""Sleep against queueing theory, and against cases that can be counted by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsched as js

IDLE_W, OTHER_W, RATE_BPS = 10.0, 1.0, 1e6


def link(sleep, traffic, period_s=1e-3, changes=None):
    """One user on the grid, who gets 1 Mbit/s for 1 W of traffic power."""
    return (
        js.Scenario()
        .set(
            {
                "period_s": period_s,
                "radio": {
                    "chip_rate_hz": RATE_BPS,
                    "spreading_factor": 1,
                    "codes": 1,
                    "orthogonality": 0,
                    "noise_w": 1,
                },
                "channel": {"data_path_loss_db": [0], "voice_path_loss_db": [], "fading": "NoFading"},
                "power": {"max_traffic_w": 1, "pilot_w": 0, "circuit_w": IDLE_W, "other_w": OTHER_W},
                "backhaul.capacity_bps": 1e12,
                "harvest": "Grid",
                "scheduler": "MaxRate",
                "traffic": traffic,
                "sleep": sleep,
            }
        )
        .set(changes or {})
    )


def arrivals(periods, **bits_at):
    bits = np.zeros((periods, 1))
    for period, amount in bits_at.items():
        bits[int(period[1:])] = amount
    return js.TrafficSeries(bits)


def theory(rate, service_s, second_moment, timer_s, wake_s, asleep_w=2.0, wake_j=0.5):
    """M/G/1 with a timer and a set-up time."""
    load, p = rate * service_s, np.exp(-rate * timer_s)
    n = 1 + p * rate * wake_s
    asleep, wake_ups = (1 - load) * p * (1 + rate * wake_s) / n, rate * (1 - load) * p / n
    waiting_s = rate * second_moment / (2 * (1 - load)) + p * (2 * wake_s + rate * wake_s**2) / (2 * n)
    drawn_w = OTHER_W + IDLE_W * (1 - asleep) + asleep_w * asleep + load + wake_j * wake_ups
    return {"file_time_s": service_s + waiting_s, "asleep": asleep, "wake_ups_per_s": wake_ups, "drawn_w": drawn_w}


@pytest.mark.parametrize(
    ("sizes", "radio"),
    [
        ("fixed", {}),
        pytest.param(
            "exponential", {"radio": js.Ofdma(25, 1, rates=js.RateTable([-50], [1 / 3.24]))}, marks=pytest.mark.slow
        ),
    ],
)
def test_an_mg1_queue_with_a_timer_and_a_set_up_time(sizes, radio):
    cell = link(js.Sleep(2, 0, 0.1505, 0.5), js.Files(2, 1e5, sizes=sizes), 2e-3, radio)
    timers_s = [0, 0.3, 0.6]
    grid = js.sweep(cell, {"sleep.after_s": timers_s}, 256, 52_000, warmup=2000)
    assert not grid.downtime.any() and grid.axes["sleep.after_s"] == timers_s
    for point, timer_s in enumerate(timers_s):
        found = {name: grid.estimate(name).mean[point].item() for name in ("file_time_s", "asleep", "wake_ups_per_s")}
        found["drawn_w"] = grid.drawn_j[point].mean() / 100
        expected = theory(2, 0.1, 0.01 * (1 if sizes == "fixed" else 2), timer_s, 0.1505)
        print(timer_s, {name: round(found[name] / expected[name] - 1, 4) for name in found})
        assert found == pytest.approx(expected, rel=0.02)


TWO_LEVELS = js.Sleep([6, 2], after_s=[2, 5], wake_s=[1, 3], wake_j=[10, 100])
SIGNALS = ["sleep_level", "waking", "rate_bps", "drawn_j", "up"]


def test_the_levels_and_their_costs_period_by_period():
    run = js.simulate(link(TWO_LEVELS, arrivals(22, t0=1e6, t4=1e6, t13=1e6, t14=1e6), 1), 1, 22, record=SIGNALS)
    levels = [0, 0, 0, 1, 1, 0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 2, 0, 0, 0, 0, 1, 1]
    np.testing.assert_array_equal(run.trace["sleep_level"][0], levels)
    assert np.flatnonzero(run.trace["waking"]).tolist() == [4, 13, 14, 15]
    assert np.flatnonzero(run.trace["rate_bps"] > 1).tolist() == [0, 5, 16, 17]
    expected_j = (
        OTHER_W + np.array([IDLE_W, 6, 2])[levels] + np.bincount([0, 5, 16, 17, 4, 13], [1, 1, 1, 1, 10, 100], 22)
    )
    np.testing.assert_allclose(run.trace["drawn_j"][0], expected_j, rtol=1e-5)
    np.testing.assert_allclose(run.asleep_by_level[0], [7 / 22, 5 / 22], rtol=1e-5)
    assert (run.wake_ups_per_s[0], run.sleep_wait_s[0, 0], run.downtime[0]) == pytest.approx((2 / 22, 6 / 4, 0))
    assert run.waking_j[0] == pytest.approx(110) and "asleep at level 2" in str(run)


def test_levels_are_not_mistaken_for_users():
    cell = link(js.Sleep(6, 2), arrivals(22, t0=1e6), 1)  # as many levels as users
    with pytest.warns(UserWarning, match="number of levels") as said:
        grid = js.sweep(cell, {"sleep": [cell.sleep, TWO_LEVELS]}, 1, 22)
    assert not any("number of users" in str(x.message) for x in said)
    assert grid.to_xarray().asleep_by_level.sel(level=2).item(1) == pytest.approx(16 / 22)
    run = js.simulate(cell, 1, 22)
    assert run.to_xarray().asleep_by_level.dims == ("seed", "level")
    for use in (
        lambda: grid.estimate("asleep_by_level", over_users=True),
        lambda: js.plots.distribution(run, metric="asleep_by_level"),
        lambda: js.tune(cell, "least_energy", {"sleep.after_s": (1, 9)}, 2, 22, constraints="asleep_by_level >= 1%"),
    ):
        with pytest.raises(ValueError, match="for each level of sleep"):
            use()


@pytest.mark.parametrize(
    ("rule", "first_sent"), [({"wake_bits": 2e6, "wake_after_s": 99}, 17), ({"wake_bits": 9e6, "wake_after_s": 4}, 15)]
)
@pytest.mark.slow
def test_it_wakes_only_once_bits_or_a_wait_have_built_up(rule, first_sent):
    cell = link(TWO_LEVELS, arrivals(22, t8=1e6, t14=1e6), 1, {"sleep": rule})
    assert np.flatnonzero(js.simulate(cell, 1, 22, record="rate_bps").trace["rate_bps"])[0] == first_sent


def test_a_timer_of_hours_runs_out_on_time():
    """Five hours are past 2**24 periods, where a float32 counter would stall. The run skips most of them."""
    start = js.simulate(link(js.Sleep([6, 2], ["5 h", 1e9], [1, 3], [10, 100]), arrivals(22)), 1, 2, record=SIGNALS)
    start.final_state["state.rest.idle"] = np.array([18_000_000 - 10], np.int32)
    assert np.flatnonzero(js.resume(start, 20).trace["sleep_level"])[0] == pytest.approx(12, abs=2)


def test_the_default_timers_are_within_twice_the_cost_of_foresight():
    rng = np.random.default_rng(0)
    for _ in range(50):
        power_w, wake_j = np.sort(rng.uniform(0, IDLE_W, 3))[::-1], np.sort(rng.uniform(0, 20, 3))
        timers_s = np.array([level.after_s for level in js.Sleep(power_w, wake_j=wake_j).levels(IDLE_W)])
        time_s = np.arange(1, 20_000) * 0.01
        level = np.max((time_s[:, None] > timers_s) * [1, 2, 3], axis=1)
        spent_j = np.cumsum(np.r_[IDLE_W, power_w][level]) * 0.01 + np.r_[0, wake_j][level]
        best_j = np.min(time_s[:, None] * np.r_[IDLE_W, power_w] + np.r_[0, wake_j], axis=1)
        assert (spent_j <= 2 * best_j + 0.1).all()
        np.testing.assert_array_equal(
            level, np.argmin(time_s[:, None] * np.r_[IDLE_W, power_w] + np.r_[0, wake_j], axis=1)
        )


@pytest.mark.parametrize(("category", "units"), [(1, (1, 25, 50, 200, 1.0, 0.09)), (2, (1, 2.1, 5, 26, 17, 1.088))])
def test_the_presets_are_those_of_tr_38864(category, units):
    deep, light, micro, full, deep_energy, light_energy = units
    power, sleep = js.Power.tr38864(category, 2 * full, max_traffic_w=10), js.Sleep.tr38864(category, 2 * full)
    for load in (0, 0.3, 1):
        assert power.drawn_w(1, 10 * load) == pytest.approx(2 * (micro + (full - micro) * (0.4 + 0.6 * load)))
    np.testing.assert_allclose(
        [sleep.power_w, sleep.wake_j], 2 * np.array([[micro, light, deep], [0, light_energy, deep_energy]])
    )
    assert sleep.wake_s.tolist() == {1: [0, 0.006, 0.05], 2: [0, 0.64, 10]}[category]


@pytest.mark.slow
def test_beacons_cost_energy_and_rule_out_the_deep_level():
    cell = link(TWO_LEVELS, arrivals(22), 1, {"sleep": {"beacon_every_s": 3, "beacon_s": 0.5}})
    run = js.simulate(cell, 1, 22, warmup=10)
    assert run.asleep_by_level[0].tolist() == [1, 0]
    assert run.drawn_j[0] / 12 == pytest.approx(OTHER_W + (6 * 2.5 + IDLE_W * 0.5 + 10) / 3)
    assert (
        js.Sleep(6, wake_j=20, beacon_every_s=3).levels(IDLE_W)[0].after_s == np.inf
    )  # it would cost more than idling


@pytest.mark.slow
def test_calls_wake_the_cell_and_wait_for_it():
    voice = {"channel.voice_path_loss_db": [0] * 4, "voice": {"load_erlangs": 0.05, "call_s": 2}}
    run = js.simulate(link(js.Sleep(2, 10, 0.05), js.SteadyRate(0), 0.01, voice), 256, 100_000, warmup=10_000)
    found_asleep = np.exp(-0.05) * np.exp(-10 * 0.05 / 2)  # Poisson arrivals see the time average
    assert run.asleep.mean() == pytest.approx(found_asleep, rel=0.01)
    assert run.estimate("call_wait_s").mean == pytest.approx(0.05 * found_asleep, rel=0.03)
    assert run.estimate("voice_outage").mean == pytest.approx(0.05 * found_asleep / 2, rel=0.05)


@pytest.mark.slow
def test_a_cell_that_cannot_pay_for_waking_is_down_until_it_can():
    supply = {"harvest": js.Bernoulli(1, 20), "battery": {"capacity_j": 1000, "initial": 0.02, "alpha": 1}}
    cell = link(js.Sleep(2, 0, 0, wake_j=100), arrivals(22, t2=1e6), 1, supply)
    run = js.simulate(cell, 1, 22, record=SIGNALS)
    assert np.flatnonzero(run.trace["up"][0] == 0).tolist() == [2, 3, 4, 5]  # it has 46 J, gains 19 a period, needs 111
    assert run.trace["drawn_j"][0, 6] == pytest.approx(100 + IDLE_W + OTHER_W + 1)


class AtNight(js.Sleep):
    def step(self, state, cell):
        return jnp.where(cell.time_of_day_s < 4, 2, super().step(state, cell)[0]), state


@pytest.mark.slow
def test_a_rule_of_the_users_own_and_env_take_the_same_action():
    cell = link(AtNight([6, 2], [2, 5], [1, 3], [10, 100]), js.SteadyRate(1e5), 1, {"power.day_s": 10})
    run = js.simulate(cell, 1, 22, record=SIGNALS)
    np.testing.assert_array_equal(run.trace["sleep_level"][0], 2 * (np.arange(22) % 10 < 7))
    env, key = js.Env(cell.set({"sleep": TWO_LEVELS}), "sleep"), jax.random.key(0)

    def step(state, period):
        observation, state, *_, info = env.step(key, state, 1.0 * (period % 10 < 4))
        return state, (info["drawn_j"], observation[-5])

    drawn_j, depth = jax.lax.scan(step, env.reset(key)[1], jnp.arange(22))[1]
    np.testing.assert_allclose(drawn_j, run.trace["drawn_j"][0], rtol=1e-5)
    np.testing.assert_array_equal(depth, np.arange(22) % 10 < 6)


@pytest.mark.slow
def test_a_timers_slope_is_right_or_announced():
    cell = link(js.Sleep(2, 0.3, 0.1505, 0.5), js.Files(2, 1e5), 0.01)

    def drawn_w(timer_s, gradient="differences"):
        return js.simulate(cell.set({"sleep.after_s": timer_s}), 128, 40_000, gradient=gradient).drawn_j.mean() / 400

    for timer_s in (0.3, 0.02, 0.0):  # the second is two periods
        above, below = (theory(2, 0.1, 0.01, timer_s + x, 0.1505)["drawn_w"] for x in (1e-4, -1e-4))
        assert jax.grad(drawn_w)(timer_s) == pytest.approx((above - below) / 2e-4, rel=0.1)
    with pytest.warns(js.GradientWarning, match="sleep.after_s is 0"):
        assert jax.grad(drawn_w)(100.0) == 0
    with pytest.warns(js.GradientWarning, match="sleep.after_s is 0"):
        assert jax.jit(jax.grad(drawn_w))(100.0) == 0
        jax.effects_barrier()
    with pytest.raises(ValueError, match="sleep .*gradient='differences'"):
        jax.grad(drawn_w)(0.3, "autodiff")


@pytest.mark.slow
def test_tune_finds_the_shortest_timer_that_keeps_a_percentile():
    cell = link(js.Sleep(2, wake_s=1, wake_j=0.5), js.Files(1, 1e5), 0.01)
    with pytest.warns(UserWarning, match="differences"):
        tuning = js.tune(
            cell, "least_energy", {"sleep.after_s": (0.05, 8)}, 64, 40_000, constraints="delay_p95_s <= 0.8"
        )
    timers_s = np.geomspace(1, 5, 30)
    grid = js.sweep(cell, {"sleep.after_s": timers_s}, 64, 40_000, warmup=20_000)
    best_j = grid.drawn_j.mean(1)[grid.estimate("delay_p95_s").mean[:, 0] <= 0.8].min()
    assert tuning.feasible and tuning.after.drawn_j.mean() == pytest.approx(best_j, rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["EnergyPrice", "ConstantPower", "Lyapunov"])
def test_policies_live_on_less_than_the_idle_draw(policy):
    supply = {"harvest": js.Bernoulli(1, 0.06), "battery": {"capacity_j": 200, "initial": 0.5}, "policy": policy}
    run = js.simulate(link(js.Sleep(2, 0.05, 0.1, 0.5), js.Files(1, 1e5), 0.01, supply), 16, 60_000, warmup=20_000)
    expected = theory(1, 0.1, 0.01, 0.05, 0.1)
    assert run.downtime.max() == 0 and run.drawn_j.mean() / 400 == pytest.approx(expected["drawn_w"], rel=0.03)
    assert run.estimate("file_time_s").mean == pytest.approx(expected["file_time_s"], rel=0.05)


@pytest.mark.slow
def test_the_bound_sleeps_where_no_call_waits():
    cell = link(js.Sleep(2, wake_j=1), js.FullBuffer(), 1, {"harvest": js.Bernoulli(1, 6)})
    awake = (6 - OTHER_W - 2) / (IDLE_W + 1 - 2)
    assert js.optimum(cell, 2, 64).min_rate_bps == pytest.approx(awake * RATE_BPS, rel=2e-3)
    with pytest.warns(UserWarning, match="bound is 0"):
        assert js.optimum(cell.set({"channel.voice_path_loss_db": [0]}), 2, 64).min_rate_bps == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sleep.beacon_every_s": 4}, "level 2 of sleep draws 27"),
        ({"harvest": "Bernoulli", "battery.capacity_j": 50}, "wake_j = 100"),
        ({"sleep.wake_bits": 3e6, "traffic.limit_bits": 2e6}, "never wakes"),
    ],
)
def test_sleep_that_cannot_work_warns(changes, message):
    with pytest.warns(UserWarning, match=message):
        js.Env(link(TWO_LEVELS, js.Files(), changes=changes))


def test_a_rule_that_answers_in_the_wrong_form_is_named():
    class Forgetful(js.Sleep):
        def step(self, state, cell):
            return cell.level

    with pytest.raises(ValueError, match="Forgetful did not return a pair"):
        js.simulate(link(Forgetful(2), js.Files()), 2, 2)


def test_a_cell_that_is_never_idle_says_so():
    with pytest.warns(UserWarning, match="full buffers"):
        js.Env(link(TWO_LEVELS, js.FullBuffer()))
    with pytest.warns(UserWarning, match="always talk"):
        assert not js.simulate(link(TWO_LEVELS, arrivals(22), 1, {"channel.voice_path_loss_db": [0]}), 1, 22).asleep


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"after_s": [1]}, "after_s has 1 entries"),
        ({"after_s": [5, 1]}, "falls"),
        ({"power_w": [1, 2]}, "light to deep"),
        ({"power_w": [11, 2]}, "power_w = 11 is more than the 10 W"),
        ({"wake_j": [1, -1]}, r"wake_j\[1\] = -1"),
    ],
)
def test_bad_levels_name_their_mend(changes, message):
    with pytest.raises(ValueError, match=message):
        link(TWO_LEVELS, js.Files(), changes={"sleep": changes})
