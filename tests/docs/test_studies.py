"""Each study draws its figures, and its numbers agree with theory or with a search of another kind.

They run at their quick size, and at their full size under ``.ci/run --all``.
"""

import importlib
import pkgutil

import numpy as np
import pytest
from conftest import FULL_SIZE

import studies

pytestmark = pytest.mark.slow
SIZE = [] if FULL_SIZE else ["--quick"]


@pytest.fixture
def run(tmp_path):
    def run(name, figures):
        found = importlib.import_module(f"studies.{name}").main([*SIZE, "--out", str(tmp_path)])
        assert sum(file.stat().st_size > 10_000 for file in tmp_path.glob("*.png")) == figures
        return found

    return run


def test_every_study_has_a_test():
    names = {module.name for module in pkgutil.iter_modules(studies.__path__)} - {"common"}
    assert {f"test_{name}" for name in names} <= globals().keys()


def test_paper(run):
    found = run("paper", figures=7)
    assert found["peak over share"] > 3  # the limit holds on average, and not in each period

    max_min, capped = found["max-min", "grid"], found["PF, cap on each user", "grid"]
    narrow = max_min.axes["backhaul.capacity_bps"].index(5e5)
    for_data_bps = (5e5 - 173e3) / 1.2
    assert max_min.sum_rate_bps[narrow].mean() == pytest.approx(for_data_bps, rel=0.02)
    assert capped.sum_rate_bps[narrow].mean() <= for_data_bps
    assert max_min.jain.mean(-1).min() > 0.99
    assert max_min.min_rate_bps[-1].mean() > 1.1 * capped.min_rate_bps[-1].mean()

    for chance in (0.4, 0.8):  # the mean harvest over α bounds the mean charge from below, and closely at a small α
        assert 1 < found["mean charge", chance, 0.1] / (30e-6 * chance / 0.1) < 1.2
    assert -2 < found["gap"]["adaptive"] < 3
    assert found["gap"]["adaptive"] < found["gap"][0.1]
    assert found["comparison"].backhaul_excess_bps[:, 0].mean(-2).max() < 0.02 * for_data_bps / 6


def test_design(run):
    found = run("design", figures=3)
    for panel, rel in (("best share spent each period, α", 0.2), ("smallest battery (µJ)", 0.15)):
        np.testing.assert_allclose(found[panel]["tune"], found[panel]["grid"], rtol=rel)
    step = found["best step size, ε"]
    assert np.abs(np.log2(step["tune"] / step["grid"])).max() < 1  # its optimum is flat
    assert found["together"].after.min_rate_bps.mean() > 1.5 * found["together"].before.min_rate_bps.mean()
    by_autodiff, by_differences = (found["by the hour", x].after for x in ("autodiff", "differences"))
    assert by_autodiff.min_rate_bps.mean() == pytest.approx(by_differences.min_rate_bps.mean(), rel=0.1)


def test_policies(run):
    shares_of_the_bound = run("policies", figures=1)
    assert all(shares.max() < 1.03 for shares in shares_of_the_bound.values())
    assert shares_of_the_bound["EnergyPrice"].min() > 0.85
    assert shares_of_the_bound["EnergyPrice"].mean() > shares_of_the_bound["FixedFraction, best α"].mean()


def test_site(run):
    sizing = run("site", figures=2)["sizing"]
    assert sizing.downtime <= 0.01
    # The terminal alone draws 25 W for 19 hours a day, and no place has more than 8 hours of full sun.
    assert sizing.panel_w > 25 * 19 / 8
    assert sizing.battery_wh > 25 * 5


def test_traffic(run):
    found = run("traffic", figures=2)
    on_grid, on_harvest = (found[supply, "max-min, adaptive"] for supply in ("on the grid", "on a harvest, p = 0.5"))
    assert (np.diff(on_grid) > 0).all()
    assert 0 < len(on_harvest) < len(on_grid)  # it carries fewer of the loads
    assert (on_harvest > on_grid[: len(on_harvest)]).all()
    assert np.median(found["drops", "max-min, adaptive"].jain) > 0.95


def test_lte(run):
    found = run("lte", figures=2)
    assert (np.abs(found["sites 6,000 m apart"] - [-3.18, 4.36, 21.83]) < [1, 1, 2]).all()  # 3GPP RP-180524
    assert (found["1,732 m apart"] > found["sites 6,000 m apart"]).all()
    narrow, wide = found[5e6, "max-min"], found[20e6, "max-min"]
    assert narrow.sum_rate_bps.mean() <= 1.02 * 10 * narrow.scenario.share_bps
    assert wide.min_rate_bps.mean() > narrow.min_rate_bps.mean()


def test_learning(run):
    found = run("learning", figures=1)
    link, cell = found["one link"], found["the paper's cell"]
    assert 0.95 < link["the best α"] < 1.02  # of the optimum, which is known
    assert 0.95 < link["the network"] < 1.02
    assert cell["the best α"] < cell["EnergyPrice"]
    assert cell["the network"] > 0.8 * cell["the best α"]


def test_sleep(run):
    found = run("sleep", figures=1)
    (awake,) = found["no sleep"].values()
    short_night, long_night = found["fixed off hours"].values()
    assert long_night.cost < short_night.cost < awake.cost
    assert all(sizing.cost < 0.9 * awake.cost for sizing in found["tuned sleep"].values())


def test_ppo(run):
    found = {name: metrics["min_rate_bps"].mean() for name, metrics in run("ppo", figures=1).items()}
    assert found["untrained"] < found["PPO"] < found["EnergyPrice"]
    assert found["the best α"] < found["EnergyPrice"]
