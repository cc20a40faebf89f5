"""Results read right in every form: mapped, exported, printed and plotted."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, small

import jaxsched as js


@pytest.mark.slow
def test_a_mapped_result_is_summed_over_its_seeds():
    mapped = jax.vmap(lambda alpha: js.simulate(small({"battery.alpha": alpha}), 5, 70))(jnp.array([0.2, 0.3, 0.6]))
    alone = js.simulate(small({"battery.alpha": 0.6}), 5, 70)
    np.testing.assert_allclose(mapped.estimate("rate_bps").at(2), alone.estimate("rate_bps"), rtol=1e-3)
    assert len(mapped.summary()["jain"]["mean"]) == 3 and "Batch of 3 points" in str(mapped)
    assert mapped.difference("downtime", alone).at(2) == (0, 0)
    mapped.to_csv(text := io.StringIO())
    last = list(csv.DictReader(text.getvalue().splitlines()))[-1]
    assert (last["batch"], last["seed"], np.float32(last["rate_bps_1"])) == ("2", "4", mapped.rate_bps[2, 4, 1])
    assert mapped.to_xarray().rate_bps.dims == ("batch", "seed", "user")
    for refused in (lambda: mapped.save("never.npz"), lambda: js.plots.rates(mapped)):
        with pytest.raises(ValueError, match="point|scenario"):
            refused()


def test_pandas_and_open_files_hold_what_the_csv_does(tmp_path):
    pandas, grid = pytest.importorskip("pandas"), js.load(DATA / "format1" / "unfinished-answer.npz")
    grid.to_csv(tmp_path / "path.csv")
    for mode in ("w", "wb"):
        with open(tmp_path / f"{mode}.csv", mode) as file:
            grid.to_csv(file)
            assert not file.closed
    for name in ("path", "w", "wb"):
        pandas.testing.assert_frame_equal(
            pandas.read_csv(tmp_path / f"{name}.csv"), grid.to_pandas(), check_dtype=False
        )


def test_xarray_holds_the_traces():
    result = js.load(DATA / "format1" / "result.npz")
    assert result.to_xarray().trace_battery_j.sel(seed=1, period=30) == result.trace["battery_j"][1, 3]


def test_tables_print_few_digits_but_tell_values_apart():
    table = str(js.sweep(small(), {"battery.alpha": [1 / 3, 2 / 3], "harvest.probability": [0.500001, 0.5]}, 3, 50))
    assert "0.3333 " in table and "0.500001 " in table


@pytest.mark.slow
def test_rates_that_the_backhaul_cannot_carry_are_marked():
    cell = small({"scheduler": js.MaxRate(), "harvest.probability": 0.9})
    grid = js.sweep(cell, {"backhaul.capacity_bps": [5e5, 2e7], "battery.alpha": [0.2, 0.3]}, 8, 200)
    assert grid.over_backhaul().tolist() == [[True, True], [False, False]]
    assert [line.count(" *") for line in str(grid).splitlines()[2:6]] == [2, 2, 0, 0] and "cannot carry" in str(grid)
    for ax in (js.plots.lines(grid, "sum_rate_bps"), js.plots.heatmap(grid)):
        (marks,) = (x for x in ax.collections if "backhaul" in x.get_label())
        assert marks.get_offsets()[:, 0].tolist() == [5e5, 5e5]
    single = js.simulate(cell.set({"backhaul.capacity_bps": 5e5}), 8, 200)
    assert "cannot carry" in str(single) and "carries" in str(js.plots.rates(single).get_legend_handles_labels())
