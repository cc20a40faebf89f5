"""The year's shortcut against the 2 ms simulator, over four days with time and the battery shrunk 900 times."""

import numpy as np
import pytest

import jaxsched as js
from jaxsched.site import sleeping
from jaxsched.site.calendar import Calendar
from jaxsched.site.curve import measure_curve, with_adaptive_step
from jaxsched.site.step import System
from jaxsched.site.year import make_site, operate

SHRINK, HOURS = 900, 96
VILLAGE = js.scenarios.village()
FAR = {"channel.data_path_loss_db": VILLAGE.channel.data_path_loss_db + 12}
TERMINAL = {"power.other_w": 25}
CONTROLLER = {"battery.reconnect": 0.45}
NIGHTS = {"power.off_from_s": "23:00", "power.off_until_s": "04:10"}
DAY = [0.1, 0.1, 0.6, 1.0, 1.0, 1.5, 2.5, 1.2]
MACRO = {"power": js.Power.earth("macro"), "channel.data_path_loss_db": VILLAGE.channel.data_path_loss_db + 35}
CASES = {
    "plain": ({}, System(150, 300, 0.5)),
    "far users, 6 h": (FAR, System(250, 500, 6)),
    "far users, 2 h": (FAR, System(180, 250, 2)),
    "terminal": (TERMINAL, System(700, 900, 0.5)),
    "controller": (CONTROLLER, System(170, 300, 0.5)),
    "low controller": ({"battery.reconnect": 0.23}, System(170, 300, 2)),
    "controller that waits until full": ({"battery.reconnect": 1.0}, System(260, 250, 0.5)),
    "off hours": (NIGHTS, System(150, 300, 0.5)),
    "ConstantPower": (FAR | {"policy": js.ConstantPower()}, System(330, 200, 0.5)),
    "ConstantPower, weak sun": ({"policy": js.ConstantPower()}, System(120, 300, 0.5)),
    "profile": (FAR | {"traffic": js.SteadyRate(60e3, profile=DAY, limit_bits=2e4)}, System(200, 350, 0.5)),
    "files that wait": ({"traffic": js.Files(4, 2e4, profile=DAY)}, System(220, 400, 0.5)),
    "macro, profile": (MACRO | {"traffic": js.SteadyRate(80e3, profile=DAY, limit_bits=2e5)}, System(16e3, 3e4, 0.5)),
    "all together": (
        TERMINAL | CONTROLLER | NIGHTS | {"policy": js.ConstantPower(), "traffic": js.SteadyRate(80e3, profile=DAY)},
        System(900, 400, 0.5),
    ),
}
SLEEPING_SHRINK = 100
"""On a shorter day the luck of single files would move the battery."""
EVENINGS = js.Files(1.5, 4e4, profile=DAY)
CALLS = {"voice": {"load_erlangs": 0.3, "call_s": 0.3}}
SLEEPING = {
    "one level": (CALLS | {"traffic": EVENINGS, "sleep": js.Sleep(3, 0.02, 0.03, 0.2)}, System(165, 305, 0.5)),
    "LTE, TR 38.864, controller": (
        CONTROLLER
        | CALLS
        | {"radio": js.Ofdma(25), "power": js.Power.tr38864(1, 14.3, 0.26), "sleep": js.Sleep.tr38864(1, 14.3)}
        | {"traffic": EVENINGS, "backhaul.capacity_bps": 1e7},
        System(92, 135, 0.5),
    ),
    "a wait, off hours": (
        NIGHTS
        | {
            "power.sleep_w": 2,
            "channel.voice_path_loss_db": [],
            "traffic": EVENINGS,
            "sleep": js.Sleep(2, 0, 0.02, wake_after_s=0.2),
        },
        System(68, 136, 0.5),
    ),
}


def both_scales(changes, system, seeds=1, shrink=SHRINK):
    cell, weather = VILLAGE.set(changes), js.Weather(js.read_weather().ghi_w_m2[:HOURS], 3600)
    calendar, sun = Calendar.of(weather), weather.panel_yield()
    curve = sleeping.measure_curve(cell) if cell.has_sleep else measure_curve(cell, periods=16_000)
    limit_bits = getattr(cell.traffic, "limit_bits", None)
    # A queue is a store like the battery: in the real days it holds as many hours of traffic as in the shrunk ones.
    real = cell.set({"traffic.limit_bits": limit_bits * shrink} if limit_bits else {})
    site = make_site(real, curve, calendar, calendar.resample(sun, 3600)[:, None])
    year = operate(site, system)

    shrunk = {
        "battery.capacity_j": system.battery_wh * 3600 / shrink,
        "battery.alpha": 2e-3 / (system.horizon_h * 3600 / shrink),
        "battery.self_discharge_per_s": cell.battery.self_discharge_per_s * shrink,
        "battery.initial": min(float(year.charge[0]), 1),
        "harvest": js.PowerSeries(system.panel_w * sun, 3600 / shrink, repeat=True),
    }
    times = ["power.off_from_s", "power.off_until_s", "power.day_s"] * cell.power.has_off_hours
    shrunk |= {path: cell.get(path) / shrink for path in times + ["traffic.day_s"] * cell.has_queues}
    periods = HOURS * 3600 * 500 // shrink
    # A first round teaches ConstantPower the mean harvest.
    warmup = periods * isinstance(cell.policy, js.ConstantPower)
    return year, js.simulate(with_adaptive_step(cell).set(shrunk), seeds, warmup + periods, warmup=warmup)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue of data user")
@pytest.mark.parametrize("case", CASES)
def test_the_shortcut_matches_the_2_ms_simulator(case):
    year, full = both_scales(*CASES[case])
    rate, drawn_j = year.rate_bps.mean(0).min(), year.drawn_w.mean() * HOURS * 3600 / SHRINK
    print(f"{case}: {full.downtime[0]:.1%}, {year.downtime():.1%} | {full.min_rate_bps[0] / rate:.3f}")
    assert year.charge[-1] == pytest.approx(year.charge[0], abs=1e-5)
    assert 0.05 < full.downtime[0] == pytest.approx(year.downtime(), abs=0.01)
    assert full.voice_outage[0] == pytest.approx(year.voice_outage.sum() / year.on.sum(), abs=0.01)
    assert full.min_rate_bps[0] == pytest.approx(rate, rel=0.03)
    np.testing.assert_allclose(full.drawn_j[0], drawn_j, rtol=0.02)


def explained_by(values, luck):
    """The part of each seed's value that a straight line in its ``luck`` explains."""
    luck = np.transpose(luck).astype(float)
    return luck @ np.linalg.lstsq(luck - luck.mean(0), values - values.mean())[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue of data user")
@pytest.mark.parametrize("case", SLEEPING)
def test_it_does_so_with_sleep(case):
    year, full = both_scales(*SLEEPING[case], seeds=32, shrink=SLEEPING_SHRINK)
    energy = year.drawn_w.mean() * HOURS * 3600 / SLEEPING_SHRINK / full.drawn_j.mean()
    # The seeds' luck with calls and files moves their mean downtime by tenths of a point, so it is regressed out.
    luck = [full.offered_bps.sum(1) / (6 * EVENINGS.mean_offered_bps() * np.mean(DAY)) - 1]
    luck += [full.in_call - (1 - 1 / (1 + 0.3 + 0.3**2 / 2 + 0.3**3 / 6))] if full.scenario.has_calls else []
    downtime = js.estimate(full.downtime - explained_by(full.downtime, luck))
    print(f"{case}: {downtime.show('%')}, {year.downtime():.2%} | {energy:.4f}, {full.asleep.mean():.2f}")
    assert energy == pytest.approx(1, abs=0.03)
    assert 0.01 < downtime.mean == pytest.approx(year.downtime(), abs=0.003)
