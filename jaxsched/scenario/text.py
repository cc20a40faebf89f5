"""Values as they are typed in a flag or in quotes: numbers, lists, names, and calls such as ``earth(macro)``."""

import re
import tomllib
from typing import Any, NamedTuple

_ITEM = re.compile(r"(?:\[[^]]*]|\{[^}]*}|\([^)]*\)|[^,])+")
_CALL = re.compile(r"\s*(?P<name>[\w.]+)\s*\((?P<arguments>.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(r"(?P<name>\w+)\s*=(?P<value>.*)", re.DOTALL)


class Call(NamedTuple):
    name: str
    by_position: list[Any]
    by_name: dict[str, Any]


def value(text: str) -> Any:
    """A TOML value, or else the text itself, such as a quantity or a name."""
    if text in ("True", "False"):
        return text == "True"
    try:
        return tomllib.loads(f"x = {text}")["x"]
    except RecursionError:
        raise ValueError(f"The value {text[:20]}… is nested too deeply: give a number, a name or a list.") from None
    except tomllib.TOMLDecodeError:
        return items(text[1:-1]) if text.startswith("[") and text.endswith("]") else text


def items(text: str) -> list[Any]:
    """Values between the commas that no bracket encloses."""
    return [value(item.strip()) for item in _ITEM.findall(text)]


def call(text: str) -> Call:
    """A name, with the arguments in brackets after it if it has any. Nothing is evaluated."""
    match = _CALL.fullmatch(text)
    if match is None:
        return Call(text, [], {})
    found = Call(match["name"], [], {})
    for item in filter(None, map(str.strip, _ITEM.findall(match["arguments"]))):
        if keyword := _KEYWORD.fullmatch(item):
            found.by_name[keyword["name"]] = value(keyword["value"].strip())
        else:
            found.by_position.append(value(item))
    return found
