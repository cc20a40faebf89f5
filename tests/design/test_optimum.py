import warnings

import numpy as np
import pytest

import jaxsched as js


@pytest.fixture
def grid(paper):
    return paper.set({"harvest": js.Grid()})


@pytest.mark.slow
def test_few_seeds_still_make_a_large_sample(grid):
    few, usual = js.optimum(grid, 64), js.optimum(grid)
    assert abs(few.min_rate_bps - usual.min_rate_bps) < few.ci95 + usual.ci95 < 0.01 * usual.min_rate_bps


@pytest.mark.slow
def test_the_interval_matches_the_spread_between_samples(grid):
    bounds = [js.optimum(grid, 64, 256, seed=seed) for seed in range(30)]
    spread = np.std([x.min_rate_bps for x in bounds], ddof=1)
    assert np.mean([x.ci95 for x in bounds]) == pytest.approx(2 * spread, rel=0.3)
    assert js.optimum(grid.set({"backhaul.capacity_bps": 5e5}), 64, 256).ci95 == 0


@pytest.mark.parametrize(("chance", "kbps"), [(0.4, 33.1), (0.5, 73.7), (0.6, 104.0), (0.8, 142.9)])
def test_the_bound_on_a_harvest(rayleigh, chance, kbps):
    bound = js.optimum(rayleigh.set({"harvest.probability": chance}), 128, 1024)
    assert bound.min_rate_bps == pytest.approx(1e3 * kbps, rel=0.02) and 0 < bound.ci95 < 0.01 * bound.min_rate_bps


def test_the_bound_on_a_harvest_matches_cvxpy(paper):
    cp, fade = pytest.importorskip("cvxpy"), np.random.default_rng(0).exponential(size=(25, 6))
    channel = {"voice_path_loss_db": [], "fading": js.GainSeries(fade), "data_path_loss_db": np.linspace(100, 120, 6)}
    cell = paper.set(
        {"channel": channel, "radio.orthogonality": 0, "harvest.probability": 0.6, "backhaul.capacity_bps": 1e8}
    )
    snr = 16 / 15 * 10**0.9 * fade * 10 ** ((102 - cell.channel.data_path_loss_db) / 10)
    codes, power = (cp.Variable(snr.shape, nonneg=True) for _ in range(2))
    nats = cp.sum(-cp.rel_entr(codes, codes + cp.multiply(snr, power)), axis=0) / 25
    energy = 10**0.9 * cp.sum(power) / 25 <= 0.6 * 15 - 10**0.4 - 10**0.3
    limits = [cp.sum(codes, axis=1) <= 1, cp.sum(power, axis=1) <= 1, energy]
    best = cp.Problem(cp.Maximize(cp.min(nats)), limits).solve(cp.CLARABEL)
    assert js.optimum(cell).min_rate_bps == pytest.approx(3.6e6 * best / np.log(2), rel=1e-3)


@pytest.mark.slow
def test_every_harvest_is_bounded_by_its_mean(rayleigh):
    class Gusts(js.Harvest):
        def step(self, fixed, state, draws):
            return 3e-5 * draws.uniform(), state

    harvests = [
        js.Bernoulli([0.2, 0.8]),
        js.Markov(0.1, 0.1),
        js.EnergySeries([0, 3e-5]),
        js.PowerSeries([0.0075]),
        Gusts(),
    ]
    bounds = [js.optimum(rayleigh.set({"harvest": harvest}), 128, 256).min_rate_bps for harvest in harvests]
    np.testing.assert_allclose(bounds, bounds[0], rtol=2e-3)
    with pytest.warns(UserWarning, match="cannot keep the cell up"):
        assert js.optimum(rayleigh.set({"harvest.probability": 0.2}), 128, 256).min_rate_bps == 0


@pytest.mark.parametrize(("downtime", "outage"), [(0.2, None), (0, 0.3), (0.1, 0.4), (0.5, 0.2), (0.3, 1), (0, 0)])
@pytest.mark.slow
def test_the_bound_with_downtime_and_lost_calls_matches_cvxpy(paper, downtime, outage):
    """Each period divides its time between being down, and being up with 0, 1 or 2 calls. Powers are in mW."""
    cp, fade = (
        pytest.importorskip("cvxpy"),
        np.random.default_rng(0).exponential(size=(40, 4)) + np.array([0, 0, 0.3, 0.3]),
    )
    channel = {"voice_path_loss_db": [112, 114], "fading": js.GainSeries(fade), "data_path_loss_db": [112, 118]}
    cell = paper.set({"channel": channel, "radio.orthogonality": 0, "harvest.probability": 0.45})
    per_mw, most, idle = fade * 10 ** ((102 - np.array([112, 118, 112, 114])) / 10), 10**0.9, 10**0.4 + 10**0.3
    calls = np.c_[np.zeros(40), np.sort(10**-1.37 / per_mw[:, 2:]).cumsum(1)]
    time, nats, limits, energy = cp.Variable((40, 3), nonneg=True), 0, [], 0
    for served in range(3):
        codes, power = (cp.Variable((40, 2), nonneg=True) for _ in range(2))
        nats += cp.sum(-cp.rel_entr(codes, codes + cp.multiply(16 / 15 * per_mw[:, :2], power)), axis=0) / 40
        traffic = cp.sum(power, axis=1) + cp.multiply(calls[:, served], time[:, served])
        limits += [cp.sum(codes, axis=1) <= time[:, served], traffic <= most * time[:, served]]
        energy += cp.sum(traffic + idle * time[:, served]) / 40
    limits += [cp.sum(time, axis=1) <= 1, cp.sum(time) / 40 >= 1 - downtime, energy <= 0.45 * 15]
    limits += [time[:, :2] == 0] if outage is None else [cp.sum(time @ np.arange(3)) / 80 >= 1 - outage]
    best = cp.Problem(cp.Maximize(cp.min(nats)), limits).solve(cp.CLARABEL)
    bound = js.optimum(cell.set({"backhaul.capacity_bps": 1e8}), downtime=downtime, voice_outage=outage)
    assert bound.min_rate_bps == pytest.approx(3.6e6 * best / np.log(2), rel=3e-3)
    assert f"{100 * downtime:g} %" in str(bound)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"battery.capacity_j": 4e-3, "battery.alpha": 0.01, "channel.voice_path_loss_db": [106, 110, 113]},
        {"harvest.probability": 0.25, "battery.alpha": 1},
    ],
    ids=["dropping calls", "going down"],
)
def test_a_run_that_passes_the_usual_bound_keeps_to_that_of_its_own_terms(rayleigh, changes):
    cell = rayleigh.set({"harvest.probability": 0.5, "scheduler.adaptive": True}).set(changes)
    run = js.simulate(cell, 16, 30_000, warmup=15_000)
    with warnings.catch_warnings(action="ignore"):
        usual = js.optimum(cell, 64, 512)
    own = js.optimum(run, 64, 512)
    assert 1.2 * usual.min_rate_bps < run.min_rate_bps.mean() < own.min_rate_bps
    assert (own.downtime, own.voice_outage) == pytest.approx((run.downtime.mean(), run.voice_outage.mean()))


@pytest.mark.slow
def test_allowing_only_the_outage_that_cannot_be_avoided_hardly_moves_the_bound(rayleigh):
    cell = rayleigh.set({"harvest.probability": 0.9})
    strict, usual = (js.optimum(cell, 256, 512, voice_outage=x) for x in (0, None))
    assert strict.gap < 2e-3 and strict.radio_rate_bps == pytest.approx(usual.radio_rate_bps, rel=3e-3)


@pytest.mark.slow
def test_on_a_steady_channel_the_downtime_still_limits_the_bound(paper):
    cell = paper.set({"channel.fading": "NoFading", "harvest.probability": 0.3, "power.other_w": 1e-3})
    implied, stated = (js.optimum(cell, 4, 64, downtime=0.3, voice_outage=x).min_rate_bps for x in (None, 0.3))
    assert implied == pytest.approx(stated, rel=0.01) and implied == pytest.approx(5465, rel=0.01)  # in closed form
