import json
import os
import pickle

import jax
import numpy as np
import pytest
from conftest import DATA, python
from scipy import stats

import jaxsched as js
from jaxsched.results import archive

FROZEN = DATA / "format1" / "result.npz"


def test_intervals_are_students():
    samples = np.random.default_rng(0).normal(size=7)
    mean, ci95 = js.estimate(samples)
    np.testing.assert_allclose((mean - ci95, mean + ci95), stats.ttest_1samp(samples, 0).confidence_interval())
    assert js.estimate([3.0]).to_json() == {"mean": 3.0, "ci95": None}
    assert js.Estimate(139_412.0, 211.0).show("bit/s") == "139.4 ± 0.21 kbit/s"


def test_the_frozen_result_opens_reruns_and_resumes(paper):
    old = js.load(FROZEN)
    assert old.scenario == paper and old.settings[:5] == (2, 100, 10, 3, 10) and "jax" in dict(old.settings.versions)
    longer, fresh = js.resume(old, 50), js.simulate(paper, 2, 150, warmup=10, seed=3, record=["battery_j"], stride=10)
    np.testing.assert_allclose(longer.rate_bps, fresh.rate_bps, rtol=1e-3)
    np.testing.assert_allclose(longer.trace["battery_j"], fresh.trace["battery_j"], rtol=1e-4)


def test_save_and_load_keep_everything(tmp_path):
    old = js.load(FROZEN)
    old.save(tmp_path / "deep" / "copy")
    new = js.load(tmp_path / "deep" / "copy")
    jax.tree.map(np.testing.assert_array_equal, new, old)
    assert str(new) == str(old) and "kbit/s" in str(new) and "<table>" in new._repr_html_()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "r.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    with pytest.raises(OSError):
        js.load(FROZEN).save(tmp_path / "r.npz")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_foreign_damaged_and_newer_files_are_refused(tmp_path, monkeypatch):
    path, whole = tmp_path / "r.npz", FROZEN.read_bytes()
    for content in (b"", whole[:2000], whole[:500] + b"x" + whole[501:], pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not"):
            js.load(path)
    archive.write(path, {"format": 2}, {})
    with pytest.raises(ValueError, match="upgrade"):
        js.load(path)


def test_plots_label_their_units_and_keep_text_literal():
    result = js.load(FROZEN)
    assert js.plots.rates(result).get_ylabel() == "average rate (kbit/s)"
    ax = js.plots.trace(result, "battery_j", label="$x^$")
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "battery charge (µJ)" and js.plots.trace(result, "battery_j", ax, seed=1) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.trace["battery_j"].mean(0), rtol=1e-6)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_run_command_mirrors_simulate(cli, paper, tmp_path):
    (tmp_path / "s.toml").write_text(cli("init", "--set", "harvest.probability=0.5")[1])
    out, plot = tmp_path / "r.npz", tmp_path / "r.png"
    flags = ["--set", "battery.capacity_j=200 uJ", "--seeds", "32", "--periods", "1e3", "--json", "--progress"]
    code, printed, log = cli("run", tmp_path / "s.toml", *flags, "--out", out, "--plot", plot)
    expected = js.simulate(paper.set({"harvest.probability": 0.5, "battery.capacity_j": 2e-4}), 32, 1000)
    assert code == 0 and json.loads(printed) == expected.summary() == js.load(out).summary()
    assert "100%" in log and plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "args",
    [
        ["run", "--set", "battery.alpha=nan"],
        ["run", "--set", "battery.alpha"],
        ["run", "missing.toml"],
        ["run", "--seeds", "many"],
        ["run", "--periods", "inf"],
        ["run", "--out", "."],
        ["run", "--plot", "figure.docx"],
        ["sweep", "--axis", "battery.alpha=0:2:3"],
        ["tune", "--param", "battery.alpha=0.5"],
        ["size", "--max-downtime", "5"],
        ["frobnicate"],
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, args):
    code, out, log = cli(*args)
    assert (code, out) == (2, "") and [line[:6] for line in log.splitlines() if line[:7] != "warning"] == ["error:"]


def test_the_module_runs_and_importing_changes_nothing():
    assert python("-m", "jaxsched", "--version", stdout=-1).communicate()[0].strip() == js.__version__
    check = (
        "import sys, jax; before = dict(jax.config.values); import jaxsched;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'pandas', 'pvlib', 'optax', 'matplotlib', 'xarray'} & set(sys.modules);"
        "sys.modules['pvlib'] = None; from jaxsched.cli.main import main; sys.exit(main(['size']))"
    )
    process = python("-c", check, stderr=-1)
    assert "pip install pvlib" in process.communicate()[1] and process.returncode == 2
