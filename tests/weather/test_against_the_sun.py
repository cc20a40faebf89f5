"""A real year is spoilt in each way that files are, and is mended or refused for its own cause."""

import datetime as dt
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pvlib
import pytest

import jaxsched as js

PLACE = {"latitude": 36.1, "longitude": -79.95, "timezone": "UTC-5"}


@pytest.fixture(scope="module")
def year():
    found = js.read_weather()
    return pd.Series(found.ghi_w_m2, pd.DatetimeIndex(found.times))


@pytest.fixture
def read(tmp_path):
    def go(series, name="ghi", **options):
        series.round(4).rename(name).to_csv(tmp_path / "sun.csv", index_label="time")
        return js.read_weather(tmp_path / "sun.csv", **PLACE | options)

    return go


def tilted(year):
    return pd.Series(js.read_weather()._sky.on_plane(36), year.index)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda x: x, {"latitude": -36.1}, "other hemisphere.*set latitude .* to 36.1"),
        (lambda x: x["2001-12-10":"2001-12-14"], {"latitude": -36.1}, "other hemisphere"),
        (lambda x: x, {"longitude": 79.95}, "fits longitude -79.95"),
        (lambda x: x.shift(5, freq="h"), {}, "5.0 h late.*set timezone"),
        (lambda x: 0.36 * x, {}, "too little light.*unit"),
        (lambda x: 0.2 * x, {"unit": "W/m2"}, "too little light.*reflected"),
        (lambda x: 1.8 * x, {}, "more light than the sky.*unit"),
        (tilted, {}, "more light than the sky.*tilted"),
        (lambda x: 0.7 * x - 60 - x.index.day, {}, "net radiation"),
        (lambda x: 300 + 0.1 * x + x.index.day, {}, "light at night"),
        (lambda x: 0 * x, {}, "dead sensor"),
        (lambda x: x.mask(x.index.month == 3, 0), {}, "gap from 2001-03-01.*fill_gaps"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
@pytest.mark.filterwarnings("ignore:Took")
def test_light_that_does_not_fit_the_sun_is_refused_for_its_cause(read, year, spoil, options, message):
    with pytest.raises(ValueError, match=message):
        read(spoil(year), **options)


def test_no_week_of_a_real_year_is_refused(read, year):
    for _, week in list(year.groupby(year.index.dayofyear // 7))[:52:2]:
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(read(week, "ghi (W/m2)", stamp="start").ghi_w_m2, week)


@pytest.mark.parametrize(
    ("spoil", "name", "message"),
    [
        (lambda x: x.mask((x == 0) & (x.index.hour < 3), 777.0), "ghi", "777 as missing"),
        (lambda x: x.mask(x.index == "2001-06-09 01:00", 350.0), "ghi", "light at night as 0"),
        (lambda x: (x.groupby(x.index.date).cumsum() * 0.0036).shift(1, freq="h"), "solar (MJ/m2)", "accumulated"),
    ],
    ids=["fill", "stray", "total"],
)
def test_what_is_certain_is_mended_and_said(read, year, spoil, name, message):
    with pytest.warns(UserWarning, match=message):
        found = read(spoil(june := year["2001-06"]), name)
    np.testing.assert_allclose(found.ghi_w_m2, june, atol=0.1)
    assert found.times[0] == june.index[0] and message in str(found)


@pytest.mark.parametrize("zone", ["America/New_York", "America/Havana", "America/Asuncion"])
def test_any_daylight_saving_is_undone(read, year, zone):
    """Paraguay's summer spans the new year."""
    hours = "Etc/GMT+4" if "Asuncion" in zone else "Etc/GMT+5"
    with pytest.warns(UserWarning, match="daylight saving"):
        found = read(year.tz_localize(hours).tz_convert(zone).tz_localize(None))
    np.testing.assert_array_equal(found.ghi_w_m2, year)


@pytest.mark.slow
def test_tilted_light_gets_no_second_tilt_and_keeps_its_place(read, year):
    with pytest.raises(ValueError, match="tilted plane.*column"):
        read(tilted(year), "POA irradiance")
    found = read(tilted(year), "POA irradiance", column="POA", tilted=True)
    own = js.Weather(year.to_numpy(), 3600, year.index.to_numpy(), -18_000, 36.1, -79.95)
    assert found.panel_yield().mean() == pytest.approx(own.panel_yield(36).mean(), rel=0.02) and found.longitude
    with pytest.raises(ValueError, match="already light on a tilted plane"):
        found.panel_yield(20)
    with pytest.warns(UserWarning, match="Read on trust"):
        assert read(0.2 * year, trust=True).ghi_w_m2.mean() == pytest.approx(0.2 * year.mean())


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("Ly", 41840 / 3600), ("cal/cm²/min", 41840 / 60), ("Btu/hr/ft2", 3.15459), ("Btu/ft²", 3.15459)],
)
def test_older_units(read, year, unit, factor):
    days = year["2001-06-01":"2001-06-03"]
    np.testing.assert_allclose(read(days / factor, f"Solar ({unit})").ghi_w_m2, days, atol=0.1)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Year,DOY,HHMM", lambda t: f"{t:%Y,%j},{t.hour + 1}00"),
        ("Date,Hour (PST)", lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02d}00"),
        ("Date/Time", lambda t: f"{t:%m/%d}  {t.hour + 1:02d}:00:00"),
        ("m,dm,h", lambda t: f"{t.month},{t.day},{t.hour + 1}"),
        ("TIMESTAMP_END", lambda t: f"{t + pd.Timedelta('1h'):%Y%m%d%H%M}"),
        ("PeriodEnd", lambda t: f"{t + pd.Timedelta('1h'):%Y-%m-%dT%H:%M}"),
        ("Date,Time", lambda t: f"{t:%m/%d/%y},{t:%I:%M}{'ap'[t.hour // 12]}"),
        ("AAAAMMJJHH", lambda t: f"{t:%Y%m%d%H}"),
        ("epoch", lambda t: f"{t.timestamp():.0f}"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_stamps_of_every_kind(year, tmp_path, header, stamp):
    days = year["2001-06-12":"2001-06-14"]
    rows = [
        f"{header},SW_IN_max,SW_IN,SW_OUT,NETRAD",
        *(f"{stamp(t)},{x + 9},{x},{x / 5},-7.5" for t, x in days.items()),
    ]
    (tmp_path / "sun.csv").write_text("\n".join(rows))
    found = js.read_weather(tmp_path / "sun.csv")
    np.testing.assert_array_equal(found.ghi_w_m2, days)
    np.testing.assert_array_equal(found.times, days.index)


@pytest.mark.filterwarnings("error")
def test_even_steps_of_three_hours_are_no_daylight_saving_and_indoor_air_is_not_the_weather(year, tmp_path):
    coarse = year["2001-03"].resample("3h").mean().round(2)
    rows = ["time,Inside Temp,Temp,Solar", *(f"{t},70 °F,41 °F,{x} w/m²" for t, x in coarse.items())]
    (tmp_path / "sun.csv").write_text("\n".join(rows), encoding="utf-8")
    found = js.read_weather(tmp_path / "sun.csv")
    np.testing.assert_array_equal(found.ghi_w_m2, coarse)
    np.testing.assert_allclose(found.air_c, 5)


def test_a_workbook_with_notes_and_with_dates_beside_times(year, tmp_path):
    days, book = year["2001-06-12":"2001-06-14"], openpyxl.Workbook()
    for line in range(100):
        book.active.append([f"note {line}"])
    sheet = book.create_sheet()
    for row in [("Date", "Time", "GHI"), *((t.date(), dt.time(t.hour), x + 0.125) for t, x in days.items())]:
        sheet.append(row)
    book.save(tmp_path / "sun.xlsx")
    found = js.read_weather(tmp_path / "sun.xlsx")
    np.testing.assert_array_equal(found.ghi_w_m2, days + 0.125)
    np.testing.assert_array_equal(found.times, days.index)


def test_a_polar_night_is_read_as_dark(read):
    times = pd.date_range("2021-01-01", "2021-12-31 23:00", freq="h")
    zenith = pvlib.solarposition.get_solarposition(times + pd.Timedelta("30min"), 78.2, 15.5).zenith.to_numpy()
    light = pd.Series(np.maximum(900 * np.cos(np.radians(zenith)), 0), times)
    for part in (light, light["2021-12"]):
        with warnings.catch_warnings(action="error"):
            found = read(part, latitude=78.2, longitude=15.5, timezone="UTC")
        assert len(found.times) == len(part) and found.kwh_m2_by_month()["Dec"] == 0


def test_what_was_read_is_printed_and_drawn(year):
    found = js.read_weather()
    text, june = str(found), year["2001-06"].sum() / 30 / 1000
    for fact in ("'GHI (W/m^2)', as W/m²", "36.1° N, 79.95° W", "UTC-5, with each stamp at the end", f"{june:.2f}"):
        assert fact in text
    drawn = js.plots.weather(found).collections[0].get_array()
    np.testing.assert_array_equal(drawn.T.ravel(), year)
