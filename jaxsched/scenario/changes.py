"""How `Scenario.set` turns paths and values into new parts."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

from jaxsched.base.checks import gathering, suggest
from jaxsched.base.parts import Part, named_kind, read_field, walk, with_clock
from jaxsched.model.channel import USER_COUNTS, Channel
from jaxsched.scenario import text
from jaxsched.scenario.columns import in_step, read_columns

P = TypeVar("P", bound=Part)
Changes = Mapping[str, Any]
"""New values by dotted path."""


class UnknownPath(ValueError):
    """A path that the part of class ``kind`` at ``prefix`` does not have."""

    def __init__(self, path: str, kind: type[Part], prefix: str) -> None:
        self.path = path
        self.kind = kind
        self.prefix = prefix

    def message(self, usual: Part) -> str:
        """With a mend, which may be a path elsewhere in the ``usual`` scenario."""
        here = [self.prefix + field.name for field in dataclasses.fields(self.kind)]
        known = [name for name, _, _ in walk(usual)]
        elsewhere = [name for name in known if not (self.prefix and name.startswith(self.prefix))]
        mend = suggest(self.path, here + elsewhere)
        if self.prefix and (not mend.startswith("Did") or self.path in known):
            paths = ", ".join(here) or "none"
            mend = f"{self.prefix[:-1]} is {self.kind.__name__}, whose paths are: {paths}. Remove or rename it."
        return f"{self.path!r} is not a path of this scenario. {mend}"


def build(kind: type[P], old: Part | None, changes: Changes, prefix: str = "") -> P:
    """A part of class ``kind``: ``old`` with ``changes``. All changes land before any joint check."""
    if isinstance(old, Channel) and USER_COUNTS.keys() & changes.keys():
        return _with_counts(kind, old, changes, prefix)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    values = {} if old is None else {name: getattr(old, name) for name in fields}
    direct, nested = _by_field(kind, changes, prefix)
    direct = _with_tables(fields, direct, nested, prefix)
    for name, field in fields.items():
        if "family" in field.metadata and (name in direct or name in nested):
            current = values.get(name) or field.default_factory()  # type: ignore[misc, operator]
            values[name] = _fill(field, current, direct.get(name, current), nested.get(name, {}), prefix + name)
        elif name in direct:
            values[name] = read_field(field, prefix + name, direct[name])
            if (other := field.metadata.get("replaces")) and other not in direct and values[name] is not None:
                values[other] = None
        elif name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{prefix}{name} is missing: {kind.__name__} needs it.")
    return kind(**values)


def _by_field(kind: type[Part], changes: Changes, prefix: str) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The values for fields themselves, and by field the changes below it."""
    metadata = {field.name: field.metadata for field in dataclasses.fields(kind)}
    direct: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        name, _, rest = str(path).partition(".")
        if name not in metadata or (rest and not ("family" in metadata[name] or _takes_a_file(metadata[name]))):
            raise UnknownPath(prefix + str(path), kind, prefix)
        if rest:
            nested.setdefault(name, {})[rest] = value
        else:
            direct[name] = value
    return direct, nested


def _takes_a_file(metadata: Mapping[str, Any]) -> bool:
    return "range" in metadata and max(metadata["range"].ndim) > 0


def _with_tables(
    fields: dict[str, dataclasses.Field], direct: dict[str, Any], nested: dict[str, dict[str, Any]], prefix: str
) -> dict[str, Any]:
    """``direct``, with the files that are named read, and with the clocks that the times of any series give."""

    def needs_times(name: str) -> bool:
        clock = fields[name].metadata.get("clock")
        return bool(clock) and clock not in direct

    names = [name for name, field in fields.items() if _takes_a_file(field.metadata) and name in {*direct, *nested}]
    from_files = {
        name: read_columns(
            fields[name], prefix + name, {**direct.get(name, {}), **nested.get(name, {})}, needs_times=needs_times(name)
        )
        for name in names
        if isinstance(direct.get(name, {}), Mapping)
    }
    found = direct | in_step(from_files)
    for name in filter(needs_times, names):
        found |= with_clock(fields[name], prefix, found[name])
    return found


def _with_counts(kind: type[P], old: Channel, changes: Changes, prefix: str) -> P:
    """A count of users stands for a list of path losses, where the placement does not read that list."""
    counts = {
        name: read_field(USER_COUNTS[name], prefix + name, x) for name, x in changes.items() if name in USER_COUNTS
    }
    others = {path: value for path, value in changes.items() if path not in counts}
    channel = build(kind, old, old.lists_for(counts) | others, prefix)
    assert isinstance(channel, Channel)
    channel.check_counts(counts, before=old, given=others)
    return channel  # type: ignore[return-value]


def _fill(field: dataclasses.Field, current: Part, given: Any, changes: dict[str, Any], path: str) -> Part:
    """The new content of a slot, from an object, a name or a mapping, and changes below it."""
    if isinstance(given, str):
        given = {"kind": given}
    if isinstance(given, Mapping):
        changes, given = {**given, **changes}, current
    given = read_field(field, path, given)
    if not changes:
        # JAX can make a part without its checks, so it is built anew. It gave its warnings when the user made it.
        with gathering():
            return build(type(given), given, {}, path + ".")
    kind = type(given)
    presets = field.metadata["family"].presets
    for key in ("kind", "preset") if presets else ("kind",):
        if key not in changes:
            continue
        call = text.call(str(changes.pop(key)))
        if key == "preset" or _preset_name(call.name) in presets:
            given, changes = _from_preset(field.metadata["family"], call, changes, path)
            kind = type(given)
        else:
            kind = named_kind(field, call.name, path)
            positional = [its.name for its in dataclasses.fields(kind) if not its.kw_only]
            changes = _arguments(call, positional, path) | changes
    return build(kind, given if kind is type(given) else None, changes, path + ".")


def _preset_name(name: str) -> str:
    """Of "earth" or "Power.earth"."""
    return name.strip().lower().rpartition(".")[2]


def _arguments(call: text.Call, names: list[str], path: str) -> dict[str, Any]:
    if len(call.by_position) > len(names):
        raise ValueError(
            f"{path} = {call.name}(…) has {len(call.by_position)} arguments: give at most {', '.join(names) or 'none'}."
        )
    return dict(zip(names, call.by_position, strict=False)) | call.by_name


def _from_preset(
    family: type[Part], call: text.Call, changes: dict[str, Any], path: str
) -> tuple[Part, dict[str, Any]]:
    """The part that a preset makes from its arguments among ``changes``, and the changes that are left."""
    name = _preset_name(call.name)
    if name not in family.presets:
        raise ValueError(f"{path}.preset = {call.name!r} is not known. {suggest(name, family.presets)}")
    make = getattr(family, name)
    parameters = [x for x in inspect.signature(make).parameters.values() if x.kind is not x.VAR_KEYWORD]
    given = _arguments(call, [x.name for x in parameters], path) | changes
    for parameter in parameters:
        if parameter.name not in given and parameter.default is parameter.empty:
            raise ValueError(f"{path}.{parameter.name} is missing: the preset {name} needs it.")
    arguments = {x.name: given.pop(x.name) for x in parameters if x.name in given}
    return make(**arguments), given
