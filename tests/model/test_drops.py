"""3GPP's rural layout, and drops that the user gives."""

import runpy

import jax
import numpy as np
import pytest
from conftest import DATA, small

import jaxsched as js

PERCENTS = [5, 50, 95]
CONFIGURATION_A = {"spacing_m": 1732, "tilt_deg": 10, "relief_db": 0, "indoors": 0.5, "in_cars": 0.5}
LAYOUT = js.scenarios.rural_macro().set({"channel.fading": "NoFading", "scheduler": "RoundRobin", "radio.subbands": 1})


@pytest.mark.slow
def test_the_geometry_is_that_of_3gpps_calibration_and_of_a_plain_model():
    plain = runpy.run_path(str(DATA / "rural_macro.py"))["geometry_db"]
    run = js.simulate(LAYOUT, 4096, 10)
    found = np.percentile(run.geometry_db, PERCENTS)
    print("geometry:", found)
    assert (abs(found - [-3.18, 4.36, 21.83]) <= [1, 1, 2]).all()
    np.testing.assert_allclose(found, np.percentile(plain(6000, 6, 12, 0.4, 0.2, 20_000), PERCENTS), atol=0.4)
    dense = js.simulate(LAYOUT.set({"channel.placement": CONFIGURATION_A}), 4096, 10).geometry_db
    np.testing.assert_allclose(
        *(np.percentile(x, PERCENTS) for x in (dense, plain(*CONFIGURATION_A.values(), 20_000))), atol=0.4
    )

    assert run.to_pandas(pooled=True).filter(like="path_loss").shape == (1, 20)  # it has no voice user
    bits = np.minimum(0.9 * np.log2(1 + 10 ** ((run.geometry_db - 1) / 10)), 5.5547)
    np.testing.assert_allclose(run.rate_bps, 50 * 144e3 * 0.9 * bits / 10, rtol=1e-4)
    quiet = js.simulate(LAYOUT.set({"channel.placement.load": 0}), 4096, 10)
    np.testing.assert_allclose(quiet.geometry_db, 46 - run.path_loss_db + 174 - 7 - 10 * np.log10(9e6), atol=1e-3)


@pytest.mark.slow
def test_the_layouts_numbers_can_be_swept_and_the_tilt_has_a_gradient():
    axes = {"channel.placement.tilt_deg": [3.9, 4.1], "channel.placement.spacing_m": [3000, 6000]}
    grid = js.sweep(LAYOUT, axes, 256, 10)

    def geometry(tilt_deg):
        return js.simulate(LAYOUT.set({"channel.placement.tilt_deg": tilt_deg}), 256, 10).geometry_db.mean()

    means = grid.geometry_db.mean((-1, -2))
    assert geometry(4.1) == pytest.approx(means[1, 1], abs=1e-3) and abs(means[0, 0] - means[0, 1]) > 0.1
    assert jax.grad(geometry)(4.0) == pytest.approx((means[1, 1] - means[0, 1]) / 0.2, rel=0.05)


def test_seed_i_takes_row_i_of_the_users_drops():
    losses_db = np.random.default_rng(0).uniform(100, 120, (700, 2))
    cell = small({"channel.placement": js.Measured(losses_db), "channel.voice_path_loss_db": [99]})
    run = js.simulate(cell, 1100, 1, seed=3)
    np.testing.assert_allclose(run.path_loss_db, losses_db[np.arange(1100) % 700], rtol=1e-6)
    assert (run.voice_path_loss_db == 99).all() and "geometry_db" not in run.metrics


@pytest.mark.slow
def test_measured_sinrs_hold_on_every_route():
    sinr_db = np.random.default_rng(0).uniform(0, 20, (5, 2))
    cell = small({"radio": js.Ofdma(subbands=1), "harvest": "Grid", "channel.placement": js.Measured(sinr_db=sinr_db)})
    both = cell.set({"channel.placement": {"path_loss_db": np.full((5, 2), 80), "power_w": 1}})
    grid = js.sweep(both, {"power.max_traffic_w": [1, 10]}, 5, 1)
    np.testing.assert_allclose(grid.geometry_db, [sinr_db, sinr_db + 10], atol=1e-3)
    mapped = jax.jit(jax.vmap(lambda seed: js.simulate(cell, 5, 1, seed=seed).geometry_db))(np.arange(2))
    np.testing.assert_allclose(mapped, [sinr_db] * 2, atol=1e-3)
    picked = jax.vmap(lambda key: js.rollout(cell, key, 1).geometry_db)(jax.random.split(jax.random.key(0), 64))
    np.testing.assert_allclose(np.unique(np.round(picked[:, 0], 4)), np.sort(sinr_db[:, 0]), atol=1e-3)


@pytest.mark.parametrize(
    ("placement", "message"),
    [
        ({"kind": "Measured"}, "give path_loss_db, rsrp_dbm or sinr_db"),
        ({"kind": "Measured", "sinr_db": [[1, 2, 3]]}, "3 columns"),
        ({"kind": "Measured", "sinr_db": [[1, 2]], "path_loss_db": [[1, 2], [3, 4]]}, "same drops"),
        ({"kind": "RuralMacro", "indoors": 0.9}, "indoors = 0.9 and in_cars = 0.2"),
    ],
)
def test_bad_drops_name_their_mend(placement, message):
    with pytest.raises(ValueError, match=message):
        small({"channel.placement": placement})
