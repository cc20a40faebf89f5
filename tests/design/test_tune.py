import json

import numpy as np
import optax
import pytest
from conftest import small

import jaxsched as js

BOUNDS = {"battery.alpha": (0.05, 1), "scheduler.step_size": (1e-4, 0.3), "battery.capacity_j": ("40 uJ", "400 uJ")}
SIZE = {"seeds": 32, "periods": 2000}


@pytest.fixture
def cloudy(rayleigh):
    return rayleigh.set({"harvest.probability": 0.6})


def best_on_grid(scenario, max_downtime=1.0, **options):
    axes = dict(zip(BOUNDS, (np.geomspace(0.05, 1, 12), np.geomspace(1e-2, 0.3, 5), [1e-4, 2e-4, 4e-4]), strict=True))
    grid = js.sweep(scenario, axes, **SIZE, **options)
    return grid.min_rate_bps.mean(-1)[grid.downtime.mean(-1) <= max_downtime].max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue", "ignore:Data user", "ignore:tune has not converged")
def test_a_limit_on_a_percentile_allows_a_user_without_traffic():
    cell = small({"traffic": js.Files([20, 0], 2e3)})
    limits = {"constraints": "delay_p95_s <= 10", "gradient": "differences"}
    assert js.tune(cell, "sum_rate", {"battery.alpha": (0.1, 1)}, 32, 400, steps=2, **limits).feasible


@pytest.mark.slow
def test_a_dead_start_reaches_the_best_of_a_grid(cloudy):
    poor = cloudy.set({"battery.alpha": 0.06, "scheduler.step_size": 2e-4, "battery.capacity_j": 5e-5})
    tuning = js.tune(poor, "min_rate", BOUNDS, **SIZE)
    assert tuning.before.min_rate_bps.mean() == 0 and tuning.scenario.battery.initial == 1
    assert tuning.after.min_rate_bps.mean() > 0.98 * best_on_grid(cloudy.set({"battery.initial": 0}), warmup=1000)
    assert 0.05 <= tuning.history["battery.alpha"].min() <= tuning.history["battery.alpha"].max() <= 1
    ax = js.plots.history(tuning)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step of the search", "minimum rate (kbit/s)")
    assert ax.yaxis_inverted() and ax.yaxis.get_major_formatter()(-5e4) == "50"
    assert js.plots.descent(tuning, "battery.alpha", "battery.capacity_j").get_ylabel() == "battery capacity (µJ)"
    assert tuning.converged and len(tuning.history["objective"]) < 40


@pytest.mark.slow
def test_a_constraint_holds_on_unseen_seeds(cloudy):
    tuning = js.tune(cloudy, "min_rate", BOUNDS, **SIZE, constraints=["downtime ≤ 1%"])
    assert tuning.feasible and tuning.after.downtime.mean() <= 0.01 < tuning.before.downtime.mean()
    assert tuning.after.min_rate_bps.mean() > 0.98 * best_on_grid(cloudy.set({"battery.initial": 0}), 0.01, warmup=1000)


@pytest.mark.slow
def test_an_impossible_constraint_is_announced(cloudy):
    with pytest.warns(UserWarning, match="could not be met"):
        tuning = js.tune(
            cloudy.set({"harvest.probability": 0.2}), "min_rate", BOUNDS, **SIZE, steps=4, constraints="downtime <= 1%"
        )
    assert not tuning.feasible and "NOT met" in str(tuning)


@pytest.mark.slow
def test_own_objective_and_optimiser_with_a_known_minimum(cloudy):
    def objective(result, scenario):
        return (scenario.battery.alpha - 0.6) ** 2

    bounds = BOUNDS | {"battery.alpha": (0.3, 0.9)}
    tuning = js.tune(
        cloudy, objective, bounds, **SIZE, steps=30, warmup=1000, optimizer=optax.sgd(optax.linear_schedule(0.3, 0, 30))
    )
    assert tuning.scenario.battery.alpha == pytest.approx(0.6, abs=0.01)


@pytest.mark.slow
def test_living_off_the_first_charge_is_announced(cloudy):
    with pytest.warns(UserWarning, match="first charge"):
        bounds = BOUNDS | {"battery.capacity_j": (0.1, 1)}
        js.tune(cloudy, lambda r, s: -s.battery.capacity_j, bounds, **SIZE, steps=2, warmup=1000)


def test_the_command_tunes_and_saves_a_scenario(cli, tmp_path):
    flags = [f"--param={path}={low}:{high}" for path, (low, high) in BOUNDS.items()]
    code, out, _ = cli(
        "tune",
        "--set=channel.fading=rayleigh",
        *flags,
        "--seeds=32",
        "--periods=2000",
        "--steps=4",
        "--json",
        "--out",
        tmp_path / "s.toml",
        "--plot",
        tmp_path / "t.png",
    )
    answer = json.loads(out)
    assert code == 0 and answer["min_rate_bps"]["mean"] > answer["before"]["min_rate_bps"]["mean"]
    assert js.load_scenario(tmp_path / "s.toml").battery.alpha == answer["parameters"]["battery.alpha"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"battery.alpha": (0.1, 2)}}, "A bound of battery.alpha = 2 is out of range"),
        ({"parameters": {"battery.alpha": 0.3}}, r"give \(low, high\)"),
        ({"parameters": {"sleep.after_s": (0.01, 60)}}, "never sleeps"),
        ({"parameters": {"sleep.wake_bits": (1, 60)}}, "never sleeps"),
        ({"constraints": ["delay_p95_s <= 1 s"]}, "finite traffic"),
        ({"parameters": {"battery.alpha": (0.5, 0.1)}}, "low < high"),
        ({"parameters": {"voice.remedy": (0, 1)}}, "is a choice"),
        ({"parameters": {"backhaul.capacity_bps": (1e5, 1e6)}}, "leaves nothing for data"),
        ({"objective": "minrate"}, "Did you mean 'min_rate'"),
        ({"constraints": ["downtime is small"]}, "cannot be read"),
        ({"constraints": ["downtime <= 5"]}, "out of range"),
    ],
)
def test_bad_input_is_refused_with_its_cause(paper, options, message):
    with pytest.raises(ValueError, match=message):
        js.tune(paper, **{"objective": "min_rate", "parameters": BOUNDS} | options)


@pytest.mark.slow
def test_the_smallest_battery_is_within_2_percent_of_a_fine_grids(cloudy):
    cell, limits = cloudy.set({"scheduler.step_size": 0.02}), ["downtime <= 1%", "min_rate_bps >= 50 kbps"]
    bounds = {"battery.alpha": (0.03, 1), "battery.capacity_j": (4e-5, 2e-3)}
    tuning = js.tune(cell, "smallest_battery", bounds, constraints=limits)
    axes = {"battery.capacity_j": np.geomspace(145e-6, 170e-6, 17), "battery.alpha": np.geomspace(0.1, 0.135, 16)}
    grid = js.sweep(cell.set({"battery.initial": 0}), axes, 64, 10_000, warmup=5000)
    met = ((grid.downtime.mean(-1) <= 0.01) & (grid.min_rate_bps.mean(-1) >= 50e3)).any(1)
    assert tuning.feasible and tuning.converged and not met[0]
    assert tuning.scenario.battery.capacity_j == pytest.approx(axes["battery.capacity_j"][met].min(), rel=0.02)


@pytest.mark.core
def test_too_few_steps_are_announced(cloudy):
    with pytest.warns(UserWarning, match="not converged in 2 steps"):
        tuning = js.tune(cloudy.set({"scheduler.step_size": 2e-4}), "min_rate", BOUNDS, **SIZE, steps=2)
    assert not tuning.converged and "NOT converged" in str(tuning)


@pytest.mark.slow
def test_differences_take_over_where_autodiff_is_refused():
    cell = small({"scheduler": js.MaxRate("sum"), "battery.alpha": 0.6})
    with pytest.warns(UserWarning, match="differences.*instantaneous cap"):
        tuning = js.tune(cell, "sum_rate", {"battery.alpha": (0.02, 1)}, 16, 1000, constraints="downtime <= 2%")
    assert tuning.gradient == "differences" and 0.012 < tuning.after.downtime.mean() <= 0.02


@pytest.mark.slow
def test_differences_take_over_where_autodiff_warns(cloudy):
    staircase = {"battery.alpha": 0.8, "scheduler.step_size": 0.16, "harvest.probability": 0.52}
    with pytest.warns(UserWarning) as seen:
        tuning = js.tune(cloudy.set(staircase), lambda r, _: r.downtime.mean(), BOUNDS, 64, 6000, steps=2)
    assert tuning.gradient == "differences" and "should not be trusted" in str(seen[0].message)


@pytest.mark.slow
def test_a_first_step_off_a_cliff_is_taken_back(cloudy):
    """At the start the cell is hardly ever down, and one step on it is down for much of the time."""
    start = cloudy.set({"battery.alpha": 0.1, "battery.capacity_j": 2.5e-4, "scheduler.step_size": 0.02})
    tuning = js.tune(
        start,
        "smallest_battery",
        {"battery.capacity_j": (4e-5, 2e-3)},
        **SIZE,
        constraints="downtime <= 1%",
        gradient="differences",
    )
    assert tuning.converged and tuning.feasible and 0.007 < tuning.after.downtime.mean() <= 0.01
