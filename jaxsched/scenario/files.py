"""A scenario as plain data, and as a TOML file."""

import dataclasses
import inspect
import json
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsched.base import trees
from jaxsched.base.checks import suggest, warn
from jaxsched.base.files import PathLike, atomic, read_text
from jaxsched.base.parts import Part, came_later, kind_name, kinds
from jaxsched.scenario import columns
from jaxsched.scenario.presets import PRESETS
from jaxsched.scenario.scenario import Scenario

FORMAT = 1
MAX_BYTES = 64 * 10**6
_MOST_SHOWN, _LONGEST_SHOWN = 8, 12
"""Of a table and of a list. A label names a larger one by its size and a checksum."""


def to_plain(value: Any, *, brief: bool = False) -> Any:
    """A part, or the value of a field, as JSON data that `Scenario.set` reads back.

    ``brief`` gives what the first release gave: its names of classes, and no later field that holds its default.
    """
    if not isinstance(value, Part):
        if trees.is_text_in_files(value):
            return trees.to_text(value)
        return value if value is None or isinstance(value, str) else np.asarray(value).tolist()
    fields = {
        field.name: to_plain(getattr(value, field.name), brief=brief)
        for field in dataclasses.fields(value)
        if not (brief and came_later(type(value), field) and _holds_default(value, field))
    }
    kind = (brief and vars(type(value)).get("first_name")) or kind_name(type(value))
    return fields if isinstance(value, Scenario) else {"kind": kind, **fields}


def _holds_default(part: Part, field: dataclasses.Field) -> bool:
    value = getattr(part, field.name)
    if field.default_factory is not dataclasses.MISSING and isinstance(value, Part):
        return bool(value == field.default_factory())
    return not trees.is_text_in_files(value) and np.array_equal(value, field.default)  # type: ignore[arg-type]


def label(value: Any, digits: int = 12) -> str:
    """A short name for a part or a value, such as ``ProportionalFair(cap=user)``."""
    if isinstance(value, Part):
        changed = [field.name for field in dataclasses.fields(value) if not _holds_default(value, field)]
        settings = ", ".join(f"{name}={label(getattr(value, name), digits)}" for name in changed)
        return type(value).__name__ + (f"({settings})" if settings else "")
    plain = to_plain(value)
    if callable(value) and not trees.is_tree(value):
        return getattr(value, "__name__", type(value).__name__)
    if trees.is_tree(value):
        size = sum(map(np.size, jax.tree.leaves(trees.read("", value))))
        return f"<{size} numbers, {zlib.crc32(plain.encode()):08x}>"
    if np.size(value) > (_MOST_SHOWN if np.ndim(value) > 1 else _LONGEST_SHOWN) and digits < 12:
        return f"<{' x '.join(map(str, np.shape(value)))} numbers, {zlib.crc32(str(plain).encode()):08x}>"
    if isinstance(plain, list) and digits < 12:
        return f"[{', '.join(label(x, digits) for x in plain)}]"
    return f"{plain:.{digits}g}" if isinstance(plain, float) else str(plain)


def short_labels(values: Sequence[Any]) -> list[str]:
    """Labels with four digits, or as many more as tell the values apart."""
    distinct = len(set(map(label, values)))
    return next(x for digits in range(4, 13) if len(set(x := [label(v, digits) for v in values])) == distinct)


def preset(name: Any) -> Scenario:
    """The preset called ``name``."""
    if str(name).lower() not in PRESETS:
        raise ValueError(f"preset = {name!r} is not known. {suggest(str(name), PRESETS)}")
    return PRESETS[str(name).lower()]()


def load_scenario(path: PathLike, default: str = "paper") -> Scenario:
    """Read a TOML scenario. What it leaves out comes from its ``preset``, or else from ``default``.

    A list or a table in it may name a CSV file, which is looked for beside it.
    """
    try:
        return _load_scenario(path, default)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a scenario: check that it is the right file.") from None


def _load_scenario(path: PathLike, default: str) -> Scenario:
    text = read_text(path, MAX_BYTES)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. {_odd_character(text, str(error))}"
            'Write decimals with a point, and put quantities and names in straight quotes, as in capacity_j = "410 uJ".'
        ) from None
    if data in ({}, {"format": FORMAT}):
        warn(f"{path} sets nothing, so this is the preset {default!r}: check that it was saved.")
    try:
        if str(version := data.pop("format", FORMAT)) != str(FORMAT):
            raise ValueError(f"format = {version!r} is not known: this jaxsched reads format {FORMAT}, so upgrade it.")
        with columns.beside(Path(path)):
            return preset(data.pop("preset", default)).set(dict(_paths(data)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _odd_character(text: str, error: str) -> str:
    """Names a character that looks like a plain one, or like nothing, on the line that ``error`` points to."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip("\n").rpartition("\n")[2]
    for character in re.sub(r'"[^"]*"|#.*', "", line):
        if not character.isascii() and not character.isalpha():
            name = unicodedata.name(character, "control character").lower().replace("no-break", "non-breaking")
            return f"That line holds a {name} (U+{ord(character):04X}): type it again by hand. "
    return ""


def _paths(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _paths(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write ``scenario`` as a commented TOML file."""
    with atomic(path) as file:
        file.write(to_toml(scenario).encode())


def to_toml(scenario: Scenario) -> str:
    """``scenario`` as TOML, with a comment on every line."""
    head = [
        "# A jaxsched scenario. Numbers are in SI units; quantities such as",
        '# "410 uJ", "9 dBm" and "2 Mbps" work too. Any line may be left out.',
        f"format = {FORMAT}",
    ]
    return "\n".join([*head, *_lines(scenario, "")]) + "\n"


def allowed(field: dataclasses.Field) -> str:
    """What a field takes, in words."""
    if "family" in field.metadata:
        return ", ".join(kinds(field.metadata["family"]))
    if "options" in field.metadata:
        return ", ".join(str(option).lower() for option in field.metadata["options"])
    if "counts" in field.metadata:
        return "a whole number from {} to {}".format(*field.metadata["counts"])
    return str(field.metadata.get("range", "anything"))


def _lines(part: Part, prefix: str) -> Iterator[str]:
    fields = sorted(dataclasses.fields(part), key=lambda field: "family" in field.metadata)
    for field in fields:
        value, doc = getattr(part, field.name), field.metadata.get("doc", field.name)
        if isinstance(value, Part):
            yield f"\n[{prefix}{field.name}]  # {doc}"
            if inspect.isabstract(field.metadata["family"]) or type(value) is not field.metadata["family"]:
                yield f'kind = "{kind_name(type(value))}"  # {allowed(field)}'
            yield from _lines(value, f"{prefix}{field.name}.")
        else:
            text = json.dumps("none" if value is None else to_plain(value))
            yield f"{field.name} = {text}  # {doc} ({allowed(field)})".translate(_ASCII)


# Consoles and redirects on Windows cannot write Greek.
_ASCII = str.maketrans(
    {"α": "alpha", "ε": "epsilon", "θ": "theta", "σ": "sigma", "²": "^2", "Γ": "Gamma", "ξ": "xi"}
    | {"λ": "lambda", "μ": "mu", "Δ": "Delta_"}
)
