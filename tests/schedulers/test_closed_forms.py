"""Cases whose answers are known without a simulator."""

import numpy as np
import pytest
from conftest import one_link

import jaxsched as js


def equal_users(users, snr, fading):
    changes = {"channel.data_path_loss_db": [0] * users, "channel.fading": fading, "harvest": js.Grid()}
    return one_link().set(changes | {"power.max_traffic_w": snr, "period_s": 2e-3})


@pytest.mark.parametrize(("users", "bits"), [(1, 2.90651), (2, 3.65858), (6, 4.51628)])
@pytest.mark.slow
def test_the_best_of_k_rayleigh_users(users, bits):
    run = js.simulate(equal_users(users, 10, js.Rayleigh()), 32, 10_000)
    assert run.sum_rate_bps.mean() / 1e6 == pytest.approx(bits, rel=2e-3)


@pytest.mark.parametrize(
    ("chance", "alpha", "bits"),
    [(0.1, 0.1, 0.290231), (0.1, 0.251, 0.341738), (0.3, 0.3, 0.678428), (0.5, 0.5, 0.975504), (0.5, 0.678, 1.007851)],
)
def test_a_fixed_fraction_on_one_link(chance, alpha, bits):
    run = js.simulate(one_link(chance).set({"battery.alpha": alpha}), 64, 50_000, warmup=100)
    assert run.min_rate_bps.mean() / 2e6 == pytest.approx(bits, rel=3e-3)


@pytest.mark.slow
def test_more_tones_bring_the_best_of_100_within_1_percent():
    def mean_peak(tones):
        run = js.simulate(equal_users(100, 1e-4, js.Jakes(speed_m_s=30, tones=tones)), 16, 4000)
        return run.sum_rate_bps.mean() / 1e6 * np.log(2) / 1e-4

    harmonic = np.sum(1 / np.arange(1, 101))  # the mean of the largest of 100 exponentials
    assert 0.95 < mean_peak(16) / harmonic < 0.98 and mean_peak(128) == pytest.approx(harmonic, rel=0.01)


def test_round_robin_is_fair_in_a_cell_that_is_up_every_other_period():
    flicker = {"harvest": js.EnergySeries([2, 0], repeat=True), "battery.alpha": 1, "power.circuit_w": 1}
    cell = one_link().set(flicker | {"channel.data_path_loss_db": [0] * 4, "scheduler": js.RoundRobin()})
    run = js.simulate(cell.set({"battery.initial": 0}), 1, 800)
    assert run.downtime[0] == 0.5
    np.testing.assert_allclose(run.rate_bps[0], 1e6 / 8, rtol=1e-5)


@pytest.mark.parametrize("cap", [None, "user", "sum"])
@pytest.mark.slow
def test_max_rate_shares_a_tie(cap):
    cell = equal_users(4, 3, js.NoFading()).set({"scheduler.cap": cap, "channel.data_path_loss_db": [20, 0, 0, 0]})
    run = js.simulate(cell.set({"backhaul.capacity_bps": 6e6}), 1, 10)
    np.testing.assert_allclose(run.rate_bps[0], [0, *[2e6 / 3] * 3], rtol=1e-4)
