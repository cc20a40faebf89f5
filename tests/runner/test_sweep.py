import csv
import json
import shutil
import signal
import time
import warnings

import jax
import numpy as np
import pytest
from conftest import DATA, python, small

import jaxsched as js
from jaxsched.results import archive
from jaxsched.runner import chunks, host

AXES = {"battery.alpha": [0.1, 0.3], "harvest.probability": [0.4, 0.6, 0.8]}
COMMAND = ["sweep", "--axis=battery.alpha=0.1,0.3", "--axis=harvest.probability=0.4:0.8:3", "--seeds=512"]
INTERRUPTIBLE = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    "runpy.run_module('jaxsched', run_name='__main__')"
)


def same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a.metrics, b.metrics)


@pytest.mark.slow
@pytest.mark.parametrize("sun", [[0.4, 0.6, 0.8], np.linspace(0.2, 0.8, 33)], ids=["plain", "stacked"])
def test_each_point_is_simulate_and_numbers_share_a_compilation(paper, compilations, sun):
    js.sweep(paper, AXES | {"harvest.probability": np.multiply(sun, 0.5)}, 13, 10)
    before, grid = compilations(), js.sweep(paper, AXES | {"harvest.probability": sun}, 13, 300, warmup=50, seed=4)
    assert compilations() == before and grid.rate_bps.shape == (2, len(sun), 13, 6)
    alone = js.simulate(paper.set({"battery.alpha": 0.3, "harvest.probability": 0.8}), 13, 300, warmup=50, seed=4)
    np.testing.assert_allclose(grid.rate_bps[1, -1], alone.rate_bps, rtol=1e-4)


@pytest.mark.core
def test_static_axes_differences_and_exports(paper, tmp_path):
    class Tagged(js.MaxMin):
        pass

    Tagged.__name__ = "=cmd$"
    grid = js.sweep(
        paper, {"scheduler": [js.MaxMin(), js.MaxMin(0.03)], "battery.capacity_j": ["100 uJ", 2e-4]}, 16, 500
    )
    gain = grid.difference("sum_rate_bps", {"battery.capacity_j": "100 uJ"})
    paired = js.estimate(grid.sum_rate_bps[0, 1].astype(float) - grid.sum_rate_bps[0, 0])
    assert gain.at((0, 1)) == paired and gain.at((1, 0)) == (0, 0)
    assert paired.ci95 < grid.estimate("sum_rate_bps").ci95[0, 1] / 2
    point = grid.to_xarray().sel({"scheduler": "MaxMin(step_size=0.03)", "battery.capacity_j": 2e-4})
    np.testing.assert_array_equal(point.rate_bps.transpose("seed", "user"), grid.rate_bps[1, 1])
    grid.save(tmp_path / "grid.npz")
    assert js.load(tmp_path / "grid.npz").axes == grid.axes
    grid.axes["scheduler"][1] = Tagged()
    grid.to_csv(tmp_path / "grid.csv")
    rows = list(csv.DictReader((tmp_path / "grid.csv").read_text().splitlines()))
    assert (
        len(rows) == 64
        and rows[-1]["scheduler"] == "'=cmd$"
        and np.float32(rows[-1]["rate_bps_5"]) == grid.rate_bps[1, 1, 15, 5]
    )
    for ax in (js.plots.lines(grid, x="battery.capacity_j"), js.plots.heatmap(grid, "downtime")):
        ax.figure.canvas.draw()
        assert "battery capacity (µJ)" in (ax.get_xlabel(), ax.get_ylabel())


def test_an_axis_over_the_number_of_users(paper):
    with pytest.warns(UserWarning, match="NaN for absent"):
        grid = js.sweep(paper, {"channel.data_path_loss_db": [[110, 120], [110] * 6]}, 16, 100)
    assert np.isnan(grid.rate_bps[0, :, 2:]).all() and np.isfinite(grid.rate_bps[1]).all()
    np.testing.assert_allclose(np.nansum(grid.rate_bps, -1), grid.sum_rate_bps, rtol=1e-6)


@pytest.mark.slow
def test_killed_interrupted_and_doubled_runs_end_bit_identical(paper, tmp_path):
    expected, command = js.sweep(paper, AXES, 512, 6000), [*COMMAND, "--periods=6000", "--out", tmp_path]
    for death, code in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        done = len(list(tmp_path.glob("chunks/*.npz")))
        process = python("-c", INTERRUPTIBLE, *command, stderr=-3)
        while len(list(tmp_path.glob("chunks/*.npz"))) == done and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(death)
        assert process.wait() == code
        assert not (tmp_path / "result.npz").exists()
        next(tmp_path.glob("chunks/*.npz")).unlink()
    twins = [python("-m", "jaxsched", *command, "--json", stdout=-1) for _ in range(2)]
    for twin in twins:
        assert json.loads(twin.communicate()[0])["jain"] == expected.summary()["jain"]
    same(js.load(tmp_path), expected)


def test_a_full_disk_and_damage_cost_only_their_chunks(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "capacity", lambda *_: 16)
    expected, write, run, runs = js.sweep(paper, AXES, 16, 200), archive.write, host.run_chunk, []

    def until_full(path, *rest):
        if path.stem >= "000003":
            raise OSError(28, "No space left on device")
        write(path, *rest)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="repeat the call"):
        patch.setattr(archive, "write", until_full)
        js.sweep(paper, AXES, 16, 200, out=tmp_path)
    same(js.sweep(paper, AXES, 16, 200, out=tmp_path), expected)

    files = sorted(tmp_path.glob("chunks/*.npz"))
    content = bytearray(files[0].read_bytes())
    content[content.index(expected.rate_bps[0, 0].tobytes())] ^= 1
    files[0].write_bytes(content)
    files[1].write_bytes(b"")
    shutil.copy(files[3], files[2])
    (tmp_path / "sweep.json").write_text("{")
    monkeypatch.setattr(host, "run_chunk", lambda *args: runs.append(1) or run(*args))
    with pytest.warns(UserWarning, match="damaged"):
        same(js.sweep(paper, AXES, 16, 200, out=tmp_path), expected)
    assert len(runs) == 3


def test_the_frozen_folder_resumes_and_refuses_other_sweeps(paper, tmp_path):
    folder, axes = shutil.copytree(DATA / "format1" / "sweep", tmp_path / "sweep"), {"battery.alpha": [0.1, 0.3]}
    frozen, before = js.load(folder), {file: file.read_bytes() for file in folder.rglob("*.*")}
    for scenario, other, seeds, message in [
        (paper, axes, 5, "seeds is 4 there and 5 here"),
        (paper, {"battery.alpha": [0.1, 0.4]}, 4, "axes.battery.alpha"),
        (paper.set({"harvest.probability": 0.5}), axes, 4, "harvest.probability is 0.8 there and 0.5 here"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.sweep(scenario, other, seeds, 100, out=folder)
    assert before == {file: file.read_bytes() for file in folder.rglob("*.*")}
    (folder / "chunks" / "000001.npz").unlink()
    with pytest.warns(UserWarning, match="cannot be checked that its chunks come from today's model"):
        np.testing.assert_allclose(js.sweep(paper, axes, 4, 100, out=folder).rate_bps, frozen.rate_bps, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False])
def test_a_folder_never_mixes_two_versions_of_a_built_in_part(tmp_path, monkeypatch, finished):
    def run():
        return js.sweep(small(), {"battery.alpha": [0.1, 0.3]}, 16, 50, out=tmp_path).harvested_j

    monkeypatch.setattr(chunks, "capacity", lambda *_: 16)
    before, step = run(), js.Bernoulli.step
    with monkeypatch.context() as patch, warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("ignore", js.UnsettledWarning)
        patch.setattr(js.Bernoulli, "step", lambda *args: step(*args))  # other code that computes the same
        patch.setattr(archive, "source_digest", lambda: "edited")
        patch.setattr(host, "run_chunk", None)
        np.testing.assert_array_equal(run(), before)
    if not finished:
        (tmp_path / "result.npz").unlink(), (tmp_path / "chunks" / "000001.npz").unlink()
    monkeypatch.setattr(js.Bernoulli, "step", lambda *args: (2 * step(*args)[0], None))
    with pytest.warns(UserWarning, match="The model has changed"):
        np.testing.assert_allclose(run(), 2 * before, rtol=1e-6)
    (earlier,) = tmp_path.glob("earlier-*")
    assert len(list(earlier.glob("chunks/*"))) == 1 + finished
    assert not finished or (js.load(earlier).harvested_j == before).all()


def test_a_folder_with_someone_elses_result_is_refused(paper, tmp_path):
    (tmp_path / "result.npz").write_text("mine")
    with pytest.raises(ValueError, match="not this sweep's"):
        js.sweep(paper, AXES, 16, 100, out=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["result.npz"]


@pytest.mark.parametrize(
    "axes", [{}, {"battery.alpha": []}, {"battery.alpha": 0.3}, {"battery.alpha": [0.3, 2]}, {"x": [1]}]
)
def test_bad_axes_write_nothing(paper, tmp_path, axes):
    with pytest.raises(ValueError):
        js.sweep(paper, axes, out=tmp_path / "new")
    assert not list(tmp_path.iterdir())
