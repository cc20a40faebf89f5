import os
import pickle

import jax
import numpy as np
import pytest
from conftest import DATA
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


@pytest.mark.core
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
