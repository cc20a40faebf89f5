"""Which column holds what, by its name, and its readings in SI units."""

import re
from typing import NamedTuple

import numpy as np

from jaxsched.units import DAY_S, HOUR_S

BRIGHTEST_W_M2 = 2000
LIGHT = ("ghi", "dni", "dhi", "bhi")
"""Global, direct normal, diffuse and direct horizontal irradiance."""


def _word(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


_NEVER = r"cl(ea)?r.?sky|tilt|flag|source|uncert|zenith|azimuth|illum|reliab|version|" + _word(
    "poa|gni|etrn?|qc|toa|std"
)
_DIRECT_OR_DIFFUSE = r"dni|dhi|bhi|bni|diff|direct|beam|terrestrial"
# For each role: its names, the most specific first, and what rules a column out.
_ROLES = {
    "ghi": (
        (
            _word("ghi|ssrd|swgdn|gh") + r"|allsky.sfc.sw.dwn|g\(h\)|glob(al)?.?hor",
            r"global|^g\(i\)|shortwave|swdown",
            r"irradia|radia|solar|strahlung|rayonnement|pyran|^slr|w/m",
        ),
        _DIRECT_OR_DIFFUSE + r"|globinc|globeff",
    ),
    "dni": ((_word("dni|bni|dn") + r"|gb\(n\)|(direct|beam).?norm", r"^beam( |$)"), r"hor"),
    "dhi": ((_word("dhi|dif|df") + r"|gd\(h\)|diffhor|sw.diff|diffus",), r"fraction|inc\b"),
    "bhi": ((_word("bhi|fdir") + r"|(beam|direct).?(hor|radiation)",), r"norm"),
    "air_c": (
        (_word("t2m|tdry|t.?amb|t.?air|airtc") + r"|dry.?bulb|(air|ambient).?temp|bulbo seco", r"temp"),
        r"dew|orvalho|wet|soil|module|panel|cell|max|min\b|apparent|sea|ptemp",
    ),
    "wind_m_s": ((r"wind.?(speed|vel)|wspd|velocidade|^ws(\d|_|\b)",), r"gust|dir|max|rajada"),
}
_UNIT = (
    r"(?<![a-z])([km]?)(wh|w|j)(?:(?:[ _/.·*]|per)*(c?m)-?2|/(c?m)(?![a-z]))(?:/(day|d|hr|h))?|(?<![a-z])(m)(j)/(hr)"
)
_WIND_UNITS = {r"km/?h": 1 / 3.6, r"mph": 0.44704, r"\bkn|\bkt": 0.51444}


class Column(NamedTuple):
    values: np.ndarray
    unit: str
    """Any text that names the unit."""


def candidates(header: list[str], role: str = "ghi") -> list[int]:
    """The columns that are best named for ``role``."""
    tiers, excluded = _ROLES[role]
    usable = {i: name.lower() for i, name in enumerate(header) if not re.search(f"{_NEVER}|{excluded}", name.lower())}
    return next((found for names in tiers if (found := [i for i in usable if re.search(names, usable[i])])), [])


def beside_ghi(header: list[str]) -> dict[str, int]:
    """The first column of each other role."""
    return {role: found[0] for role in _ROLES if role != "ghi" and (found := candidates(header, role))}


def is_other_light(name: str) -> bool:
    return bool(re.search(f"{_NEVER}|{_ROLES['ghi'][1]}", name.lower()))


def _plain(text: str) -> str:
    return text.lower().replace("²", "2").replace("^", "").replace("**", "").replace("-hr", "h")


def unit_of(name: str, notes: str) -> str:
    """``name`` if it has a unit of irradiance, or else with the first that follows it in the ``notes``."""
    if not name or re.search(_UNIT, _plain(name)):
        return name
    word = _word(r"[ _]".join(map(re.escape, re.split(r"[ _]", _plain(name)))))
    described = re.search(rf"{word}[^\n]*?({_UNIT})", _plain(notes))
    return (
        f"{name} {described[1]}"
        if described
        else f"{name} J/m2"
        if re.match(_word("ssrd|fdir"), name.lower())
        else name
    )


def to_watts(column: Column, step_s: float, assumed_ok: bool) -> np.ndarray:
    """Readings in W/m², with NaN for fill values and 0 for a sensor's small offset at night."""
    text, values, factor = _plain(column.unit), column.values, 1.0
    if match := re.search(_UNIT, text):
        prefix, quantity, area, per = (
            match[1] or match[6] or "",
            match[2] or match[7],
            match[3] or match[4],
            match[5] or match[8],
        )
        factor = {"": 1, "k": 1e3, "m": 1e6 if quantity == "j" else 1e-3}[prefix] * (1e4 if area == "cm" else 1)
        span_s = {"d": DAY_S, "h": HOUR_S}[per[0]] if per else step_s
        factor *= {"w": 1, "wh": HOUR_S / span_s, "j": 1 / span_s}[quantity]
    elif not assumed_ok or re.search(r"lux|mol|\[.+\]", text):
        raise ValueError(
            f"the unit in {column.unit!r} is not one of irradiance: set unit (--unit), such as 'W/m2' or 'MJ/m2'."
        )
    filler = np.isin(np.floor(values), (9999, 99999, 999999)) | ((values <= -99) & (factor > 1e-3))
    watts = np.where(filler | np.isin(values, (-999, -9999)), np.nan, values * factor)
    valid = watts[np.isfinite(watts)]
    too_dim = not match and len(valid) * step_s >= DAY_S / 2 and 0 < valid.max(initial=0) < 5
    if too_dim or (valid > BRIGHTEST_W_M2).sum() > 0.02 * len(valid):
        raise ValueError(
            f"read as {column.unit!r}, its peak is {valid.max():g} W/m², which is not sunlight: set unit (--unit)."
        )
    return np.where((watts > BRIGHTEST_W_M2) | (watts < -50), np.nan, np.maximum(watts, 0) + 0.0)


def to_celsius(column: Column) -> np.ndarray:
    values = np.where((column.values > -90) & (column.values < 340) & (column.values != 99.9), column.values, np.nan)
    if np.isfinite(values).any() and np.nanmedian(values) > 150:
        values = values - 273.15
    elif re.search(r"°\s?f|deg.?f|\(f\)|fahrenheit", column.unit.lower()):
        values = (values - 32) / 1.8
    return np.where(np.abs(values) < 70, values, np.nan)


def to_metres_a_second(column: Column) -> np.ndarray:
    factor = next((x for pattern, x in _WIND_UNITS.items() if re.search(pattern, column.unit.lower())), 1)
    return np.where((column.values >= 0) & (column.values * factor < 75), column.values * factor, np.nan)
