import json
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import jaxsched as js
from jaxsched.weather import weather

pytestmark = pytest.mark.core
TIMES = pd.date_range("2021-02-01", periods=72, freq="h")
GHI = np.round(np.maximum(np.sin((TIMES.hour.to_numpy() - 5.5) / 12 * np.pi), 0) * (700 + np.arange(72)), 1)


def table(header, row, times=TIMES, values=GHI):
    return "\n".join([header, *(row(t, g) for t, g in zip(times, values, strict=True))]) + "\n"


def plain(stamp="%Y-%m-%d %H:%M", header="time,GHI (W/m²)", **data):
    return table(header, lambda t, g: f"{t.strftime(stamp)},{g}", **data)


def pvgis_json(key, stamp, column, **inputs):
    rows = [{stamp: f"{t:%Y%m%d:%H%M}", column: g} for t, g in zip(TIMES, GHI, strict=True)]
    place = {"location": {"latitude": 5.0, "longitude": 8.0, "elevation": 1.0}, **inputs}
    return json.dumps(
        {"inputs": place, "outputs": {key: rows, "months_selected": []}, "meta": {"inputs": {}, "outputs": {}}}
    )


PLACE = "Latitude (decimal degrees): 5.000\nLongitude (decimal degrees): 8.000\n"
FORMATS = {
    "CSV": plain(),
    "TMY3": table(
        '1,"A SITE",NC,1.0,5.0,8.0,273\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source',
        lambda t, g: f"{t:%m/%d/%Y},{t.hour + 1:02d}:00,1300,{g},1",
    ),
    "EPW": table(
        "LOCATION,Site,AM,BRA,SRC,1,5.0,8.0,1.0,80.5" + "\nCOMMENTS,x" * 7,
        lambda t, g: f"{t.year},{t.month},{t.day},{t.hour + 1},0,?9,26,22,79,100398,0,0,422,{g}" + ",0" * 21,
    ),
    "NSRDB": table(
        "Source,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\nNSRDB,5.0,8.0,1,2168,1,w/m2\n"
        "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI",
        lambda t, g: f"{t.year},{t.month},{t.day},{t.hour},30,900,{g}",
    ),
    "NASA POWER": table(
        "-BEGIN HEADER-\nNASA/POWER Hourly Data\nDates (month/day/year): 02/01/2021 through 02/03/2021 in UTC\n"
        "Location: Latitude  5.0   Longitude 8.0\nALLSKY_SFC_SW_DWN   Shortwave Irradiance (MJ/hr)\n-END HEADER-\n"
        "YEAR,MO,DY,HR,T2M,ALLSKY_SFC_SW_DWN",
        lambda t, g: f"{t.year},{t.month},{t.day},{t.hour},15.5,{g * 0.0036:.6f}",
    ),
    "PVGIS CSV": table(
        PLACE + "month,year\n2,2021\ntime(UTC),T2m,G(h),Gb(n)", lambda t, g: f"{t:%Y%m%d:%H%M},2.5,{g},1.5"
    )
    + "\nG(h): Global irradiance on the horizontal plane (W/m2)\n",
    "PVGIS CSV hourly": table(
        PLACE + "Slope: 0 deg.\ntime,Gb(i),Gd(i),Gr(i)", lambda t, g: f"{t:%Y%m%d:%H}10,{g / 2},{g / 2},0.0"
    ),
    "PVGIS JSON": pvgis_json("tmy_hourly", "time(UTC)", "G(h)"),
    "PVGIS JSON hourly": pvgis_json("hourly", "time", "G(i)", mounting_system={"fixed": {"slope": {"value": 0}}}),
}


def reverse_rows(text):
    lines = text.splitlines()
    data = [i for i, line in enumerate(lines) if re.match(r"(\d\d/\d\d/)?2021", line)]
    return "\n".join(lines[: data[0]] + lines[data[0] : data[-1] + 1][::-1])


SAVED = {
    "as downloaded": str.encode,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "decimal comma": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "capitals": lambda text: text.upper().encode(),
    "small letters": lambda text: text.lower().encode(),
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n").encode(),
    "title": lambda text: f"Solar irradiance, north mast\nExported,2024-01-01\n{text}".encode(),
    "newest first": lambda text: reverse_rows(text).encode(),
}


@pytest.fixture
def read(tmp_path):
    def go(content, **options):
        (tmp_path / "weather").write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_weather(tmp_path / "weather", **options)

    return go


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "saved"), [(name, saved) for name in FORMATS for saved in list(SAVED)[: 2 if "JSON" in name else None]]
)
def test_every_format_however_it_was_saved(read, name, saved):
    found = read(SAVED[saved](FORMATS[name]))
    np.testing.assert_allclose(found.ghi_w_m2, GHI, atol=1e-3)
    assert found.step_s == 3600 and name.removesuffix(" hourly") in found.source
    assert abs(found.times[0] - np.datetime64("2021-02-01")) <= np.timedelta64(30 * ("PVGIS" in name), "m")
    assert (found.latitude, found.longitude) == ((None, None) if name == "CSV" else (5, 8))


@pytest.mark.parametrize(
    "stamp",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M-05:00",
        "%d-%b-%Y %H:%M",
        '"%B %d, %Y %H:%M"',
        "%Y%m%d%H%M",
        "%Y-%m-%d,%H:%M",
    ],
)
def test_dates_read_alike_however_they_are_spelt(read, stamp):
    found = read(plain(stamp, "date,time,ghi" if ",%H" in stamp else "time,ghi"))
    np.testing.assert_array_equal(found.times, TIMES)
    np.testing.assert_array_equal(found.ghi_w_m2, GHI)


@pytest.mark.parametrize(("unit", "factor"), [("kW/m2", 1e-3), ("Wh/m^2", 2), ("MJ m-2", 0.0072), ("J/cm²", 0.72)])
def test_units_come_from_the_header(read, unit, factor):
    found = read(plain(header=f"time,Global radiation [{unit}]", times=TIMES[::2], values=GHI[::2] * factor))
    np.testing.assert_allclose(found.ghi_w_m2, GHI[::2])


@pytest.mark.parametrize("missing", [-999, -99, 9999, "", "n/a"])
def test_fill_values_are_missing_not_dark(read, missing):
    values = [missing, -2.5, *GHI[2:10], missing, missing, missing, *GHI[13:-1], missing]
    with pytest.warns(UserWarning) as caught:
        found = read(plain(values=values))
    assert [str(w.message)[:9] for w in caught] == ["Trimmed 2", "Filled 3 "]
    np.testing.assert_allclose(found.ghi_w_m2, [*GHI[1:9], *np.linspace(GHI[9], GHI[13], 5), *GHI[14:-1]])


def test_a_long_gap_needs_permission(read):
    kept = np.r_[:34, 38:72]
    with pytest.raises(ValueError, match="2021-02-02 10:00 to 2021-02-02 13:00.*fill_gaps"):
        read(plain(times=TIMES[kept], values=GHI[kept]))
    with pytest.warns(UserWarning, match="Filled 4"):
        np.testing.assert_allclose(
            read(plain(times=TIMES[kept], values=GHI[kept]), fill_gaps=True).ghi_w_m2, GHI, atol=0.2
        )


@pytest.mark.parametrize("years", [(1999, 1996, 1985), (2021, 2004, 2010)])
def test_a_typical_year_keeps_its_order_past_a_leap_february(read, years):
    hours = pd.date_range("2001-01-31", "2001-03-01 23:00", freq="h")
    values = np.resize(GHI[:24] > 0, len(hours)) * np.arange(len(hours))
    text = table("date,time,ghi", lambda t, g: f"{years[t.month - 1]}-{t:%m-%d},{t.hour + 1}:00,{g}", hours, values)
    found = read(text)
    np.testing.assert_array_equal(found.ghi_w_m2, values)
    np.testing.assert_array_equal(found.times, hours)


def test_leap_days_present_or_omitted(read):
    hours = pd.date_range("2020-02-28", periods=72, freq="h")
    assert len(read(plain(times=hours)).ghi_w_m2) == 72
    np.testing.assert_array_equal(read(plain(times=hours[hours.day != 29], values=GHI[:48])).ghi_w_m2, GHI[:48])


@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
@pytest.mark.parametrize("told", ["offsets", "timezone", "nothing"])
def test_clock_changes_are_undone(read, start, told):
    local = pd.date_range(start, periods=72, freq="h", tz="Etc/GMT-1").tz_convert("Europe/Madrid")
    text = plain("%Y-%m-%d %H:%M" + "%z" * (told == "offsets"), times=local)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read(text, timezone="Europe/Madrid" if told == "timezone" else None)
    np.testing.assert_array_equal(found.ghi_w_m2, GHI)
    assert found.times[0] == np.datetime64(start) and len(caught) == (told == "nothing")


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        (plain("%d/%m/%Y %H:%M", times=TIMES[:24], values=GHI[:24]), "dayfirst", {"dayfirst": True}),
        (table("time,ghi east,ghi west", lambda t, g: f"{t},1,{g}"), "column", {"column": "GHI west"}),
        (plain(header="time,sun", values=GHI / 1000), "unit", {"unit": "kW/m2"}),
    ],
    ids=["date", "column", "unit"],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, message, option):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_allclose(read(text, **option).ghi_w_m2[:24], GHI[:24])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("{", "not whole"),
        (plain() + "2021-02-01 12:00,5\n", "two different readings"),
        (plain().replace(".", ","), "separate cells with"),
        (plain(header="time,Clearsky GHI"), "which column"),
        (plain(header="time,T2M", values=15 + GHI / 100), "which column"),
        (plain(times=pd.date_range("2021-01-01", periods=72)), "hides the nights"),
    ],
    ids=range(7),
)
def test_unusable_files_are_refused_with_their_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "big.csv").touch()
    os.truncate(tmp_path / "big.csv", weather.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        js.read_weather(tmp_path / "big.csv")


@pytest.mark.parametrize(("name", "mean"), [("723170TYA.CSV", 178.79), ("703165TY.csv", 94.66)])
def test_pvlibs_own_years_give_their_true_means(name, mean):
    found = js.read_weather(Path(pvlib.__file__).parent / "data" / name)
    assert found.days == 365 and found.ghi_w_m2.mean() == pytest.approx(mean, abs=0.005)
    middle = pd.DatetimeIndex(found.times + np.timedelta64(int(1800 - found.utc_offset_s), "s"), tz="UTC")
    east = np.sin(np.radians(pvlib.solarposition.get_solarposition(middle, found.latitude, found.longitude).azimuth))
    assert abs(np.average(east, weights=found.ghi_w_m2)) < 0.05  # an hour's slip gives about 0.2
    december = slice(-31 * 24, None)
    assert found.panel_yield()[december].mean() > 1.3 * found.panel_yield(tilt_deg=0)[december].mean()
