"""A system that the planner already has, against a plain loop through the hours."""

import json

import numpy as np
import pytest

import jaxsched as js

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The weather")]
CELL, QUICK = js.scenarios.village(), {"periods": 6000}


@pytest.fixture(scope="module")
def january():
    return js.Weather(js.read_weather().ghi_w_m2[: 24 * 20], 3600)


def hourly_downtime(sun_w, battery_wh, load_w, steps=30):
    """The village: a floor of 20%, 95% each way, 8.6 W while down, and half an hour of load kept in reserve."""
    charge, down = 0.0, 0
    for counted, hours in ((False, sun_w[-240:]), (True, sun_w)):
        for harvest_w in np.repeat(hours, steps).tolist():
            up = 0.95 * charge >= load_w / 2
            surplus = (harvest_w - (load_w if up else 8.6)) / steps
            charge = min(max(charge + (surplus * 0.95 if surplus > 0 else surplus / 0.95), 0), 0.8 * battery_wh)
            down += counted and not up
    return down / (steps * len(sun_w))


def test_a_given_system_fares_as_in_an_hourly_loop_and_a_miss_is_a_finding(cli):
    weather = js.read_weather()
    for panel_w, battery_wh, meets in [(100, 300, False), (300, "0.6 kWh", True)]:
        found = js.size(CELL, weather, panel_w=panel_w, battery_wh=battery_wh, **QUICK)
        expected = hourly_downtime(panel_w * weather.panel_yield(), found.battery_wh, load_w=14.25)
        assert found.downtime == pytest.approx(expected, abs=0.005) and found.panel_w == panel_w
        assert found.meets_targets == meets and ("misses its targets: the downtime" in str(found)) != meets
    code, out, _ = cli(
        "size", "--panel-w", 300, "--battery-wh", 600, "--min-rate", "9 Mbps", "--periods", 6000, "--json"
    )
    answer = json.loads(out)
    assert code == 0 and answer["battery_wh"] == 600 and not answer["meets_targets"] and answer["weather_read"]["place"]


def test_with_one_size_held_the_other_is_the_least_that_serves(january):
    for held, free in [({"panel_w": 260}, "battery_wh"), ({"battery_wh": 900}, "panel_w")]:
        found = js.size(CELL, january, **held, **QUICK)
        assert found.summary().items() >= held.items() and 0.009 < found.downtime <= 0.01
        assert not js.size(CELL, january, **held, **{free: 0.98 * getattr(found, free)}, **QUICK).meets_targets
    with pytest.raises(ValueError, match="No battery meets the targets with panel_w = 20 W"):
        js.size(CELL, january, panel_w=20, **QUICK)


def test_a_polar_night_and_a_day_that_is_all_off_are_named(january):
    with pytest.raises(ValueError, match="none for 20 days on end, as in a polar night"):
        js.size(CELL, js.Weather(np.zeros(24 * 20), 3600), **QUICK)
    with pytest.raises(ValueError, match="switch the site off all day"):
        CELL.set({"power.off_from_s": "00:00", "power.off_until_s": "24:00"})
