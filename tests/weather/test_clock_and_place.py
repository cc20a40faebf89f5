"""Files give their true light, at their true time and place, and a panel makes of it what pvlib's own chain does."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from conftest import DATA, reference

import jaxsched as js

CASES = reference("weather/expected")
UTC = pd.date_range("2023-06-10", periods=96, freq="h")


def start_utc(weather):
    return weather.times[0] - np.timedelta64(int(weather.utc_offset_s or 0), "s")


SAYS = {
    "plain_utc_no_offset.csv": "By its daylight",
    "pvgis_tilted_place.csv": "tilted plane",
    "uneven_stamps.csv": "Filled 11",
}


@pytest.mark.parametrize("name", CASES)
def test_each_providers_layout_gives_its_true_light_time_and_place(name):
    case, path = CASES[name], DATA / "weather" / name
    says, options = case.get("or_says") or SAYS.get(name), case.get("options", {})
    if "refuse" in case and name != "light_at_night.csv":
        with pytest.raises(ValueError, match=says or "daily data.*hourly"):
            js.read_weather(path, **options)
        return
    with pytest.warns(UserWarning) if says else warnings.catch_warnings(action="error") as seen:
        found = js.read_weather(path, **options)
    assert not says or re.search(says, str(seen[0].message))
    assert found.ghi_w_m2.mean() == pytest.approx(case.get("mean_w_m2", 192), rel=3e-3)
    assert found.step_s == case.get("step_s", 3600)
    if case.get("latitude") is not None:
        assert (found.latitude, found.longitude) == (case["latitude"], case["longitude"])
    if name == "false_daylight_saving.csv":
        assert found.times[0] == np.datetime64("2019-09-06T01:00") and len(found.times) == 95
    elif case.get("first_start_utc"):
        assert abs(start_utc(found) - np.datetime64(case["first_start_utc"][:-1])) < np.timedelta64(5, "s")
    if "mean_air_c" in case:
        assert found.air_c.mean() == pytest.approx(case["mean_air_c"], abs=0.1)


@pytest.fixture
def read(tmp_path):
    """Clear days at a place, under ``title``, with stamps that are ``ahead_h`` of each step's start in UTC."""

    def go(title="", ahead_h=0.0, place=(-15.5, -70.1), suffix="", blank_nights=False, **options):
        zenith = pvlib.solarposition.get_solarposition((UTC + pd.Timedelta("30min")).tz_localize("UTC"), *place).zenith
        light = np.maximum(1000 * np.cos(np.radians(zenith.to_numpy())), 0).round(1)
        cells = ["" if blank_nights and not x else x for x in light]
        rows = (
            f"{t:%Y-%m-%d %H:%M}{suffix},{x}" for t, x in zip(UTC + pd.Timedelta(hours=ahead_h), cells, strict=True)
        )
        (tmp_path / "sun.csv").write_text("\n".join([title, "time,ghi", *rows]), encoding="utf-8")
        found = js.read_weather(tmp_path / "sun.csv", **options)
        np.testing.assert_array_equal(found.ghi_w_m2, light)
        return found

    return go


@pytest.mark.parametrize(
    ("ahead_h", "place", "suffix"),
    [
        (0, (-15.5, -70.1), ""),
        (-5, (-15.5, -70.1), ""),
        (5.5, (20, 78), ""),
        (13, (-18, -175), ""),
        (1, (50, 10), "Z"),
        (0.5, (50, 10), "Z"),
    ],
)
def test_the_daylight_settles_the_clock_and_says_so(read, ahead_h, place, suffix):
    with pytest.warns(UserWarning, match="By its daylight"):
        found = read(ahead_h=ahead_h, place=place, suffix=suffix, latitude=place[0], longitude=place[1])
    assert (start_utc(found) - UTC[0].to_datetime64()) % np.timedelta64(1, "D") == np.timedelta64(0)


def test_a_header_that_the_sun_contradicts_is_refused_and_options_overrule_it(read):
    title = "Latitude: -15.5\nLongitude: -70.1\nTime zone: -5"
    with pytest.raises(ValueError, match=r"UTC-5.*6\.0 h late.*timezone"):
        read(title, ahead_h=1)
    with warnings.catch_warnings(action="error"):
        assert start_utc(read(title, ahead_h=1, timezone="UTC", stamp="end")) == UTC[0]
    with pytest.raises(ValueError, match="Did you mean 'centre'"):
        read(stamp="centr")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "title",
    [
        "Lat: 15°30' S\nLong: 70°06' W\nTimes are UTC",
        "Site 15° 30' 00\" S 70° 6' 0\" W\nTimezone: GMT+0",
        "Latitude,(15.5)\nLongitude,70.1-\nTZ: 0",
        "Latitude: -1.55E+01\nLongitude: -7.01E+01\nTZ: 0",
        "latitude = S15.5\nlongitude = 289.9\nTZ: 0",
        "Latitude (deg S): 15.5\nLongitude (positive West): 70.1\nTime reference: UTC, start of the interval",
    ],
)
def test_places_however_they_are_written(read, title):
    found = read(title, blank_nights=True)
    assert (found.latitude, found.longitude) == pytest.approx((-15.5, -70.1)) and start_utc(found) == UTC[0]


@pytest.mark.filterwarnings("error")
def test_blank_nights_are_dark_even_without_a_place(read):
    assert read(ahead_h=-5, blank_nights=True).days == 4


def test_a_declared_fill_value_is_missing(tmp_path):
    text = (DATA / "weather" / "solargis_utc.csv").read_text(encoding="utf-8").splitlines()
    noon = next(i for i, line in enumerate(text) if line.startswith("10.06.2023;16:30"))
    text[noon] = "10.06.2023;16:30;-9;-9;-9;9.5"
    (tmp_path / "gap.csv").write_text("\n".join(text), encoding="utf-8")
    with pytest.warns(UserWarning, match="Filled 1 "):
        assert js.read_weather(tmp_path / "gap.csv").ghi_w_m2[16] > 500


def test_the_panel_at_55_degrees_north_matches_pvlibs_own_chain():
    path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
    data, site = pvlib.iotools.read_tmy3(path, coerce_year=2001, map_variables=True)
    data.index -= pd.Timedelta("30min")
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=site["latitude"],
        module_parameters={"pdc0": 1, "gamma_pdc": -0.004},
        inverter_parameters={"pdc0": 1},
        temperature_model_parameters={"u0": 25.0, "u1": 6.84},
    )
    models = {"transposition_model": "perez", "aoi_model": "no_loss", "spectral_model": "no_loss"}
    chain = pvlib.modelchain.ModelChain(system, pvlib.location.Location(site["latitude"], site["longitude"]), **models)
    theirs = chain.run_model(data[["ghi", "dni", "dhi", "temp_air", "wind_speed"]]).results.dc.fillna(0).to_numpy()
    ours = js.read_weather(path).panel_yield(losses=0)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.03)
    assert ours[-744:].mean() == pytest.approx(theirs[-744:].mean(), rel=0.06)


def test_a_column_of_local_time_never_stands_in_for_the_declared_zone(tmp_path):
    lines = (DATA / "weather" / "ninja_weather.csv").read_text(encoding="utf-8").splitlines()
    swapped = [line if line.startswith("#") else ",".join(line.split(",")[::-1]) for line in lines]
    (tmp_path / "swapped.csv").write_text("\n".join(swapped), encoding="utf-8")
    assert start_utc(js.read_weather(tmp_path / "swapped.csv")) == UTC[0]


def test_hourly_rows_that_lost_their_hours_are_not_called_daily(tmp_path):
    (tmp_path / "sun.csv").write_text("\n".join(["date,ghi", *(f"{t:%Y-%m-%d},{t.hour}" for t in UTC)]))
    with pytest.raises(ValueError, match="no column gives their hours"):
        js.read_weather(tmp_path / "sun.csv")
