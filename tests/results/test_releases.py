"""What earlier releases saved still opens, resumes and finishes. They wrote the files in `data/format1`."""

import dataclasses
import shutil

import numpy as np
import pytest
from conftest import DATA, small

import jaxsched as js
from jaxsched.engine.meters.kinds import BIN_WIDTH

FROZEN = DATA / "format1"
OLD_WAITS = {"waits", "tally.chosen_wait"} | {
    f"{x}.waiting_files{end}" for x, end in [("tally.sums", ""), ("totals", ".value"), ("totals", ".residue")]
}
"""How earlier releases measured percentiles and file times. In a resumed run those cover the new periods."""


def test_a_result_with_the_state_of_a_harvest_resumes():
    old = js.load(FROZEN / "result-markov.npz")
    longer, fresh = js.resume(old, 60), js.simulate(old.scenario, 2, 130, warmup=5)
    for name in old.metrics:
        np.testing.assert_allclose(longer.metrics[name], fresh.metrics[name], rtol=1e-3, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("manifest_lost", [False, True])
def test_an_unfinished_sweep_finishes_and_keeps_its_chunk(tmp_path, manifest_lost):
    folder, answer = (
        shutil.copytree(FROZEN / "unfinished", tmp_path / "sweep"),
        js.load(FROZEN / "unfinished-answer.npz"),
    )
    if manifest_lost:
        (folder / "sweep.json").unlink()
    with pytest.raises(ValueError, match="another sweep|not this sweep's"):
        js.sweep(answer.scenario.set({"scheduler.adaptive": True}), answer.axes, 3, 100, out=folder)
    found = js.sweep(answer.scenario, answer.axes, 3, 100, out=folder)
    np.testing.assert_array_equal(found.rate_bps[0], answer.rate_bps[0])
    np.testing.assert_allclose(found.rate_bps[1], answer.rate_bps[1], rtol=1e-3)


def test_new_fields_move_no_positional_argument():
    class Mine(js.MaxMin):
        extra: float = js.number(0.0)

    assert Mine(0.1, 1, 1, 0, True, "paper", 7).extra == 7 and js.MaxMin(0.1, 1, 1, 0, True, "paper").solver == "paper"


def test_a_subclass_still_sees_two_multipliers():
    lam, mu = js.MaxMin().init(6, 4)
    assert lam.shape == mu.shape == (6, 4)


@pytest.mark.filterwarnings("ignore:The queue")
@pytest.mark.slow
def test_a_frozen_result_with_every_optional_part_opens_and_resumes():
    old = js.load(DATA / "format1" / "result-every-part.npz")
    assert old.scenario.power.off_from_s == 0.08 and isinstance(old.scenario.policy, js.EnergyPrice)
    with pytest.warns(UserWarning, match="finite traffic and policies with off hours has been corrected"):
        resumed = js.resume(old, 30)
    unbroken = js.simulate(old.scenario, 2, 100, warmup=10)
    assert old.final_state.keys() - resumed.final_state.keys() <= OLD_WAITS
    with pytest.warns(UserWarning, match="voice_outage cannot be pooled"):
        assert old.estimate("voice_outage").mean == pytest.approx(old.voice_outage.mean())
    with pytest.warns(UserWarning, match="delay_p95_s cannot be pooled"):
        assert np.isfinite(old.difference("delay_p95_s", unbroken).mean).all()
    with pytest.raises(ValueError, match="needs a histogram"):
        old.estimate("delay_p99_s")
    for name in ("harvested_j", "offered_bps", "switched_off", "call_blocking"):  # the correction changes the others
        np.testing.assert_allclose(resumed.metrics[name], unbroken.metrics[name], rtol=1e-3)
    left, before = (run.final_state["state.queues.bits.value"].T - run.queued_bits for run in (resumed, old))
    np.testing.assert_allclose(left, before, atol=1)  # so the queues went on from where they were
    left, before = (run.final_state["state.charge.value"] - run.stored_j for run in (resumed, old))
    np.testing.assert_allclose(left, before, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("manifest_lost", [False, True])
def test_an_unfinished_sweep_of_a_corrected_model_finishes_without_its_old_chunk(tmp_path, manifest_lost):
    folder = shutil.copytree(FROZEN / "unfinished-files", tmp_path / "sweep")
    if manifest_lost:
        (folder / "sweep.json").unlink()
    call = small({"traffic": js.Files(20, 2e4)}), {"scheduler": ["MaxMin", "MaxWeight"]}, 2, 60
    with pytest.warns(UserWarning, match="The model has changed"):
        found = js.sweep(*call, out=folder)
    np.testing.assert_array_equal(found.delay_s, js.sweep(*call).delay_s)
    assert len(list(folder.glob("earlier-*/chunks/*.npz"))) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The queue")
def test_the_files_of_0_3_with_lte_files_and_sleep_open_and_resume():
    old = js.load(FROZEN / "0.3" / "result.npz")
    assert js.load_scenario(FROZEN / "0.3" / "scenario.toml") == old.scenario and old.asleep.min() > 0.1
    with pytest.warns(UserWarning, match="kept its delays only to 4.4%, latency included"):
        resumed = js.resume(old, 90)
    unbroken = js.simulate(old.scenario, 2, 240, warmup=10)
    assert old.final_state.keys() <= resumed.final_state.keys() and old.estimate("delay_p99_s").mean.min() > 0
    np.testing.assert_allclose(resumed.histograms["delay"], unbroken.histograms["delay"], rtol=2e-3)
    np.testing.assert_allclose(resumed.delay_p95_s, unbroken.delay_p95_s, rtol=BIN_WIDTH)
    for name in old.metrics.keys() - {"delay_p95_s"}:
        np.testing.assert_allclose(
            resumed.metrics[name], unbroken.metrics[name], rtol=2e-3, atol=1e-2 * ("bits" in name) + 1e-9
        )


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The queue", "ignore:Data user", "ignore:The model has changed", "ignore:.* was begun"
)
def test_an_unfinished_sweep_of_0_3_finishes(tmp_path):
    folder = shutil.copytree(FROZEN / "0.3" / "unfinished", tmp_path / "sweep")
    answer = js.load(FROZEN / "0.3" / "unfinished-answer.npz")
    found = js.sweep(answer.scenario, answer.axes, 32, 100, out=folder)
    # That release had only the histogram of whole delays, so the percentile is read from that one in both.
    as_released = dataclasses.replace(found, histograms={name: found.histograms[name] for name in answer.histograms})
    for name in ("asleep", "delay_s", "delay_p95_s"):
        np.testing.assert_allclose(as_released.estimate(name).mean, answer.estimate(name).mean, rtol=0.01)
