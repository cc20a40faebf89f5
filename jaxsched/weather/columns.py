"""Which column holds what, by its name, and its readings in SI units."""

import re
from typing import NamedTuple

import numpy as np

from jaxsched.units import DAY_S, HOUR_S

BRIGHTEST_W_M2 = 2000
LIGHT = ("ghi", "dni", "dhi", "bhi")
"""Global, direct normal, diffuse and direct horizontal irradiance."""
LABELS = {
    "ghi": "light",
    "dni": "direct normal light",
    "dhi": "diffuse light",
    "bhi": "direct horizontal light",
    "air_c": "air temperature",
    "wind_m_s": "wind",
}


def _word(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


_NEVER = r"cl(ea)?r.?sky|flag|source|uncert|zenith|azimuth|elevation|angle|illum|reliab|version|" + _word(
    "gni|etrn?|qc|toa|std|sd|pot"
)
_ON_A_PLANE = r"tilt|inclin|plane.of|in.?plane|globinc|globeff|geneigt|" + _word("poa|gti|gii")
_NOT_DOWNWARD = r"reflect|refle[jx]|upwell|upward|outgoing|albedo|long.?wave|thermal|infrared|sunshine|" + _word(
    "net|neta|netrad|rn|ssr|up|uw|swup|sw.out|lw|strd|uv[abi]?|par|ppfd"
)
_OTHER_LIGHT = rf"{_ON_A_PLANE}|{_NOT_DOWNWARD}"
_DIRECT_OR_DIFFUSE = r"dni|dhi|bhi|bni|diff|direct|beam|terrestrial"
_SIBLINGS = (_word("min|max|minimum|maximum|hi|high|low|peak|stdev|dev|instant"), _word("energy|tot|total|sum|cum|acc"))
"""Beside a mean, its extremes are no candidates, and then nor is its total."""
# For each role: its names, the most specific first, and what rules a column out.
_ROLES = {
    "ghi": (
        (
            _word("ghi|ssrd|swgdn|gh") + r"|allsky.sfc.sw.dwn|g\(h\)|glob(al)?.?hor",
            r"global|^g\(i\)|short.?wave|swdown|" + _word("sw.in|sw.dn|sw.?top|sol.?rad|glo|dw.solar|rsds|glob|g.gh"),
            r"irradia|radia|solar|strahlung|straling|rayonnement|pyran|^slr|w/m",
        ),
        rf"{_DIRECT_OR_DIFFUSE}|{_OTHER_LIGHT}",
    ),
    "dni": ((_word("dni|bni|dn") + r"|gb\(n\)|(direct|beam).?norm", r"^beam( |$)"), rf"hor|{_OTHER_LIGHT}"),
    "dhi": ((_word("dhi|dif|df") + r"|gd\(h\)|diffhor|sw.diff|diffus",), rf"fraction|inc\b|{_OTHER_LIGHT}"),
    "bhi": ((_word("bhi|fdir") + r"|(beam|direct).?(hor|radiation)",), rf"norm|{_OTHER_LIGHT}"),
    "air_c": (
        (
            _word("t2m|tdry|t.?amb|t.?air|airt[cf]?") + r"|dry.?bulb|(air|ambient).?temp|bulbo seco",
            r"temp|^ta(?![a-z])",
        ),
        r"dew|orvalho|wet|soil|module|panel|cell|max|min\b|apparent|sea|ptemp|inside|indoor|intemp|\b(hi|low|in)\b",
    ),
    "wind_m_s": ((r"wind.?(speed|vel)|wspd|velocidade|^ws(\d|_|\b)",), r"gust|dir|max|rajada"),
}
_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>kilo|mega|[km]?)(?P<amount>watt.?hours?|wh|watts?|w|joules?|j|cal(?:ories)?|btu)(?:/(?P<first>hr?))?"
    r"(?:(?:[ _/.·*(]|per)*(?:(?P<length>c?m|ft)-?2|sq\.? ?(?P<squared>m|ft))|/(?P<bare>c?m)(?![a-z]))"
    r"(?:[ /.·*]+(?P<per>day|d|hr|h|min)(?![a-z]))?"
    r"|(?<![a-z])(?P<langley>langleys?|ly)(?![a-z])(?:/(?P<langley_per>day|d|hr|h|min))?|(?<![a-z])mj/hr"
)
_JOULES = {"wh": HOUR_S, "j": 1.0, "cal": 4.184, "btu": 1055.06}
_METRES = {"m": 1.0, "cm": 0.01, "ft": 0.3048}
_LANGLEY_J_M2 = 41_840.0
_WIND_UNITS = {r"km/?h": ("km/h", 1 / 3.6), r"mph": ("mph", 0.44704), r"\bkn|\bkt": ("knots", 0.51444)}
_NET_LOSS_W_M2 = -25.0
_HOTTEST_C = 52.0
"""Air that is often warmer than this is in °F."""


class Column(NamedTuple):
    values: np.ndarray
    unit: str
    """Any text that names the unit."""
    name: str = ""


def candidates(header: list[str], role: str = "ghi") -> list[int]:
    """The columns that are best named for ``role``."""
    tiers, excluded = _ROLES[role]
    usable = {i: name.lower() for i, name in enumerate(header) if not re.search(f"{_NEVER}|{excluded}", name.lower())}
    return next((found for names in tiers if (found := [i for i in usable if re.search(names, usable[i])])), [])


def beside_ghi(header: list[str]) -> dict[str, int]:
    """The first column of each other role."""
    return {role: found[0] for role in _ROLES if role != "ghi" and (found := candidates(header, role))}


def plainest(header: list[str], chosen: list[int]) -> list[int]:
    """Of columns of one quantity, those that hold its mean."""
    for siblings in _SIBLINGS:
        chosen = [i for i in chosen if not re.search(siblings, _plain(header[i]))] or chosen
    return [i for i in chosen if re.search(r"(?<![a-z])k?w(atts?)?(?![a-z])", _plain(header[i]))] or chosen


def is_on_a_plane(name: str) -> bool:
    return bool(re.search(_ON_A_PLANE, name.lower()))


def why_not_global(name: str) -> str | None:
    """Why the light of a column that is so named cannot stand for global horizontal irradiance."""
    if is_on_a_plane(name):
        return f"{name!r} is light on a tilted plane. Name it as the column if that is the panel's own"
    if re.search(_NOT_DOWNWARD, name.lower()):
        return f"{name!r} is net radiation, reflected light or another band, and not global irradiance"
    return None


def is_other_light(name: str) -> bool:
    return bool(re.search(f"{_NEVER}|{_ROLES['ghi'][1]}", name.lower()))


def _plain(text: str) -> str:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return text.lower().replace("⁻", "-").replace("²", "2").replace("^", "").replace("**", "").replace("-hr", "h")


def has_unit(text: str) -> bool:
    return bool(_UNIT.search(_plain(text)))


def unit_of(name: str, notes: str) -> str:
    """``name`` if it has a unit of irradiance, or else with the first that follows it in the ``notes``."""
    if not name or has_unit(name):
        return name
    word = _word(r"[ _]".join(map(re.escape, re.split(r"[ _]", _plain(name)))))
    if described := re.search(rf"{word}[^\n]*?({_UNIT.pattern})", _plain(notes)):
        return f"{name} {described[1]}"
    return f"{name} J/m2" if re.match(_word("ssrd|fdir"), name.lower()) else name


def _watts_per_unit(unit: re.Match, step_s: float) -> float:
    per = unit["per"] or unit["first"] or unit["langley_per"]
    span_s = {"d": DAY_S, "h": HOUR_S, "m": 60.0}[per[0]] if per else step_s
    if not unit["amount"]:
        return _LANGLEY_J_M2 / span_s if unit["langley"] else 1e6 / HOUR_S
    amount = "wh" if "hour" in unit["amount"] else next((x for x in _JOULES if unit["amount"].startswith(x)), "w")
    prefix = {"": 1, "k": 1e3, "m": 1e6 if amount == "j" or unit["prefix"] == "mega" else 1e-3}[unit["prefix"][:1]]
    area_m2 = _METRES[unit["length"] or unit["squared"] or unit["bare"]] ** 2
    return prefix / area_m2 * (1 if amount == "w" else _JOULES[amount] / span_s)


def to_watts(column: Column, step_s: float, assumed_ok: bool) -> Column:
    """Readings in W/m², with NaN for fill values and 0 for a sensor's small offset at night, and the unit taken."""
    text, values = _plain(column.unit), column.values
    if not (match := _UNIT.search(text)) and (not assumed_ok or re.search(r"lux|mol|\[.+\]", text)):
        raise ValueError(
            f"the unit in {column.unit!r} is not one of irradiance: set unit (--unit), such as 'W/m2' or 'MJ/m2'."
        )
    factor = _watts_per_unit(match, step_s) if match else 1.0
    filler = np.isin(np.floor(values), (9999, 99999, 999999)) | ((values <= -99) & (factor > 1e-3))
    watts = np.where(filler | np.isin(values, (-999, -9999)), np.nan, values * factor)
    valid = watts[np.isfinite(watts)]
    if not valid.size:
        raise ValueError(
            f"{column.name or column.unit!r} has no readings, as its cells are empty or all missing: check the "
            "sensor, or set column (--column)."
        )
    if len(losses := valid[valid < _NET_LOSS_W_M2]) > 0.2 * len(valid) and len(np.unique(losses)) > 3:
        raise ValueError(
            f"{column.name!r} is well below 0 at night, as net radiation is: set column (--column) to the global light."
        )
    if (valid > BRIGHTEST_W_M2).sum() > 0.02 * len(valid) and len(np.unique(valid[valid > BRIGHTEST_W_M2])) > 1:
        raise ValueError(
            f"read as {column.unit!r}, its peak is {valid.max():g} W/m², more than the sky can give: set unit (--unit)."
        )
    known = np.where((watts > BRIGHTEST_W_M2) | (watts < -50), np.nan, np.maximum(watts, 0) + 0.0)
    if not match:
        return Column(known, "W/m², as it names no unit")
    spelt = re.sub(r"w(?!att)|j(?!oule)|m(?=j)", lambda letter: letter[0].upper(), match[0]).replace("2", "²")
    return Column(known, spelt + f", each {factor:.4g} W/m²" * (factor != 1))


def to_celsius(column: Column) -> Column:
    values = np.where((column.values > -90) & (column.values < 340) & (column.values != 99.9), column.values, np.nan)
    usual, warm = np.nanquantile(values, [0.5, 0.9]) if np.isfinite(values).any() else (0, 0)
    unit = "°C"
    if usual > 150:
        values, unit = values - 273.15, "K"
    elif (
        re.search(r"deg.?f|fahrenheit|tmpf|℉|air.?tf|" + r"(?<![a-z])(?<!^ta_)f(?![a-z])", _plain(column.unit))
        or warm > _HOTTEST_C
    ):
        values, unit = (values - 32) / 1.8, "°F"
    return Column(np.where(np.abs(values) < 70, values, np.nan), unit)


def to_metres_a_second(column: Column) -> Column:
    found = (unit for pattern, unit in _WIND_UNITS.items() if re.search(pattern, column.unit.lower()))
    unit, factor = next(found, ("m/s", 1))
    return Column(np.where((column.values >= 0) & (column.values * factor < 75), column.values * factor, np.nan), unit)
