"""Sizing against Microgrids.py, which shares no code with it, on a steady load."""

import microgrids
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsched as js
from jaxsched.site.cost import Prices

LOAD_W, LOSS, FLOOR = 14.2, 0.05, 0.2
STEADY = js.scenarios.village().set(
    {
        "power": js.Power(max_traffic_w=0, pilot_w=0, circuit_w=LOAD_W),
        "battery": {"charge_efficiency": 1 - LOSS, "discharge_efficiency": 1 / (1 + LOSS), "self_discharge_per_s": 0},
        "policy": js.ConstantPower(),
    }
)


def grid(panel_w, battery_wh, sun, terms, initial=1.0):
    """In W and Wh, which it takes for kW and kWh."""
    return microgrids.Microgrid(
        microgrids.Project(int(terms.years), terms.discount_rate, timestep=1.0),
        load=np.full(len(sun), LOAD_W),
        generator=microgrids.DispatchableGenerator(0, 0, 0, 0, 0, 0, lifetime_hours=1),
        storage=microgrids.Battery(
            battery_wh,
            investment_price=0.4,
            om_price=0.4 * terms.upkeep,
            lifetime_calendar=terms.battery_years,
            lifetime_cycles=terms.battery_cycles,
            charge_rate=100,
            loss_factor=LOSS,
            SoC_min=FLOOR,
            SoC_ini=initial,
        ),
        nondispatchables={"panel": microgrids.Photovoltaic(panel_w, sun, 1.0, terms.upkeep, terms.panel_years, 1.0)},
    )


@pytest.mark.parametrize(
    ("downtime", "terms"),
    [
        (0.01, js.Lifetime(battery_fade=0)),
        pytest.param(0.06, js.Lifetime(20, 0.1, 6, 900, 0, panel_years=15, upkeep=0.02), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_shed_energy_and_lifetime_cost_agree_and_nothing_nearby_is_cheaper(downtime, terms):
    weather = js.read_weather()
    found, sun = js.size(STEADY, weather, max_downtime=downtime, lifetime=terms, periods=64), weather.panel_yield()

    def oracle(panel_w, battery_wh):
        return grid(panel_w, battery_wh, sun, terms, initial=max(found.year.charge[0], FLOOR)).simulate()

    run, costs = oracle(found.panel_w, found.battery_wh)
    print(f"shed {run.shed_rate:.3%}, {found.downtime:.3%}; cost {costs.npc:.2f}, {found.cost:.2f}")
    assert found.downtime == pytest.approx(run.shed_rate, abs=0.001)
    assert 1 - found.mean_load_w / LOAD_W == pytest.approx(run.shed_rate, abs=0.001)
    assert found.cost == pytest.approx(costs.npc, rel=0.01)
    assert found.cycles_per_year == pytest.approx(run.storage_cycles, rel=0.01)
    assert found.longest_outage_h == pytest.approx(run.shed_duration_max, abs=2)  # it counts whole hours
    for battery_wh in found.battery_wh * np.array([0.7, 0.85, 1.2, 1.5]):
        panel_w = brentq(lambda w, wh=battery_wh: oracle(w, wh)[0].shed_rate - downtime, 20, 5000, rtol=1e-3)
        assert oracle(panel_w, battery_wh)[1].npc > 0.995 * found.cost


def test_the_cost_agrees_for_any_terms():
    rng = np.random.default_rng(0)
    for rate in (0, *rng.uniform(0, 0.2, 40)):
        lives = {name: rng.choice([5, rng.uniform(1, 40)]) for name in ("battery_years", "panel_years")}
        terms, cycles = (
            js.Lifetime(rng.integers(1, 40), rate, upkeep=rng.uniform(0, 0.05), **lives),
            rng.uniform(0, 400),
        )
        run = microgrids.operation.OperationStats(served_energy=1, storage_cycles=cycles)
        expected = microgrids.sim_economics(grid(150, 400, np.zeros(1), terms), run).npc
        assert Prices(1.0, 0.4, terms).cost(150, 400, cycles) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The weather")
@pytest.mark.slow
def test_a_worn_battery_still_meets_the_target():
    weather, terms = js.Weather(js.read_weather().ghi_w_m2[:720], 3600), js.Lifetime(battery_fade=0.3)
    found = js.size(STEADY, weather, max_downtime=0.02, lifetime=terms, periods=64)
    worn = grid(found.panel_w, 0.7 * found.battery_wh, weather.panel_yield(), terms, max(found.year.charge[0], FLOOR))
    assert worn.simulate()[0].shed_rate == pytest.approx(0.02, abs=0.001)
    assert found.scenario.battery.capacity_j == pytest.approx(0.7 * 3600 * found.battery_wh)
