import json
import warnings

import numpy as np
import pytest

import jaxsched as js
from jaxsched.site.calendar import Calendar
from jaxsched.site.curve import measure_curve
from jaxsched.site.step import System
from jaxsched.site.year import make_site, score

pytestmark = pytest.mark.filterwarnings("ignore:The weather")
QUICK = {"periods": 6000}


@pytest.fixture(scope="module")
def january():
    return js.Weather(js.read_weather().ghi_w_m2[: 24 * 20], 3600)


@pytest.mark.parametrize(
    ("changes", "goal"),
    [
        ({}, {"max_downtime": 0.02}),
        pytest.param({}, {"max_downtime": 0, "battery_price": 0.1}, marks=pytest.mark.slow),
        pytest.param({}, {"max_downtime": 0.3, "min_rate_bps": 225e3}, marks=pytest.mark.slow),
        pytest.param({"battery.reconnect": 0.5}, {"max_downtime": 0.03}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_sizing_meets_its_targets_as_cheaply_as_a_grid(january, changes, goal):
    cell, calendar = js.scenarios.village().set(changes), Calendar.of(january)
    found = js.size(cell, january, **goal, **QUICK)
    assert found.downtime <= goal["max_downtime"] and found.min_rate_bps >= goal.get("min_rate_bps", 0)
    assert found.year.charge[-1] == pytest.approx(found.year.charge[0], abs=1e-4)
    grid = System(
        *(x.ravel() for x in np.meshgrid(np.geomspace(80, 900, 90), np.geomspace(150, 3000, 90), [0.5, 2, 8]))
    )
    sun = calendar.resample(january.panel_yield(), 3600)[:, None]
    scores = score(make_site(cell, measure_curve(cell, **QUICK), calendar, sun), grid)
    good = (scores.downtime <= goal["max_downtime"]) & (scores.min_rate_bps >= goal.get("min_rate_bps", 0))
    cost = grid.panel_w + goal.get("battery_price", 0.4) * grid.battery_wh
    assert found.cost == pytest.approx(cost[good].min(), rel=0.02)


@pytest.mark.slow
def test_no_fixed_tilt_beats_the_chosen_one():
    year = js.read_weather()
    winter = js.Weather(year.ghi_w_m2[:480], 3600, year.times[:480], year.utc_offset_s, year.latitude, year.longitude)
    best, *fixed = (js.size(weather=winter, tilt_deg=tilt, **QUICK) for tilt in ("best", 10, 35, 85))
    assert best.cost < min(x.cost for x in fixed) and 10 < best.tilt_deg < 85
    np.testing.assert_allclose(best.scenario.harvest.power_w, best.panel_w * winter.panel_yield(best.tilt_deg))


@pytest.mark.slow
def test_off_hours_keep_the_sites_own_clock(january):
    """The weather is in UTC, and begins at 03:00 there. The site is five hours west."""
    times = np.datetime64("2021-01-01T03:00") + np.arange(480) * np.timedelta64(1, "h")
    utc = js.Weather(np.roll(january.ghi_w_m2, 2), 3600, times, utc_offset_s=0, latitude=36, longitude=-80)
    cell = js.scenarios.village().set({"power.off_from_s": "23:00", "power.off_until_s": "04:00"})
    found = js.size(cell, utc, max_downtime=0, **QUICK)
    assert np.flatnonzero(found.year.rate_bps[:96:4, 0] == 0).tolist() == [1, 2, 3, 4, 5] and "UTC-5" in str(found)
    assert found.downtime == 0 and found.mean_load_w == pytest.approx(14.2 * 19 / 24, rel=0.02)
    np.testing.assert_array_equal(found.scenario.harvest.power_w > 0, january.ghi_w_m2 > 0)
    moved = js.size(cell, utc, max_downtime=0, utc_offset_s="-4 h", **QUICK)
    assert np.flatnonzero(moved.year.rate_bps[:96:4, 0] == 0).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_the_worst_year_is_reported_and_can_be_the_target():
    ghi = js.read_weather().ghi_w_m2
    times = np.datetime64("2021-01-01T00:00") + np.arange(3 * 8760) * np.timedelta64(1, "h")
    years = js.Weather(np.r_[ghi, 0.6 * ghi, ghi], 3600, times)
    mean, each = (js.size(weather=years, every_year=every, **QUICK) for every in (False, True))
    assert list(mean.downtime_by_year) == ["2021", "2022", "2023"] and mean.worst_year == each.worst_year == "2022"
    assert mean.downtime <= 0.01 < 0.02 < mean.downtime_by_year["2022"]
    assert 0.0098 < each.downtime_by_year["2022"] <= 0.01 and each.cost > 1.05 * mean.cost
    days = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    assert np.average(list(mean.downtime_by_month.values()), weights=days) == pytest.approx(mean.downtime)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sleep": js.Sleep(1), "traffic": "Files", "policy": "ConstantPower"}, {}, "with sleep"),
        ({"policy": "EnergyPrice"}, {}, "use FixedFraction"),
        ({"traffic": js.TrafficSeries(np.ones((4, 6)))}, {}, "no daily profile"),
        ({"traffic": js.SteadyRate(5e4)}, {"min_rate_bps": 6e4}, "asks for only 50 kbit/s"),
        ({}, {"tilt_deg": "best"}, "give latitude and longitude"),
        ({}, {"tilt_deg": "steep"}, "or 'best'"),
        ({}, {"lifetime": 25}, "Lifetime\\(years=20\\)"),
        ({}, {"utc_offset_s": -4}, "write '-4 h'"),
        ({}, {"utc_offset_s": "-4 h"}, "read it with a timezone"),
    ],
)
def test_what_cannot_be_sized_is_refused_before_any_work(january, changes, options, message):
    with pytest.raises(ValueError, match=message):
        js.size(js.scenarios.village().set(changes), january, periods=2**35, **options)


@pytest.mark.slow
def test_impossible_targets_say_why(january):
    far = js.scenarios.village().set({"channel.data_path_loss_db": [160] * 6})
    for scenario, weather, rate, cause in [
        (None, january, "1 Mbps", "backhaul"),
        (far, january, "100 kbps", "coverage"),
        (None, js.Weather(0 * january.ghi_w_m2, 3600), 0, "too little sun"),
    ]:
        with pytest.raises(ValueError, match=cause):
            js.size(scenario, weather, min_rate_bps=rate, **QUICK)


@pytest.mark.slow
def test_a_rate_that_the_queues_drop_is_not_blamed_on_the_sun(january):
    nights = {"power.off_from_s": "22:00", "power.off_until_s": "04:00"}
    cell = js.scenarios.village().set({"traffic": js.SteadyRate(8e4, limit_bits=1e5), **nights})
    with pytest.raises(ValueError, match=r"even with ample sun, the weakest user gets (59\.9|60)"):
        js.size(cell, january, min_rate_bps=7e4, **QUICK)


@pytest.mark.core
@pytest.mark.slow
def test_the_command_sizes_from_a_file(cli, january, tmp_path):
    warnings.simplefilter("always", UserWarning)
    rows = (f"{np.datetime64('2021-01-01T00:00') + np.timedelta64(i, 'h')},{x}" for i, x in enumerate(january.ghi_w_m2))
    (tmp_path / "sun.csv").write_text("\n".join(["time,ghi", *rows]))
    files = ["--weather", tmp_path / "sun.csv", "--plot", tmp_path / "year.png", "--out", tmp_path / "sized.toml"]
    code, out, log = cli("size", *files, "--max-downtime", "2%", "--min-rate", "100 kbps", "--periods", 6000, "--json")
    answer = json.loads(out)
    assert code == 0 and 0.019 < answer["downtime"] <= 0.02 and "less than a year" in log
    assert answer["cost"] == pytest.approx(answer["panel_w"] + 0.4 * answer["battery_wh"])
    assert js.load_scenario(tmp_path / "sized.toml").battery.capacity_j == pytest.approx(3600 * answer["battery_wh"])
    code, out, _ = cli("size", *files[:2], "--periods", 6000, "--years", 20, "--discount-rate", "8%")
    assert code == 0 and "over 20 years at 8 %" in out and "longest outage" in out
    code, _, log = cli("size", *files[:2], "--discount-rate", 8)
    assert code == 2 and "discount_rate = 8 is out of range" in log


def test_a_window_of_weather_drives_the_simulator(january):
    harvest = january.harvest(100, start_s="36 h", duration_s="2 h")
    np.testing.assert_array_equal(harvest.power_w, 100 * january.panel_yield()[36:38])
    run = js.simulate(js.scenarios.village().set({"harvest": harvest}), 1, 1000)
    assert 0 < run.harvested_j[0] == pytest.approx(2 * harvest.power_w[0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The weather")
def test_the_answer_gives_the_delays_of_sleep_and_of_off_hours():
    """One user at 1 Mbit/s, which the backhaul sets: M/D/1 with a set-up time."""
    changes = {
        "period_s": 0.005,
        "backhaul": {"capacity_bps": 1e6, "voice_bps": 0, "overhead": 1},
        "traffic": js.Files(1, 1e5),
    }
    changes["channel"] = {"data_path_loss_db": [90], "voice_path_loss_db": [], "fading": "NoFading", "shadowing_db": 0}
    cell = js.scenarios.village().set(changes | {"radio": js.Ofdma(100, 1), "sleep": js.Sleep(2, 0.5, 0.02)})
    weather = js.Weather(js.read_weather().ghi_w_m2[:48], 3600)
    options = {"panel_w": 900, "battery_wh": 900, "periods": 20_000}
    found = js.size(cell, weather, **options)
    assert found.asleep == pytest.approx(0.9 * np.exp(-0.5), rel=0.03)
    assert found.saved_w == pytest.approx(found.asleep * (cell.power.idle_w - 2), rel=0.02)
    assert found.mean_load_w == pytest.approx(cell.power.idle_w - found.saved_w, rel=0.01)
    assert found.sleep_delay_s == pytest.approx(np.exp(-0.5) * 0.02**2 / 0.2, rel=0.4)  # bits cross while it wakes
    assert found.delay_s == pytest.approx(0.05 + 0.1 * 0.1 / (2 * 0.9), rel=0.06) and "sleep adds" in str(found)
    nights = js.size(cell.set({"power": {"off_from_s": "00:00", "off_until_s": "06:00"}}), weather, **options)
    assert nights.delay_p95_s == pytest.approx((6 - 0.9 * 1.2) * 3600, rel=0.03)  # of the bit that comes at 01:12
