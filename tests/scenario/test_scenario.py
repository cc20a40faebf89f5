import codecs
import os

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from conftest import DATA

import jaxsched as js
from jaxsched.scenario import files

TEXT = '# Überblick\n[battery]\ncapacity_j = "200 µJ"\n[harvest]\nkind = "markov"\n[scheduler]\npooled = true\n'


@pytest.mark.parametrize(
    ("path", "given", "expected"),
    [
        ("battery.capacity_j", "410 uJ", 410e-6),
        ("battery.capacity_j", "1.5kWh", 5.4e6),
        ("power.max_traffic_w", "10 dBm", 0.01),
        ("radio.noise_w", "−100 dBm", 1e-13),
        ("backhaul.capacity_bps", "2 Mbps", 2e6),
        ("voice.sinr_target", "-10 dB", 0.1),
        ("battery.alpha", "25%", 0.25),
        ("channel.data_path_loss_db", ["100 dB", 110], [100, 110]),
    ],
)
def test_quantities_read_as_si_numbers(paper, path, given, expected):
    np.testing.assert_allclose(paper.set({path: given}).get(path), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"battery.alpha": 1.5}, "battery.alpha = 1.5 is out of range: give 0 to 1"),
        ({"battery.alpha": float("nan")}, "battery.alpha = nan"),
        ({"battery.alpha": None}, "battery.alpha = None"),
        ({"battery.alpha": True}, "battery.alpha = True"),
        ({"battery.capacity_j": [0.1, 0.2]}, "give one number"),
        ({"battery.alpha": "0,3"}, "decimals with a point"),
        ({"battery.alpah": 0.1}, "Did you mean 'battery.alpha'"),
        ({"batery.alpha": 0.1}, "Did you mean 'battery.alpha'"),
        ({"alpha": 0.1}, "Did you mean 'battery.alpha'"),
        ({"battery.capacity": 0.1}, "Did you mean 'battery.capacity_j'"),
        ({"battery.capacity_j": "9 dBm"}, "battery.capacity_j = '9 dBm'.*wrong unit"),
        ({"backhaul.capacity_bps": "2 MBps"}, "wrong unit"),
        ({"channel.data_path_loss_db": [100, -3]}, r"data_path_loss_db\[1\] = -3"),
        ({"channel.data_path_loss_db": []}, "at least one"),
        ({"channel.data_path_loss_db": [100] * 5000}, "at most 4,096"),
        ({"backhaul.capacity_bps": "100 kbps"}, "voice takes 173 kbit/s"),
        ({"harvest": js.Grid(), "harvest.probability": 0.5}, "harvest is Grid"),
        ({"harvest": js.Rayleigh()}, "give one of"),
        ({"harvest": js.Grid}, "give one of"),
        ({"harvest": "EnergySeries"}, "harvest.energy_j is missing"),
        ({"scheduler": "maxmim"}, "Did you mean 'MaxMin'"),
        ({"voice.remedy": "dorp"}, "Did you mean 'drop'"),
        ({"channel.fading": js.GainSeries(np.ones((5, 2)))}, "9 users"),
        ({"power.sleep_w": 1}, "power.sleep_w = 1 is more"),
    ],
)
def test_bad_values_name_the_field_and_the_mend(paper, changes, message):
    with pytest.raises(ValueError, match=message):
        paper.set(changes)


def test_changes_land_together_in_any_order(paper):
    changes = {
        "scheduler.cap": "user",
        "scheduler": "proportional_fair",
        "backhaul.capacity_bps": 1e5,
        "backhaul.voice_bps": 0,
    }
    assert paper.set(changes).scheduler == js.ProportionalFair("user")
    assert paper == js.scenarios.paper() != paper.set(changes)


@hypothesis.settings(derandomize=True, max_examples=30, deadline=None, database=None)
@hypothesis.given(
    alpha=st.floats(0, 1),
    losses=st.lists(st.floats(1, 250), max_size=5),
    scheduler=st.sampled_from([js.MaxMin(pooled=True), js.ProportionalFair(), js.RoundRobin("sum")]),
    harvest=st.sampled_from([js.Grid(), js.Bernoulli([0.1, 1]), js.PowerSeries([1, 2], 60, True)]),
)
def test_a_file_reads_back_exactly(tmp_path_factory, alpha, losses, scheduler, harvest):
    changes = {"battery.alpha": alpha, "channel.voice_path_loss_db": losses, "scheduler": scheduler, "harvest": harvest}
    scenario, path = js.scenarios.village().set(changes), tmp_path_factory.mktemp("files") / "s.toml"
    js.save_scenario(scenario, path)
    assert js.load_scenario(path) == scenario and path.read_text().isascii()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_read_the_same(tmp_path, paper, encoding):
    (tmp_path / "s.toml").write_bytes(codecs.encode(TEXT.replace("\n", "\r\n"), encoding))
    expected = paper.set({"battery.capacity_j": 2e-4, "harvest": js.Markov(), "scheduler.pooled": True})
    assert js.load_scenario(tmp_path / "s.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha = 0,3", "not valid TOML"),
        ("[battery]\nalpha\u00a0= 0.1", r"line 3.*non-breaking space \(U\+00A0\)"),
        ("preset = \u201cpaper\u201d", "left double quotation mark"),
        ("format = 2", "upgrade"),
        ("[batery]", "Did you mean 'battery'"),
        ("\0\1", "not a text"),
    ],
)
def test_bad_files_are_refused_with_their_cause(tmp_path, text, message):
    (tmp_path / "s.toml").write_text("# a comment\n" + text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        js.load_scenario(tmp_path / "s.toml")


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "s.toml").touch()
    os.truncate(tmp_path / "s.toml", files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 64 MB"):
        js.load_scenario(tmp_path / "s.toml")


def test_the_frozen_scenario_file_opens(paper):
    assert js.load_scenario(DATA / "format1" / "scenario.toml", default="village") == paper


@pytest.mark.parametrize("text", ["", "# all gone\n", "format = 1"])
def test_an_empty_file_is_announced(tmp_path, paper, text):
    (tmp_path / "s.toml").write_text(text)
    with pytest.warns(UserWarning, match="sets nothing"):
        assert js.load_scenario(tmp_path / "s.toml") == paper


def test_a_linear_gain_is_not_quietly_taken_for_decibels(paper, recwarn):
    paper.set({"channel.data_path_loss_db": [0, 0, 100]})
    assert not recwarn.list
    with pytest.warns(UserWarning, match="voice_path_loss_db holds 1e-12.*give 120"):
        paper.set({"channel.voice_path_loss_db": [100, 1e-12]})


def test_equal_scenarios_hash_alike(paper):
    cells = {
        paper,
        paper.set({"battery.capacity_j": "410 uJ"}),
        paper.set({"battery.alpha": 0.5}),
        js.scenarios.village(),
    }
    assert len(cells) == 3 and js.scenarios.paper() in cells
