"""The rest of the site, its off hours and its charge controller, against sums done by hand."""

import numpy as np
import pytest
from conftest import one_link

import jaxsched as js

SITE = {"power": {"max_traffic_w": 1, "circuit_w": 2, "sleep_w": 0.5, "other_w": 3}, "battery.alpha": 1}
NIGHTS = {"power": SITE["power"] | {"off_from_s": 8, "off_until_s": 2, "day_s": 10}}


def test_the_rest_of_the_site_draws_whether_the_cell_is_up_or_down():
    dark = one_link().set(SITE | {"harvest": js.Bernoulli(0), "battery.capacity_j": 16.5})
    run = js.simulate(dark, 1, 5, record=["up", "drawn_j"])
    assert run.trace["up"][0].tolist() == [1, 1, 0, 0, 0]
    np.testing.assert_allclose(run.trace["drawn_j"][0], [6, 6, 3.5, 1, 0], atol=1e-5)


def test_a_disconnected_site_draws_nothing():
    weak = {"harvest": js.Bernoulli(1, 2), "battery.capacity_j": 20, "battery.reconnect": 0.6}
    run = js.simulate(one_link().set(SITE | weak), 1, 60, record=["up", "drawn_j"])
    up, drawn = run.trace["up"][0], run.trace["drawn_j"][0]
    waiting = (up[1:] == 0) & (up[:-1] == 0)
    assert waiting.sum() > 20 and not drawn[1:][waiting].any() and up[30:].any()


@pytest.mark.parametrize("more", [{"harvest": "Grid"}, {"battery.reconnect": 1.0, "battery.capacity_j": 1e4}])
def test_off_hours_draw_nothing_and_are_not_downtime(more):
    voice = {"channel.voice_path_loss_db": [0], "harvest": js.Bernoulli(0)}
    run = js.simulate(one_link().set(SITE | NIGHTS | voice | more), 1, 50, record="drawn_j")
    np.testing.assert_allclose(run.trace["drawn_j"][0], np.tile([0, 0, 6, 6, 6, 6, 6, 6, 0, 0], 5), atol=1e-5)
    assert (run.downtime[0], run.voice_outage[0]) == (0, 0) and run.switched_off[0] == pytest.approx(0.4)


@pytest.mark.slow
def test_off_hours_can_be_swept_and_bounded():
    cell = one_link().set(SITE | NIGHTS | {"harvest": "Grid"})
    found = js.sweep(cell, {"power.off_until_s": [0, 2, 4, 6]}, 16, 100)
    np.testing.assert_allclose(found.min_rate_bps[:, 0], [8e5, 6e5, 4e5, 2e5], rtol=1e-5)
    solar = cell.set({"harvest": js.Bernoulli(1, 0.6 * 5.5)})  # half a watt for data while it is on
    assert js.optimum(solar, 2, 64).min_rate_bps == pytest.approx(0.6e6 * np.log2(1.5), rel=2e-3)


def test_a_run_that_is_all_off_says_so(paper):
    with pytest.warns(UserWarning, match="switched off throughout"):
        js.simulate(one_link().set(SITE | NIGHTS), 1, 2)
    assert paper.set({"power.off_from_s": "23:30", "power.off_until_s": "4 h"}).power.off_s == 4.5 * 3600


@pytest.mark.parametrize(
    ("times", "mend"), [(("23 h", None), "give both"), ((23, 4), "write '23 h'"), (("25 h", "4 h"), "past the day")]
)
def test_bad_off_hours_are_refused(paper, times, mend):
    with pytest.raises(ValueError, match=mend):
        paper.set(dict(zip(("power.off_from_s", "power.off_until_s"), times, strict=True)))


def test_a_cell_that_needs_no_power_is_still_off_in_its_off_hours():
    run = js.simulate(one_link().set({"power": {"off_from_s": 8, "off_until_s": 2, "day_s": 10}}), 1, 10, record="up")
    assert run.trace["up"][0].sum() == 6 and run.downtime[0] == 0


def test_one_sector_of_a_macro_site_has_two_of_its_six_transceivers():
    site, sector = (js.Power.earth("macro", one_sector=x) for x in (False, True))
    assert sector.full_w == pytest.approx(2 * (130 + 4.7 * 20))
    assert (site.max_traffic_w, site.sleep_w) == pytest.approx((3 * sector.max_traffic_w, 3 * sector.sleep_w))
    assert js.Power.earth("pico", one_sector=True) == js.Power.earth("pico")
