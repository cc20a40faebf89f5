"""Tables from pandas and from CSV files, presets by name, and counts of users."""

import io

import numpy as np
import pandas as pd
import pytest
from conftest import small

import jaxsched as js

LTE = js.scenarios.rural_macro()
ONE_USER = LTE.set({"channel.data_users": 1})


@pytest.mark.parametrize(
    ("table", "place"),
    [
        (np.ma.masked_equal([[9.0, 4], [5, -99]], -99), "row 1, column 1"),
        (list(np.ma.masked_equal([[9, 4], [5, -99]], -99)), "row 1, column 1"),
        (np.array([[9, 4], [5, np.nan]]), "row 1, column 1"),
        ([[9, 4], [5, None]], "row 1, column 1"),
        ([["9", "4"], ["5", "-"]], "row 1, column 1 holds '-'"),
        (pd.read_csv(io.StringIO("a,b\n9,4\n5,-\n")), "row 1, column 'b' holds '-'"),
        (pd.DataFrame({"a": [9, 5], "b": [4, None]}).convert_dtypes(), "row 1, column 'b'"),
    ],
)
def test_every_kind_of_missing_cell_is_named_with_a_remedy(table, place):
    with pytest.raises(ValueError, match=rf"sinr_db\[1, 1\] is missing: {place}.*[Dd]rop such rows"):
        js.Measured(sinr_db=table)


def test_any_numeric_table_is_taken():
    frame = pd.DataFrame({"a": [7.5, 5], "b": [3, 6]})
    unmasked = np.ma.masked_invalid(frame.to_numpy())
    for table in (frame, frame.convert_dtypes(), frame.astype(str), frame.astype("category"), unmasked):
        np.testing.assert_array_equal(js.Measured(sinr_db=table).sinr_db, [[7.5, 3], [5, 6]])
    np.testing.assert_array_equal(js.Measured(sinr_db=frame.b).sinr_db, [[3], [6]])
    np.testing.assert_array_equal(js.PowerSeries(frame[["b"]]).power_w, [3, 6])
    with pytest.raises(ValueError, match=r"\[1, 0\] = 'LTE', in row 1, column 'a', cannot be read"):
        js.Measured(sinr_db=pd.DataFrame({"a": ["3", "LTE"]}))
    with pytest.raises(ValueError, match=r"as \[drop, user\]"):
        js.Measured(sinr_db=[3, 6])


def test_an_rsrp_in_another_field_is_caught():
    rsrp = pd.Series([-98.0, -90, -86], name="RSRP")
    with pytest.raises(ValueError, match=r"Measured\(rsrp_dbm=...\), and do not change their sign"):
        js.Measured(path_loss_db=rsrp.to_frame().to_numpy())
    with pytest.raises(ValueError, match="rsrp_dbm"):
        small({"channel.data_path_loss_db": rsrp.to_numpy()})
    with pytest.raises(ValueError, match="rsrp_dbm"):
        js.Measured(sinr_db=[[-110]])
    with pytest.warns(UserWarning, match="median of -90 dB.*rsrp_dbm"):
        js.Measured(sinr_db=rsrp.to_frame().to_numpy())
    with pytest.warns(UserWarning, match="column called 'RSRP'"):
        js.Measured(path_loss_db=-rsrp)
    with pytest.raises(ValueError, match="power of one subcarrier.*use Ofdma"):
        small({"channel.placement": js.Measured(rsrp_dbm=[[-90, -90]])})


def loaded(tmp_path, lines, text, encoding="utf-8"):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    (tmp_path / "cell.toml").write_text(f'preset = "rural_macro"\nchannel.data_users = 1\n{lines}')
    return js.load_scenario(tmp_path / "cell.toml")


WALK = '[channel.placement]\nkind = "Measured"\nsinr_db = { file = "log.csv", column = "SNR"%s }'


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Höhe,SNR\n1,7.5\n2,-3\n3,12.25\n", "utf-8-sig"),
        ("Höhe;SNR\r\n1;7,5\r\n2;-3\r\n3;12,25\r\n", "cp1252"),
        ("Höhe\tsnr \n1\t7.5\n2\t−3\n3\t12.25\n", "utf-16"),
        ('A walk on 1 May\n\n"Höhe","SNR"\n"1","7,5"\n"2","-3"\n"3","12,25"\n\n', "utf-8"),
        ("SNR\n7,5\n-3\n12,25\n", "utf-8"),
        ("SNR\r\r\n7.5 dB\r\r\n-3 dB\r\r\n12.25 dB\r\r\n", "utf-8"),
        ("# a walk\nn  SNR\n1  7.5\n2  -3\n3  12.25\n", "utf-8"),
    ],
)
def test_a_column_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    cell = loaded(tmp_path, WALK % "", text, encoding)
    np.testing.assert_array_equal(cell.channel.placement.sinr_db, [[7.5], [-3], [12.25]])


@pytest.mark.parametrize(
    "text", ["n,SNR\n1,7\n2,-\n3,9\n", "n,SNR\n1,7\n2,\n3,9\n", "SNR\n7\n\n9\n", "# SNR\n7\n#N/A\n9\n"]
)
def test_a_missing_cell_of_a_file_is_refused_dropped_or_held(tmp_path, text):
    with pytest.raises(ValueError, match="data row 2 of log.csv, column 'SNR'.*missing = \"previous\""):
        loaded(tmp_path, WALK % "", text)
    for remedy, expected in {"drop": [7, 9], "previous": [7, 7, 9]}.items():
        cell = loaded(tmp_path, WALK % f', missing = "{remedy}"', text)
        assert cell.channel.placement.sinr_db[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("Timestamp", ["2019.12.31_23.59.58", "2020.01.01_00.00.00", "2020.01.01_00.00.02"]),
        ("time", ["2024-05-01T10:00:00.5Z", "2024-05-01T10:00:02.5Z", "2024-05-01T10:00:04.5Z"]),
        ("Time", ["11:59:58 PM", "12:00:00 AM", "12:00:02 AM"]),
        ("Zeit", ["31.05.2024 23:59:58", "01.06.2024 00:00:00", "01.06.2024 00:00:02"]),
        ("Date", ["05/01/2024 23:59:58", "05/02/2024 00:00:00", "05/02/2024 00:00:02"]),
        ("UTC", ["2024-03-31T01:59:58+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T03:00:02+02:00"]),
        ("stamp", ["20240501180058", "20240501180100", "20240501180102"]),
        ("Date", ["30-Apr-2024 23:59:58", "01-May-2024 00:00:00", "01-May-2024 00:00:02 CEST"]),
        ("Zeit", ["Apr 30 23:59:58", "May  1 00:00:00", "May  1 00:00:02"]),
        ("Zeit (s)", ["0", "2", "4"]),
        ("time (ms)", ["500", "2500", "4500"]),
        ("timestamp", ["1714557600", "1714557602", "1714557604"]),
    ],
)
def test_a_files_times_give_the_step_and_its_header_the_unit(tmp_path, title, times):
    text = f"{title},rate (Mbps)\n" + "".join(f"{time},{rate}\n" for time, rate in zip(times, [0, 8.5, 9], strict=True))
    link = loaded(tmp_path, 'backhaul.capacity_bps = { file = "log.csv" }', text).backhaul
    assert (link.step_s, link.capacity_bps.tolist()) == (2, [0, 8.5e6, 9e6])


@pytest.mark.parametrize(
    ("title", "bps"),
    [
        ("LOAD_KBPS", 3e5),
        ("load (kB/s)", 2.4e6),
        ("Mbps_down", 3e8),
        ("rx (Mbits/sec)", 3e8),
        ("bytes_per_second", 2400),
        ("rx_mbit_s", 3e8),
    ],
)
def test_a_header_gives_its_unit_in_any_case_and_in_bytes(tmp_path, title, bps):
    with pytest.warns(UserWarning, match="no column of times in log.csv, so its rows last traffic.step_s"):
        cell = loaded(tmp_path, 'traffic = { kind = "TrafficSeries", rate_bps.file = "log.csv" }', f"{title}\n300\n")
    assert cell.traffic.rate_bps.tolist() == [[bps]]


@pytest.mark.parametrize(
    "title", ["rx (Mo/s)", "rx (ms)", "rxkB/s", "rx_MBps", "rx_bytes", "ifInOctets", "rx_pps", "GB/day"]
)
def test_a_unit_that_is_not_known_is_refused(tmp_path, title):
    with pytest.raises(ValueError, match="wrong unit.*Give the right one as `unit`"):
        loaded(tmp_path, 'traffic = { kind = "TrafficSeries", rate_bps = { file = "log.csv" } }', f"{title}\n300\n")


def test_whole_dates_count_and_a_first_row_may_lack_its_reading(tmp_path):
    trace = 'backhaul.capacity_bps = { file = "log.csv", missing = "previous" }'
    link = loaded(tmp_path, trace, "day,cap (Mbps)\n2024-05-01,-\n2024-05-08,3\n2024-05-15,4\n").backhaul
    assert (link.step_s, link.capacity_bps.tolist()) == (7 * 86400, [3e6, 3e6, 4e6])


def test_a_date_in_a_column_of_its_own_counts(tmp_path):
    text = "Date,Time,cap (Mbps)\n2024-05-01,18:00,1\n2024-05-03,18:00,2\n"
    assert loaded(tmp_path, 'backhaul.capacity_bps = { file = "log.csv" }', text).backhaul.step_s == 2 * 86400


def test_two_tables_of_one_file_drop_the_same_rows(tmp_path):
    rsrp = '\nrsrp_dbm = { file = "log.csv", column = "RSRP", missing = "drop", missing_values = [-200] }'
    text = "RSRP,SNR\n-100,5\n-200,6\n-80,20\n-120,-\n-90,15\n"
    drops = loaded(tmp_path, WALK % ', missing = "drop"' + rsrp, text).channel.placement
    assert np.c_[drops.rsrp_dbm, drops.sinr_db].tolist() == [[-100, 5], [-80, 20], [-90, 15]]
    with pytest.raises(ValueError, match=r"data row 2 of log.csv.*list it in missing_values"):
        loaded(tmp_path, WALK % ', missing = "drop"' + rsrp.replace(", missing_values = [-200]", ""), text)


def test_uneven_times_in_a_file_are_refused_or_resampled(tmp_path):
    text = "time_s,DL\n0,1000\n1,2000\n1,4000\n2,500\n5,700\n"
    trace = 'backhaul.capacity_bps = { file = "log.csv", column = "DL", unit = "kbps"%s }'
    with pytest.raises(ValueError, match='uneven times: data row 5 of log.csv.*resample = "1s"'):
        loaded(tmp_path, trace % "", text)
    link = loaded(tmp_path, trace % ', resample = "1s"', text).backhaul
    assert (link.step_s, link.capacity_bps.tolist()) == (1, [1e6, 3e6, 5e5, 5e5, 5e5, 7e5])
    with pytest.raises(ValueError, match="cannot take its step from column 'time'.*give backhaul.step_s"):
        loaded(tmp_path, trace % "", text.replace("time_s", "time"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (WALK.replace('"SNR"', '"SINR"') % "", "column = 'SINR' is not a column of log.csv. Did you mean 'SNR'"),
        (WALK.replace("log.csv", "lost.csv") % "", "lost.csv cannot be read"),
        (WALK % ", colum = 1", "Did you mean 'column'"),
        (WALK % ', unit = "kbps"', "'kbps' is the wrong unit"),
        ('battery.alpha = { file = "log.csv" }', "takes one column.*one of n, SNR"),
        ('battery.capacity_j = { file = "log.csv" }', "not a path"),
    ],
)
def test_a_bad_reference_to_a_file_is_refused(tmp_path, lines, message):
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path, lines, "n,SNR\n1,7\n")


def test_a_table_takes_several_columns_and_a_result_keeps_their_numbers(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "users.csv").write_text("far,near\n120,115\n")
    js.save_scenario(small(), "cell.toml")
    flags = ["cell.toml", "--seeds=3", "--periods=40", "--set", "channel.placement=Measured", "--set"]
    flags += ['channel.placement.path_loss_db={file="users.csv", column=["near", "far"]}']
    assert "one of this command's inputs" in cli("run", *flags, "--out", "users.csv")[2]
    assert cli("run", *flags, "--out", "run.npz")[0] == 0
    (tmp_path / "users.csv").unlink()
    assert js.load("run.npz").scenario.channel.placement.path_loss_db.tolist() == [[115, 120]]


def test_a_stored_result_cannot_name_a_file(tmp_path):
    (tmp_path / "log.csv").write_text("alpha\n0.2\n")
    with js.base.checks.reading_stored(), pytest.raises(ValueError, match="is not a file to read"):
        small({"battery.alpha": {"file": str(tmp_path / "log.csv")}})


@pytest.mark.parametrize(
    "changes",
    [
        {"power": "Power.earth('macro', one_sector=True)", "power.other_w": 5},
        {"power": "earth(macro, 10%, one_sector=true, other_w=5 W)"},
        {"power": {"preset": "earth", "cell": "macro", "one_sector": True, "other_w": 5}},
        {"power.kind": "earth", "power.cell": "macro", "power.one_sector": True, "power.other_w": 5},
    ],
)
def test_a_preset_can_be_named(changes):
    assert LTE.set(changes) == LTE.set({"power": js.Power.earth("macro", one_sector=True), "power.other_w": 5})


def test_presets_work_in_a_file_and_in_a_flag(tmp_path, cli):
    sleep = js.Sleep.tr38864(1, 400, wake_after_s=0.1)
    cell = loaded(tmp_path, '[sleep]\npreset = "tr38864"\ncategory = 1\nfull_w = "400 W"\nwake_after_s = 0.1', "")
    assert cell.sleep == sleep
    printed = cli("init", "--preset=rural_macro", "--set", "sleep=tr38864(1, 400 W)", "--set", "sleep.wake_after_s=0.1")
    (tmp_path / "printed.toml").write_text(printed[1])
    assert js.load_scenario(tmp_path / "printed.toml").sleep == sleep
    with pytest.raises(ValueError, match="sleep.full_w is missing: the preset tr38864 needs it"):
        LTE.set({"sleep": "tr38864(1)"})
    with pytest.raises(ValueError, match="Did you mean 'earth'"):
        LTE.set({"power.preset": "eart"})


def test_users_can_be_counted_where_the_placement_places_them():
    cell = LTE.set({"channel.data_users": 30, "channel.voice_users": "4"})
    assert (cell.get("channel.data_users"), cell.channel.voice_users) == (30, 4)
    assert small({"channel": {"data_users": 3, "placement": js.Measured(sinr_db=[[1, 2, 3]])}}).channel.users == 3
    assert js.scenarios.paper().set({"channel.voice_users": 0}).channel.users == 6
    with pytest.raises(ValueError, match="data_users = 3 does not say where they stand"):
        small({"channel.data_users": 3})
    with pytest.raises(ValueError, match="voice_users = 2 does not say where they stand"):
        ONE_USER.set({"channel.placement": js.Measured(sinr_db=[[1]]), "channel.voice_users": 2})


@pytest.mark.parametrize("text", ["200 /day", "200/day", "200 per day", "200 /d"])
def test_a_rate_may_be_given_by_the_day(text):
    assert js.Files(text).rate_per_s == pytest.approx(200 / 86400)


def test_a_table_that_falls_and_a_layout_beyond_its_model_warn_once(recwarn):
    cell = LTE.set({"radio.rates": js.RateTable([0, 5, 10], [1, 33, 3]), "channel.placement.spacing_m": 30_000})
    cell.set({"radio.rates.sinr_db": [0, 6, 10], "channel.placement.tilt_deg": 2})
    js.RateTable([0, 5, 10], [2.5703, 2.5664, 2.7305])  # from TS 38.214
    table, layout = (str(warning.message) for warning in recwarn)
    assert "bits_per_element[2] = 3 is below the 33" in table
    assert "spacing_m = 30000" in layout and "outside RMa's range" in layout


def test_fading_that_is_too_large_to_draw_names_its_setting():
    cell = LTE.set({"radio": js.Ofdma(bandwidth_mhz=100, spacing_khz=30, subbands=273), "channel.data_users": 200})
    with pytest.raises(ValueError, match="set radio.modes to 163 or less"):
        js.simulate(cell, 1, 32)
