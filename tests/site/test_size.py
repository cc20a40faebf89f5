import json
import warnings

import jax
import numpy as np
import pytest

import jaxsched as js
from jaxsched.base.numerics import as_floats
from jaxsched.site.curve import measure_curve, with_adaptive_step
from jaxsched.site.year import Site, System, operate, resample, score

pytestmark = pytest.mark.filterwarnings("ignore:The weather")
QUICK = {"periods": 6000}


@pytest.fixture(scope="module")
def january():
    return js.Weather(js.read_weather().ghi_w_m2[: 24 * 20], 3600)


@pytest.fixture(scope="module")
def curve():
    return measure_curve(js.scenarios.village(), **QUICK)


@pytest.mark.parametrize(
    ("loss_db", "system"), [(0, System(150, 300, 0.5)), (12, System(250, 500, 6)), (12, System(180, 250, 2))]
)
@pytest.mark.slow
def test_the_shortcut_matches_the_2_ms_simulator(january, loss_db, system):
    """Four days and nights, with time and the battery both shrunk 900 times."""
    village, shrink, sun = js.scenarios.village(), 900, january.panel_yield()[:96]
    village = village.set({"channel.data_path_loss_db": village.channel.data_path_loss_db + loss_db})
    site = Site(village, measure_curve(village, periods=16_000), *resample(sun, 3600))
    year = jax.device_get(operate(*as_floats((site, system))))
    assert year.charge[-1] == pytest.approx(year.charge[0], abs=1e-5)
    battery = {
        "capacity_j": system.battery_wh * 3600 / shrink,
        "alpha": 2e-3 / (system.horizon_h * 3600 / shrink),
        "self_discharge_per_s": village.battery.self_discharge_per_s * shrink,
        "initial": min(float(year.charge[0]), 1),
    }
    shrunk = village.set({"battery": battery, "harvest": js.PowerSeries(system.panel_w * sun, 3600 / shrink)})
    full = js.simulate(with_adaptive_step(shrunk), 1, 96 * 3600 * 500 // shrink)
    assert 0.05 < full.downtime[0] == pytest.approx(year.down.mean(), abs=0.01)
    assert full.voice_outage[0] == pytest.approx(year.voice_outage.mean(), abs=0.01)
    assert full.min_rate_bps[0] == pytest.approx(year.rate_bps.mean(0).min(), rel=0.03)


@pytest.mark.parametrize(
    "goal",
    [{"max_downtime": 0.02}, {"max_downtime": 0, "battery_price": 0.1}, {"max_downtime": 0.3, "min_rate_bps": 225e3}],
)
def test_sizing_meets_its_targets_as_cheaply_as_a_grid(january, curve, goal):
    found = js.size(weather=january, **goal, **QUICK)
    assert found.downtime <= goal["max_downtime"] and found.min_rate_bps >= goal.get("min_rate_bps", 0)
    assert found.year.charge[-1] == pytest.approx(found.year.charge[0], abs=1e-4)
    grid = System(
        *(x.ravel() for x in np.meshgrid(np.geomspace(80, 900, 90), np.geomspace(150, 3000, 90), [0.5, 2, 8]))
    )
    site = Site(js.scenarios.village(), curve, *resample(january.panel_yield(), 3600))
    downtime, rate = score(*as_floats((site, grid)))
    cost = grid.panel_w + goal.get("battery_price", 0.4) * grid.battery_wh
    assert found.cost == pytest.approx(
        cost[(downtime <= goal["max_downtime"]) & (rate >= goal.get("min_rate_bps", 0))].min(), rel=0.02
    )


def test_impossible_targets_say_why(january):
    far = js.scenarios.village().set({"channel.data_path_loss_db": [160] * 6})
    for scenario, weather, rate, cause in [
        (None, january, "1 Mbps", "backhaul"),
        (far, january, "100 kbps", "coverage"),
        (None, js.Weather(0 * january.ghi_w_m2, 3600), 0, "too little sun"),
    ]:
        with pytest.raises(ValueError, match=cause):
            js.size(scenario, weather, min_rate_bps=rate, **QUICK)


def test_the_command(cli, january, tmp_path):
    warnings.simplefilter("always", UserWarning)
    rows = (f"{np.datetime64('2021-01-01T00:00') + np.timedelta64(i, 'h')},{x}" for i, x in enumerate(january.ghi_w_m2))
    (tmp_path / "sun.csv").write_text("\n".join(["time,ghi", *rows]))
    files = ["--weather", tmp_path / "sun.csv", "--plot", tmp_path / "year.png", "--out", tmp_path / "sized.toml"]
    code, out, log = cli("size", *files, "--max-downtime", "2%", "--min-rate", "100 kbps", "--periods", 6000, "--json")
    answer = json.loads(out)
    assert code == 0 and 0.019 < answer["downtime"] <= 0.02 and "less than a year" in log
    assert answer["cost"] == pytest.approx(answer["panel_w"] + 0.4 * answer["battery_wh"])
    assert js.load_scenario(tmp_path / "sized.toml").battery.capacity_j == pytest.approx(3600 * answer["battery_wh"])


def test_a_window_of_weather_drives_the_simulator(january):
    harvest = january.harvest(100, start_s="36 h", duration_s="2 h")
    np.testing.assert_array_equal(harvest.power_w, 100 * january.panel_yield()[36:38])
    run = js.simulate(js.scenarios.village().set({"harvest": harvest}), 1, 1000)
    assert 0 < run.harvested_j[0] == pytest.approx(2 * harvest.power_w[0], rel=1e-5)
