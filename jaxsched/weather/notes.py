"""What a file's title rows say: its place, its clock, and how it marks a missing value."""

import re
import zoneinfo
from typing import NamedTuple

from jaxsched.base import delimited
from jaxsched.units import HOUR_S

START, CENTRE, END = 0.0, 0.5, 1.0
"""Where a stamp lies in its step."""

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]\d\d?(?![\d.,°]))?"
_ANGLE = (
    rf"(?:([nsew])\s?)?({_NUMBER})\s*(?:(?:°|º|o\b|deg\w*|d(?=\s?\d))\s*)?"
    rf"(?:({_NUMBER})\s*(?:['′’]|min\b)\s*(?:({_NUMBER})\s*(?:\"|″|''|′′))?)?\s*(north|south|east|west|[nsew](?![a-z]))?"
)
_BETWEEN = r"(?:\s?[(\[]([^)\]]*)[)\]])?[\s:=\"']*"
_POSITIONS = {"begin": START, "start": START, "cent": CENTRE, "mid": CENTRE, "end": END}
_OF_THE_FILE = r"export|creat|generat|download|issued|publish"


class Notes(NamedTuple):
    """None stands for what the file does not say."""

    latitude: float | None = None
    longitude: float | None = None
    utc_offset_s: float | None = None
    timezone: str | None = None
    position: float | None = None
    shift_s: float = 0.0
    """From a stamp to the moment that it stands for."""
    fill: float | None = None
    text: str = ""
    hourly_totals: bool | None = None
    """Whether a reading is the energy of one hour, however far apart the rows are."""

    def over(self, defaults: "Notes") -> "Notes":
        """These notes, with ``defaults`` where they are silent."""
        return Notes(*(theirs if mine in (None, "") else mine for mine, theirs in zip(self, defaults, strict=True)))  # type: ignore[arg-type]


def read(rows: list[list[str]]) -> Notes:
    """The notes in the rows above a table."""
    text = "\n".join(_lines(rows))
    lower = text.lower()
    shift = re.search(rf"time.offset{_BETWEEN}({_NUMBER})", lower)
    fill = re.search(r"(?:no.?data|no.?value|missing|fill)[^\n]*?(?<![\w.])(-\d+(?:\.\d+)?|9{3,}(?:\.\d+)?)\b", lower)
    return Notes(
        latitude=_coordinate(lower, "lat(?:itude?)?", "ns"),
        longitude=_coordinate(lower, "(?:lng|lon(?:g|gitude?)?)", "ew"),
        utc_offset_s=utc_offset_s(lower),
        timezone=_named_zone(text),
        position=position_in(lower),
        shift_s=HOUR_S * _float(shift[2]) if shift else 0.0,
        fill=float(fill[1]) if fill else None,
        text=text,
    )


def _lines(rows: list[list[str]]) -> list[str]:
    """The rows as text. A row of names over a row of values becomes ``name: value`` lines."""
    lines = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        names = [cell.lower() for cell in row]
        if {"latitude", "longitude"} <= set(names) or {"lat", "lon"} <= set(names):
            lines += [f"{name}: {value}" for name, value in zip(row, below, strict=False)]
        elif len(row) >= 7 and all(map(delimited.is_number, row[3:6])) and not delimited.is_number(row[1]):
            lines += [f"time zone: {row[3]}", f"latitude: {row[4]}", f"longitude: {row[5]}", *row[7:]]  # as in TMY3
            lines += ["stamps: end of period"]
        else:
            lines.append(" ".join(row))
    return lines


def _float(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def _coordinate(text: str, name: str, letters: str) -> float | None:
    """Degrees north or east: after their ``name``, or else wherever a degree sign and a compass letter show them."""
    named = ((m[1] or "", *m.groups()[1:]) for m in re.finditer(rf"(?<![a-z]){name}(?![a-z]){_BETWEEN}{_ANGLE}", text))
    bare = (
        ("", *m.groups()) for m in re.finditer(_ANGLE, text) if re.search("[°º]", m[0]) and (m[5] or "?")[0] in letters
    )
    for remark, before, degrees, minutes, seconds, after in (*named, *bare):
        size = abs(_float(degrees)) + _float(minutes) / 60 + _float(seconds) / 3600
        plain, other = ("north", "south") if letters == "ns" else ("east", "west")
        declared = re.search(rf"\b({other}|{other[0]})\b", remark) and not re.search(
            rf"\b({plain}|{plain[0]})\b", remark
        )
        sign = -1 if degrees.startswith("-") else 1
        if (letter := (after or before or "?")[0]) in letters:
            sign = -1 if letter == other[0] else sign
        elif declared and not re.search(r"neg|-", remark):
            sign = -sign
        return (sign * size + 180) % 360 - 180 if size > 180 else sign * size
    return None


def utc_offset_s(text: str) -> float | None:
    """The offset from UTC that ``text``, in small letters, gives for its times."""
    lines = [line for line in text.split("\n") if not re.search(_OF_THE_FILE, line)]
    for pattern, unit_s in (
        (rf"utc.offset.seconds{_BETWEEN}({_NUMBER})()", 1),
        (r"(?<![a-z])(?:utc|gmt|ut)()\s?([-+]\s?\d\d?(?:[.,]\d+)?)(?::?(\d\d))?", HOUR_S),
        (rf"(?<!local )(?:time.?zone|utc.offset|\btz){_BETWEEN}({_NUMBER})(?::(\d\d))?", HOUR_S),
    ):
        if match := next(filter(None, (re.search(pattern, line) for line in lines)), None):
            offset = unit_s * _float(match[2].replace(" ", "")) + (-60 if "-" in match[2] else 60) * _float(match[3])
            return offset if abs(offset) <= 14 * HOUR_S else None
    about_time = (line for line in lines if re.search(r"time|date|hour|hora|heure|zeit|zone|stamp", line))
    return 0.0 if any(re.search(r"(?<![a-z])(utc|gmt|universal time)(?![a-z])", line) for line in about_time) else None


def zone_by_longitude_s(longitude: float) -> float:
    """The whole hours from UTC that lie nearest to the sun's own time."""
    return HOUR_S * round(longitude / 15)


def _named_zone(text: str) -> str | None:
    match = re.search(r"time.?zone\W+([a-z]+/[a-z_/-]+)", text, re.I)
    return {zone.lower(): zone for zone in zoneinfo.available_timezones()}.get(match[1].lower()) if match else None


def position_in(text: str) -> float | None:
    """Where ``text``, in small letters, says that a stamp lies in its step."""
    word, step = r"\b(begin|start|cent|mid|end)(?:ning|er|re|dle|ing)?\b", r"(?:interval|period|hour|step)"
    match = re.search(rf"{word}\W+of\W+(?:the |each |an? )?(?:\w+ )?{step}|{step}.(begin|start|end)(?:n?ing)\b", text)
    return _POSITIONS[match[1] or match[2]] if match else None


def position_named(name: str) -> float | None:
    """The same, from the name of a column of times, such as ``PeriodEnd``."""
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    ends = {"end", "ending", "periodend", "endtime", "until", "stop"}
    return END if ends & set(words) else START if {"start", "begin", "periodstart"} & set(words) else None
