"""A run that sees only part of its scenario says so. Each warning comes once, names its point, and gives new advice."""

import re
import warnings

import numpy as np
import pytest
from conftest import small

import jaxsched as js
from jaxsched.results.cautions import warn_before
from jaxsched.results.notices import Points

STILL = {"channel.fading": "NoFading", "harvest": "Grid", "radio.subbands": 1}
WALK = js.scenarios.rural_macro().set(STILL | {"channel.data_users": 1, "scheduler": "MaxRate"})


def messages(work):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        work()
    return [str(warning.message) for warning in seen]


def before(cell, periods, warmup=0, seeds=16):
    return messages(lambda: warn_before(Points([cell]), seeds=seeds, periods=periods, warmup=warmup))


def rate_bps(sinr_db):
    return 50 * 144e3 * 0.9 * np.minimum(0.9 * np.log2(1 + 10 ** ((sinr_db - 1) / 10)), 5.5547)


def drive(rows=2576):
    """Away from the mast, with shadows."""
    return (np.linspace(22, -6, rows) + np.random.default_rng(0).normal(0, 4, rows))[:, None]


def test_seeds_that_leave_out_rows_or_favour_some_say_so():
    cell = WALK.set({"channel.placement": js.Measured(sinr_db=drive(40))})
    assert "leave out the other 24" in before(cell, 10)[0]
    assert "first 24 rows 2 times each" in before(cell, 10, seeds=64)[0]
    assert before(cell, 10, seeds=80) == before(cell.set({"channel.placement.order": "spread"}), 10) == []


@pytest.mark.slow
def test_the_spread_order_and_a_precision_answer_for_the_whole_table():
    sinr_db = drive()
    cell = WALK.set({"channel.placement": js.Measured(sinr_db=sinr_db)})
    with pytest.warns(UserWarning, match="leave out the other 2,512"):
        listed = js.simulate(cell, 64, 4)
    np.testing.assert_allclose(listed.sum_rate_bps, rate_bps(sinr_db[:64, 0]), rtol=1e-3)
    sharp = js.simulate(cell, 64, 4, precision={"sum_rate_bps": "20% of mean"})
    mean, ci95 = sharp.estimate("sum_rate_bps")
    assert abs(mean - rate_bps(sinr_db).mean()) < ci95 < 0.2 * mean
    whole = js.simulate(sharp.scenario, len(sinr_db), 4)
    np.testing.assert_allclose(np.sort(whole.geometry_db[:, 0]), np.sort(sinr_db[:, 0]), atol=1e-3)


@pytest.mark.parametrize(("count", "rel"), [(8, 0.04), (32, 0.01)])
def test_a_small_sample_for_sizing_has_the_tables_mean_rate(count, rel):
    sample = js.Measured(sinr_db=drive()).sample(count)
    assert rate_bps(sample.sinr_db).mean() == pytest.approx(rate_bps(drive()).mean(), rel=rel)


@pytest.mark.slow
def test_sizing_answers_for_the_whole_table():
    cell = WALK.set({"channel.placement": js.Measured(sinr_db=drive())})
    sizing = js.size(cell, panel_w=50_000, battery_wh=100_000, periods=64)
    assert sizing.min_rate_bps == pytest.approx(rate_bps(drive()).mean(), rel=0.015)


@pytest.mark.slow
def test_an_rsrp_is_the_power_of_one_subcarrier():
    rsrp_dbm = np.array([[-118.0], [-110.0]])
    cell = WALK.set({"channel.placement": js.Measured(rsrp_dbm=rsrp_dbm, power_w="46 dBm")})
    grid = js.sweep(cell, {"power.max_traffic_w": ["46 dBm", "43 dBm"]}, 2, 4)
    snr_db = rsrp_dbm[:, 0] - (-174 + 10 * np.log10(15e3) + 7)
    np.testing.assert_allclose(grid.sum_rate_bps, [rate_bps(snr_db), rate_bps(snr_db - 3)], rtol=1e-3)


DAY = [0.1, 0.3, 1.0, 1.1, 1.1, 1.4, 2.0, 1.0]
PERIODS_A_DAY = 43_200_000


@pytest.mark.parametrize(
    "changes",
    [
        {"traffic": js.SteadyRate(profile=DAY)},
        {"voice": {"load_erlangs": 1, "profile": DAY}, "channel.voice_path_loss_db": [90]},
        {"harvest.probability": np.array(DAY) / 2},
        {"battery.alpha": np.array(DAY) / 2},
        {"power": {"off_from_s": "01:00", "off_until_s": "05:00"}},
    ],
)
def test_a_short_run_of_a_daily_pattern_says_which_hours_it_saw(changes):
    (message,) = before(small(changes), 400_000, 200_000)
    assert re.search("only 00:06 to 00:13, as it starts at midnight.*43_200_000 periods", message)
    assert before(small(changes), PERIODS_A_DAY + 1000, 1000) == []


def test_so_does_one_that_sees_part_of_a_trace_or_skips_its_rows():
    cell = small({"backhaul": {"capacity_bps": [1e6, 0, 0, 3e6], "step_s": 1}})
    assert "25 % of the 4 s that backhaul.capacity_bps covers" in before(cell, 500)[0]
    assert "1.5 times the 4 s" in before(cell, 3000)[0]
    assert before(cell, 4000) == before(cell, 61_000) == []
    assert "some rows are skipped" in before(cell.set({"backhaul.step_s": 1e-3}), 4000)[0]
    log = small({"channel.fading": js.GainSeries([[1, 1], [2, 2]], step_s=10)})
    assert "periods=10_000 to run all of it" in before(log, 1000)[0]
    assert before(log, 10_000, 5000) == []


def test_the_bits_of_a_whole_row_are_noticed():
    (message,) = before(small({"traffic": js.TrafficSeries([[3e5, 3e5]], step_s=1)}), 500)
    assert "give traffic.rate_bps" in message


def test_a_run_that_is_short_against_a_timer_says_how_long_to_run():
    calls = {"channel.voice_path_loss_db": [90], "voice.load_erlangs": 0.1}
    cell = small(calls | {"period_s": 0.01, "harvest": "Grid", "traffic": js.SteadyRate(0)})
    cell = cell.set({"sleep": js.Sleep(1e-3, after_s=70)})
    (message,) = before(cell, 10_000, 1000)
    advice = {name: int(number) for name, number in re.findall(r"(periods|warmup)=([\d_]+)", message)}
    assert advice["warmup"] > 7000
    assert before(cell, **advice) == []
    assert before(cell.set({"traffic": js.Files(1)}), 10_000, 1000) == [], "so busy a cell never reaches that timer"


@pytest.mark.slow
@pytest.mark.parametrize("traffic", [js.FullBuffer(), js.SteadyRate(8e6)])
def test_a_user_out_of_coverage_is_named_and_leaves_the_others_equal(traffic):
    sinr_db = np.array([-15, 0, 10, 20])
    cell = js.scenarios.rural_macro().set(STILL | {"traffic": traffic, "radio.rates": "64QAM"})
    cell = cell.set({"channel.data_users": 4, "channel.placement": js.Measured(sinr_db=[sinr_db])})
    runs = []
    said = messages(lambda: runs.append(js.simulate(cell, 1, 400_000, warmup=300_000)))
    alone_bps = 50 * 144e3 * 0.9 * np.asarray(cell.radio.rates.bits(10 ** (sinr_db[1:] / 10)))
    np.testing.assert_allclose(runs[0].rate_bps[0], [0, *[1 / (1 / alone_bps).sum()] * 3], rtol=0.01)
    assert said[0].startswith("Data user 0 is out of coverage")
    assert not [text for text in said[1:] if "user 0" in text or "multipliers" in text]


@pytest.mark.slow
def test_a_sweep_gives_each_warning_once_with_its_points_and_no_advice_that_is_already_taken():
    cell = small({"traffic": js.SteadyRate(profile=DAY, limit_bits=1e12), "scheduler.adaptive": True})
    axes = {"traffic.rate_bps": [1e3, 1e7], "battery.alpha": [0.2, 0.3]}
    said = messages(lambda: js.sweep(cell, axes, 4, 2000))
    (midnight,) = [text for text in said if "midnight" in text]
    (growth,) = [text for text in said if "grows" in text]
    assert "and at 1 more of the 4 points" in midnight
    assert "This is at traffic.rate_bps = 1e+07 and battery.alpha = 0.2; at" in growth
    assert "rate_bps = 1000" not in growth
    assert not re.search("set traffic.limit_bits|scheduler.adaptive|step_size", " ".join(said))


@pytest.mark.slow
def test_a_trace_that_ends_dark_is_no_overload_and_the_advice_counts_whole_rounds():
    link = {"capacity_bps": [8e6, 8e6, 8e6, 0], "step_s": 5, "voice_bps": 0, "overhead": 1}
    cell = WALK.set({"period_s": 0.01, "backhaul": link, "traffic": js.SteadyRate(2e6)})
    cell = cell.set({"channel.placement": js.Measured(sinr_db=[[30]])})
    (message,) = messages(lambda: js.simulate(cell, 4, 2000))
    advice = {name: int(number) for name, number in re.findall(r"(periods|warmup)=([\d_]+)", message)}
    assert messages(lambda: js.simulate(cell, 4, **advice)) == []
    assert js.simulate(cell, 4, **advice).delay_s.mean() == pytest.approx(5**2 / (2 * 20 * (1 - 2 / 8)), rel=0.01)
    overloaded = cell.set({"traffic.rate_bps": 7e6})
    assert "grows without end" in messages(lambda: js.simulate(overloaded, 4, **advice))[0]
