"""Quantities such as ``"410 uJ"``: reading them into SI numbers, and writing them for people."""

import math
import re
from collections.abc import Callable

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
MONTH_S = 30 * DAY_S
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
LIGHT_M_S = 299_792_458.0
NEPERS_PER_DB = math.log(10) / 10
"""The natural logarithm of a power ratio of 1 dB."""

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_QUANTITY = re.compile(r"([-+]?(?:(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf))\s*(.*)", re.DOTALL)
_OF_DATA = re.compile(r"(bits?|bytes?|octets|[bp]ps|/s|b/[a-z]+)$", re.IGNORECASE)
"""The end of a word that measures data in some way."""
_CLOCK = re.compile(r"(?P<hours>\d\d?):(?P<minutes>[0-5]\d)")


def from_db(decibels: float) -> float:
    """The linear ratio that ``decibels`` stands for."""
    return 10 ** (decibels / 10) if decibels < 3000 else math.inf


def _prefixed(symbol: str, factor: float = 1.0) -> dict[str, float]:
    return {prefix + symbol: factor * scale for prefix, scale in _PREFIXES.items()}


_RATES = {
    prefix + name: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e6, "G": 1e9}.items()
    for name in ("bps", "bit/s", "b/s")
}

_BYTE_RATES = {
    prefix + name: 8 * scale
    for prefix, scale in {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "Ki": 2.0**10, "Mi": 2.0**20}.items()
    for name in ("B/s", "bytes/s")
}
"""There is no "MBps", which is as often a slip for "Mbps"."""
_TIMES = {"min": 60.0, "h": HOUR_S, "hour": HOUR_S, "hours": HOUR_S, "d": DAY_S, "day": DAY_S, "days": DAY_S}

# For each SI unit: a hint for error messages, and every spelling with its factor or its conversion.
_UNITS: dict[str, tuple[str, dict[str, float | Callable[[float], float]]]] = {
    "": ("a plain number or %", {"%": 0.01}),
    "ratio": ("a plain ratio, % or dB", {"dB": from_db, "%": 0.01}),
    "dB": ("dB", {"dB": 1.0}),
    "J": ("J, mJ, uJ, Wh or kWh", {**_prefixed("J"), **_prefixed("Wh", HOUR_S)}),
    "Wh": ("Wh or kWh", {**_prefixed("Wh")}),
    "W": ("W, mW or dBm", {**_prefixed("W"), "dBm": lambda x: from_db(x - 30), "dBW": from_db}),
    "s": ("s, ms, min, h or d, or as hh:mm", {**_prefixed("s"), **_TIMES}),
    "1/s": (
        "1/s, /min, /h, /day, %/day or %/month",
        {
            prefix + name: factor / time_s
            for name, time_s in {"s": 1.0, **_TIMES, "month": MONTH_S}.items()
            for prefix, factor in {"1/": 1.0, "/": 1.0, "/ ": 1.0, "per ": 1.0, "%/": 0.01}.items()
        },
    ),
    "Hz": ("Hz, kHz, MHz or GHz", {**_prefixed("Hz"), **_prefixed("cps")}),
    "bit/s": ("bps, kbps, Mbps or MB/s", {**_RATES, **_BYTE_RATES}),
    "bit": ("bit, kbit, Mbit, B, kB or MB", {**_prefixed("bit"), **_prefixed("B", 8.0), "bytes": 8.0}),
    "m": ("m or km", {"m": 1.0, "km": 1e3}),
    "m/s": ("m/s or km/h", {"m/s": 1.0, "km/h": 1 / 3.6}),
}


def parse(text: str, unit: str) -> float:
    """Read ``text`` as a number in the SI ``unit``. A bare number is taken to be in that unit."""
    hint, spellings = _UNITS.get(unit, (unit, {unit: 1.0}))
    if unit == "s" and (clock := _CLOCK.fullmatch(text.strip())):
        return int(clock["hours"]) * HOUR_S + int(clock["minutes"]) * 60
    match = _QUANTITY.fullmatch(text.strip().replace("−", "-").replace("µ", "u").replace("μ", "u"))
    if match is None:
        raise ValueError(f"it is not a number; write one, in {hint}")
    value, spelling = float(match[1].replace("_", "")), match[2]
    if not spelling:
        return value
    if spelling.startswith(","):
        raise ValueError("it holds a comma; write decimals with a point, and a list in [brackets]")
    if spelling not in spellings:
        raise ValueError(f"{spelling!r} is the wrong unit here; use {hint}")
    convert = spellings[spelling]
    # Rounding to 15 digits makes "410 uJ" the very same float as 410e-6.
    return convert(value) if callable(convert) else float(f"{value * convert:.15g}")


def in_title(title: str, unit: str) -> str:
    """The unit that a column's ``title`` names, as in "rate (kbps)" or "Mbps_down", for a number in the SI ``unit``.

    It is "" if there is none. What looks like a unit and is not known is returned too, so that `parse` refuses it.
    """
    spellings = _UNITS.get(unit, ("", {unit: 1.0}))[1]
    title = re.sub(r"(?i)(/|[ _]per[ _]|(?<=bit)_|(?<=bits)_|(?<=bytes)_)s(ec(ond)?)?\b", "/s", title)
    title = re.sub(r"(?i)bits/", "bit/", title)
    bracketed = re.findall(r"[(\[]\s*([^\W\d][^)\]]*?|%)\s*[)\]]", title)
    words = re.findall(r"[A-Za-z/%]+", title)
    # One letter is a unit only at the end, as in "power_w". Elsewhere it is more likely a name.
    for word in [*bracketed, *words[-1:], *(word for word in words if len(word) > 1)]:
        if word in spellings:
            return str(word)
        # A title may be in capitals. Its unit is then taken only if that leaves no doubt, as "MW" would.
        alike = [name for name in spellings if name.lower() == word.lower() and name not in _BYTE_RATES]
        if len({spellings[name] for name in alike}) == 1 and not word.endswith("Bps"):
            return alike[0]
    amounts = [word for word in words if unit in ("bit/s", "bit") and _OF_DATA.search(word)]
    return str(next(iter([*bracketed, *amounts]), ""))


def scale_for(value: float, unit: str) -> tuple[float, str]:
    """The factor and the prefixed unit in which ``value`` reads best."""
    if unit == "%":
        return 0.01, "%"
    if unit not in ("J", "W", "s", "Hz", "bit/s", "bit", "B") or not 0 < abs(value) < math.inf:
        return 1.0, unit
    lowest, highest = (1.0 if unit in ("bit/s", "bit", "B") else 1e-12), (1.0 if unit == "s" else 1e9)
    size = min(max(abs(value), lowest), highest)
    prefix = max((p for p in _PREFIXES if _PREFIXES[p] <= size), key=_PREFIXES.__getitem__)
    return _PREFIXES[prefix], prefix + unit


def zone_name(offset_s: float) -> str:
    return f"UTC{offset_s / HOUR_S:+g}"


def show(value: float, unit: str) -> str:
    """``value`` with four digits and a prefixed unit, such as ``"139.4 kbit/s"``."""
    factor, name = scale_for(value, unit)
    return f"{value / factor:.4g} {name if unit != 'ratio' else ''}".strip()


_SUFFIXES = {"_bps": "bit/s", "_bits": "bit", "_j": "J", "_w": "W", "_s": "s", "_hz": "Hz", "_db": "dB"}


def named_by(name: str) -> str:
    """The unit that the end of a name such as ``rate_bps`` stands for, or ""."""
    return next((unit for suffix, unit in _SUFFIXES.items() if name.endswith(suffix)), "")
