"""The LTE cell against theory, ns-3 and Sionna."""

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import reference
from scipy import integrate

import jaxsched as js

RADIO = reference("radio")
NS3 = js.RateTable(RADIO["ns3_cqi_thresholds_db"], np.array(RADIO["ns3_bits_in_24_blocks_by_cqi"]) / (24 * 144))
NS3_SINR_DB = [60, 15.87, 13.93, 9.49, 3.47]


def cell(sinr_db, changes=None, **radio):
    """On the grid at 1 W, with these mean SINRs."""
    radio = js.Ofdma(**{"blocks": 25} | radio)
    noise_dbw = -204 + 7 + 10 * np.log10(radio.blocks * 180e3)
    channel = {"data_path_loss_db": -noise_dbw - np.array(sinr_db), "voice_path_loss_db": [], "fading": "Rayleigh"}
    base = {"radio": radio, "channel": channel, "power.max_traffic_w": 1, "harvest": "Grid", "period_s": 1e-3}
    return js.Scenario().set(base | {"backhaul.capacity_bps": 1e10, "scheduler": "MaxRate"}).set(changes or {})


def curve_bps(sinr, blocks=25):
    return blocks * 144e3 * 0.9 * np.minimum(0.9 * np.log2(1 + sinr / 10**0.1), 5.5547)


@pytest.mark.parametrize("subbands", [4, pytest.param(1, marks=pytest.mark.slow)])
def test_the_best_of_k_rayleigh_users(subbands):
    for sinr_db in (-5, 10):
        expected = integrate.quad(
            lambda g, x=sinr_db: curve_bps(10 ** (x / 10) * g) * 5 * (1 - np.exp(-g)) ** 4 * np.exp(-g), 0, 40
        )[0]
        run = js.simulate(cell([sinr_db] * 5, subbands=subbands), 32, 2000)
        assert run.sum_rate_bps.mean() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("fading", "radio"), [("Rayleigh", {}), ("Jakes", {"rates": "256QAM"})])
def test_adaptive_max_min_nears_the_bound(fading, radio):
    lte = cell([-2, 3, 8, 13, 18, 23], {"scheduler": js.MaxMin(adaptive=True), "channel.fading": fading}, **radio)
    run = js.simulate(lte, 16, 200_000, warmup=50_000)
    print("of the bound:", share := run.min_rate_bps.mean() / js.optimum(lte).min_rate_bps)
    assert 0.96 <= share <= 1.01


def test_ns3s_single_user_rates_are_met_exactly():
    lone = cell([0], {"channel.fading": "NoFading"}, blocks=24, block_error=0, rates=NS3)
    for sinr_db, kilobytes in zip(NS3_SINR_DB, [2196, 1383, 1191, 775, 421], strict=True):
        losses_db = lone.channel.data_path_loss_db - sinr_db
        run = js.simulate(lone.set({"channel.data_path_loss_db": losses_db}), 1, 64)
        assert run.sum_rate_bps[0] == pytest.approx(8e3 * kilobytes, rel=1e-6)
    for threshold_db, bits in zip(NS3.sinr_db, RADIO["ns3_bits_in_24_blocks_by_cqi"], strict=True):
        run = js.simulate(lone.set({"channel.data_path_loss_db": lone.channel.data_path_loss_db - threshold_db}), 1, 64)
        assert run.sum_rate_bps[0] == pytest.approx(1e3 * bits, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheduler", "kilobytes", "tolerance"),
    [(js.MaxMin(adaptive=True), 174.6, 0.02), (js.ProportionalFair(), [457.9, 280.1, 241.8, 151.9, 79.8], 0.06)],
)
def test_ns3s_schedulers(scheduler, kilobytes, tolerance):
    changes = {"channel.fading": "NoFading", "scheduler": scheduler}
    run = js.simulate(cell(NS3_SINR_DB, changes, blocks=24, block_error=0, rates=NS3), 1, 60_000, warmup=20_000)
    print("ns-3:", run.rate_bps[0] / 8e3 / kilobytes)
    np.testing.assert_allclose(run.rate_bps[0] / 8e3, kilobytes, rtol=tolerance)


@pytest.mark.slow
def test_sionnas_proportional_fair():
    """Its discount factor of 0.98 is a window of 50 slots."""
    lte = cell(np.linspace(0, 18, 10), {"scheduler": js.ProportionalFair(window=50)}, blocks=52, subbands=1)
    found = js.simulate(lte, 16, 20_000, warmup=4000).sum_rate_bps.mean()
    print("Sionna:", found / 24.35e6)
    assert found == pytest.approx(24.35e6, rel=0.03)


@pytest.mark.parametrize("name", ["cqi_64qam", "cqi_256qam", "mcs_64qam", "mcs_256qam"])
def test_the_standards_tables_lie_just_under_the_curve(name):
    index, kind = name.split("_")
    table = cell([0], {"radio.rates": {"kind": kind, "index": index}}).radio.rates
    entries = np.sort(np.array(RADIO[name]["Qm"]) * RADIO[name]["R_x1024"] / 1024)
    sinr = 10 ** np.linspace(-1.5, 3, 400)
    expected = np.r_[0, entries][np.searchsorted(entries, 0.9 * np.log2(1 + sinr / 10**0.1), side="right")]
    np.testing.assert_allclose(table.bits(jnp.asarray(sinr)), expected, rtol=1e-6)


def test_a_bandwidth_gives_the_standards_blocks_and_peak_rate():
    for name, table in RADIO["blocks_by_mhz"].items():
        for mhz, blocks in table.items():
            radio = js.Ofdma(bandwidth_mhz=mhz, spacing_khz=30 if "30" in name else 15, standard=name.split("_")[0])
            assert radio.resources == blocks
    assert [js.Ofdma(bandwidth_mhz=mhz).resources for mhz in (10, 40)] == [50, 216]
    wide = {"radio": {"bandwidth_mhz": 100, "spacing_khz": 30, "block_error": 0, "rates": "256QAM"}}
    peak_bps = js.simulate(cell([70], wide | {"channel.fading": "NoFading"}), 1, 32).sum_rate_bps[0]
    assert peak_bps == pytest.approx(1e6 * RADIO["peak_rate_mbps"]["100MHz_30k_4layers_256QAM"] / 4, rel=0.005)
    assert cell([0], wide).set({"radio.blocks": 11}).radio.resources == 11


def test_calls_take_blocks_before_data_and_unused_blocks_draw_nothing():
    lte = cell([10], {"channel.fading": "NoFading", "voice.codec_bps": 1e6, "traffic": js.SteadyRate(1e9)})
    lte = lte.set({"channel.voice_path_loss_db": lte.channel.data_path_loss_db + np.array([0, 10, 20])})
    calls = 1e6 / curve_bps(np.array([10.0, 1.0]))  # the third call would need more than the band
    with pytest.warns(RuntimeWarning, match="grows"):
        full = js.simulate(lte, 1, 64)
    assert full.voice_outage[0] == pytest.approx(1 / 3)
    assert full.sum_rate_bps[0] == pytest.approx((1 - calls.sum()) * curve_bps(10.0), rel=1e-5)
    light = js.simulate(lte.set({"traffic.rate_bps": 5e5}), 1, 64)
    radiated_w = calls.sum() + 5e5 / curve_bps(10.0)
    assert light.drawn_j[0] / 0.064 == pytest.approx(lte.power.idle_w + radiated_w, rel=1e-5)


@pytest.mark.parametrize(
    ("fading", "radio"),
    [
        (js.Jakes(4, 2e9), {"subbands": 3, "delay_spread_s": 1e-7}),
        pytest.param("Rayleigh", {"subbands": 8, "delay_spread_s": 3e-7}, marks=pytest.mark.slow),
        pytest.param("Rayleigh", {"subbands": 13, "modes": 4}, marks=pytest.mark.slow),
    ],
)
def test_subbands_are_correlated_as_the_delay_spread_and_the_speed_say(fading, radio):
    from scipy.special import j0

    lte = cell([0], {"channel.fading": fading, "channel.data_path_loss_db": [0, 0]}, **radio)
    gains = js.simulate(lte, 256, 512, record="subband_gain").trace["subband_gain"].astype(float)
    apart_hz = np.arange(lte.radio.subbands) * 4.5e6 / lte.radio.subbands
    np.testing.assert_allclose(gains.mean((0, 1)), 1, atol=0.03)
    assert np.mean(gains < 0.1) == pytest.approx(1 - np.exp(-0.1), rel=0.05)
    expected = 1 / (1 + (2 * np.pi * apart_hz * lte.radio.delay_spread_s) ** 2)
    np.testing.assert_allclose(np.corrcoef(gains.reshape(-1, len(apart_hz)).T)[0], expected, atol=0.03)
    assert abs(np.corrcoef(gains[:, :, 0].ravel(), gains[:, :, 1].ravel())[0, 1]) < 0.02
    later = j0(2 * np.pi * 4 * 2e9 / 3e8 * 8e-3) ** 2 if isinstance(fading, js.Jakes) else 0
    assert np.corrcoef(gains[:, 8:].ravel(), gains[:, :-8].ravel())[0, 1] == pytest.approx(later, abs=0.04)


def test_a_fading_of_the_users_own_is_flat():
    class Halved(js.Jakes):
        def step(self, fixed, state, draws):
            return super().step(fixed, state, draws)[0] / 2, state

    run = js.simulate(cell([0], {"channel.fading": Halved()}), 2, 32, record="subband_gain")
    gains = run.trace["subband_gain"]
    assert len(js.plots.trace(run, "subband_gain").lines) == 4
    assert np.ptp(gains, axis=-1).max() == 0 < np.ptp(gains)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"radio": {"rates": "64QAM", "noise_figure_db": 0, "blocks": 6}, "scheduler": "ProportionalFair"}]
)
def test_gradients_of_the_battery_and_alpha_are_within_a_tenth_of_secants(changes):
    lte = js.scenarios.paper().set({"radio": js.Ofdma(25), "channel.fading": "Rayleigh", "scheduler.adaptive": True})
    lte = lte.set({"harvest.probability": 0.5, "battery": {"capacity_j": 8e-5, "alpha": 0.35}}).set(changes)
    found = js.check_gradient(lte, ["battery.capacity_j", "battery.alpha"], "min_rate_bps", 512, 3000, step=0.04)
    print(found)
    np.testing.assert_allclose(found.gradient.mean, found.finite_difference.mean, rtol=0.1)


def test_the_smooth_model_has_a_curve_through_a_table():
    sinr = jnp.asarray(10 ** np.linspace(-1, 2.3, 20_000))
    curve = NS3.smoothed(0.09).bits(sinr)
    assert abs(np.mean(curve - NS3.bits(sinr))) < 1e-3 and 0 <= np.diff(curve).min() <= np.diff(curve).max() < 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radio.subbands": 26}, "subbands = 26 is more than the 25 blocks"),
        ({"radio.subbands": 2.5}, "radio.subbands = 2.5 .* whole number"),
        ({"radio.bandwidth_mhz": 7}, "bandwidth_mhz = 7 .* 5, 10"),
        ({"radio": {"bandwidth_mhz": 10, "spacing_khz": 30, "standard": "lte"}}, "spacing_khz = 30 .* LTE"),
        ({"radio": {"bandwidth_mhz": 10, "blocks": 25}}, "give one"),
        (
            {"radio.rates": {"kind": "RateTable", "sinr_db": [3, 1], "bits_per_element": [1, 2]}},
            r"\[1\] = 1 .* ascending",
        ),
        ({"radio.rates": {"kind": "RateTable", "sinr_db": [1, 3], "bits_per_element": [1]}}, "same number"),
        ({"radio.rates": {"kind": "RateTable", "sinr_db": [1, 3], "bits_per_element": [2, 1]}}, "rise"),
        ({"scheduler": js.MaxMin(solver="paper")}, "solver = 'paper' .* Ofdma"),
    ],
)
def test_bad_input_names_its_mend(changes, message):
    with pytest.raises(ValueError, match=message):
        cell([0], changes)


def test_tune_refuses_the_bandwidth_before_it_starts():
    with pytest.raises(ValueError, match="give radio.blocks"):
        js.tune(cell([0], {"radio.bandwidth_mhz": 10}), "sum_rate", {"radio.bandwidth_mhz": (5, 20)}, periods=10**9)


def test_vehicles_and_too_few_modes_warn():
    with pytest.warns(UserWarning, match="vehicle"):
        cell([0], {"channel.fading": js.Jakes("30 km/h")})
    with pytest.warns(UserWarning, match="modes = 2"):
        js.Ofdma(subbands=8, modes=2, delay_spread_s=1e-6)
