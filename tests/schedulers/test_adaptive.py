"""The adaptive update reaches the optimum at any scale with no tuning, and keeps the backhaul limit."""

import jax
import numpy as np
import pytest

import jaxsched as js

LOSS, BACKHAUL = "channel.data_path_loss_db", "backhaul.capacity_bps"
WIDE = {"radio": {"chip_rate_hz": 1e8, "orthogonality": 0, "codes": 16}, "power.max_traffic_w": 1, BACKHAUL: 1e10}
CELLS = {
    "paper": {},
    "50 bit/s": {LOSS: np.linspace(150, 160, 6)},
    "near and far": {LOSS: np.linspace(80, 150, 6)},
    "100 MHz": WIDE,
    "3 Gbit/s": WIDE | {"radio.chip_rate_hz": 1e9, BACKHAUL: 1e12, LOSS: np.linspace(70, 90, 6)},
    "at the knee": {BACKHAUL: 1.22e6},
    "narrow backhaul": {BACKHAUL: 5e5},
    "100 bit/s of backhaul behind 100 MHz": WIDE | {BACKHAUL: 173_720},
}


@pytest.fixture
def grid(rayleigh):
    return rayleigh.set({"harvest": js.Grid(), "scheduler": js.MaxMin(adaptive=True)})


@pytest.mark.parametrize("changes", CELLS.values(), ids=CELLS)
@pytest.mark.slow
def test_max_min_is_within_4_percent_of_the_optimum(grid, changes):
    cell = grid.set(changes)
    run = js.simulate(cell, 16, 20_000, warmup=10_000)
    assert run.min_rate_bps.mean() > 0.96 * js.optimum(cell, 256, 256).min_rate_bps
    assert run.rate_bps.max() < 1.02 * cell.share_bps


@pytest.mark.slow
@pytest.mark.parametrize(("users", "periods"), [(2, 20_000), (20, 20_000), (60, 60_000)])
def test_so_it_is_for_few_and_many_users(grid, users, periods):
    cell = grid.set({LOSS: np.linspace(114.5, 124.5, users), BACKHAUL: 1e8})
    run = js.simulate(cell, 16, periods, warmup=periods // 2)
    assert run.min_rate_bps.mean() > 0.96 * js.optimum(cell).min_rate_bps


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.slow
def test_alpha_fair_has_no_unit(grid, scale):
    def rates(scheduler, scale):
        cell = grid.set({"scheduler": scheduler, "radio.chip_rate_hz": 3.84e6 * scale, BACKHAUL: 1e12})
        return js.simulate(cell, 16, 20_000, warmup=10_000).rate_bps.mean(0) / scale

    np.testing.assert_allclose(rates(js.AlphaFair(adaptive=True), scale), rates(js.ProportionalFair(), 1), rtol=0.03)


@pytest.mark.parametrize("options", [{"fairness": 2}, {"pooled": True}])
@pytest.mark.slow
def test_alpha_fair_gives_up_at_most_5_percent_for_its_bounded_debt(grid, options):
    cell = grid.set({BACKHAUL: 1.4e6})
    paper = js.simulate(cell.set({"scheduler": js.AlphaFair(0.02, **options)}), 16, 200_000, warmup=150_000)
    run = js.simulate(cell.set({"scheduler": js.AlphaFair(adaptive=True, **options)}), 16, 20_000, warmup=10_000)
    np.testing.assert_allclose(run.rate_bps.mean(0), paper.rate_bps.mean(0), rtol=0.05)


@pytest.mark.slow
def test_a_pooled_backhaul_is_shared_evenly(grid):
    cell = grid.set({BACKHAUL: 5e5, "scheduler.pooled": True})
    np.testing.assert_allclose(js.simulate(cell, 16, 20_000, warmup=10_000).rate_bps, cell.share_bps, rtol=0.03)


@pytest.mark.slow
def test_an_outage_winds_nothing_up(grid):
    sun = js.PowerSeries([0.02, 0, 0, 0, 0, 0.02], step_s=20)
    cell = grid.set({"harvest": sun, BACKHAUL: 5e5})
    after = js.simulate(cell, 16, 60_000, warmup=50_000)
    np.testing.assert_allclose(after.rate_bps, cell.share_bps, rtol=0.025)
    assert after.buffer_bits.max() <= 200 * cell.period_s * cell.share_bps


@pytest.mark.slow
def test_a_user_who_cannot_be_served_breaks_nothing(grid):
    run = js.simulate(grid.set({LOSS: [114, 116, 118, 120, 122, 250]}), 16, 20_000)
    assert np.isfinite(run.rate_bps).all() and run.min_rate_bps.max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [js.MaxMin(adaptive=True), js.AlphaFair(adaptive=True, pooled=True)])
def test_gradients_hold_on_a_harvest(rayleigh, scheduler):
    cell = rayleigh.set({"scheduler": scheduler, "harvest.probability": 0.6, "battery.capacity_j": 1e-4})
    paths = ["battery.alpha", "battery.capacity_j", "harvest.probability"]
    assert js.check_gradient(cell, paths, seeds=2048, periods=6000, warmup=3000).error < 0.1


@pytest.mark.slow
def test_the_papers_update_warns_of_a_step_that_is_too_large_or_too_small(grid):
    paper = grid.set({"scheduler": js.MaxMin()})
    with pytest.warns(js.UnsettledWarning, match="too large.*adaptive"):
        js.simulate(paper.set(WIDE), 16, 20_000, warmup=10_000)
    with pytest.warns(js.UnsettledWarning, match="not settled.*adaptive"):
        js.simulate(paper.set(CELLS["50 bit/s"]), 16, 20_000, warmup=10_000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["paper", "50 bit/s", "100 MHz", "narrow backhaul"])
def test_the_adaptive_update_has_settled_by_then(grid, name):
    assert js.simulate(grid.set(CELLS[name]), 16, 20_000, warmup=10_000).jain.min() > 0.998


def test_drifts_of_opposite_sign_do_not_cancel():
    drift = np.array([[[1e4, -1e4], [-1e4, 1e4]]])
    point = js.results.notices.Points([js.scenarios.paper()])
    with pytest.warns(js.UnsettledWarning, match="10%"):
        js.results.health.warn_if_unsettled(point, {"drift_bps": drift, "rate_bps": np.full((1, 2, 2), 1e5)}, {})


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [js.MaxMin(adaptive=True), js.AlphaFair(adaptive=True, pooled=True)])
def test_the_start_from_nothing_gives_no_seed_a_wild_slope(rayleigh, scheduler):
    cell = rayleigh.set({"scheduler": scheduler, "harvest.probability": 0.6, "battery.capacity_j": 1e-4})
    rates, slopes = jax.jvp(lambda a: js.simulate(cell.set({"battery.alpha": a}), 64, 100).min_rate_bps, (0.3,), (0.3,))
    assert abs(slopes).max() < 2 * rates.mean()
