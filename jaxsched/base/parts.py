"""`Part`: a frozen, checked pytree. Numbers are traced leaves; choices are static."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np

from jaxsched.base import trees
from jaxsched.base.checks import suggest, whole
from jaxsched.base.ranges import Range
from jaxsched.base.tables import as_table

# A float or NumPy array in a scenario as written, a JAX array inside the scan.
Number = Any

STEP, DAY = "step_s", "day_s"
"""The two clocks of a series: how long each row lasts, or how long all of them do."""

_KINDS: dict[str, type["Part"]] = {}


def number(
    default: Any = dataclasses.MISSING,
    unit: str = "",
    low: float = -math.inf,
    high: float = math.inf,
    doc: str = "",
    *,
    ndim: tuple[int, ...] = (0,),
    smooth: bool = True,
    label: str = "",
    by_user: bool = False,
    replaces: str = "",
    clock: str = "",
    axes: str = "",
    if_below: str = "",
) -> Any:
    """Declare a traced numeric field of a part, with its SI unit and its allowed range.

    ``ndim`` lists the allowed numbers of dimensions. ``smooth=False`` refuses autodiff of the field.
    With a default of None it is optional, and costs nothing until it is given. ``label`` names it on a figure,
    where its path would not read well. ``by_user`` demands that a list has one entry for each data user.
    ``replaces`` names an optional field that says the same in another way, which `Scenario.set` then clears.

    With a ``clock``, a list is a series over time. The clock is the field that times it: `STEP` or `DAY`.
    ``axes`` and ``if_below`` are for errors, as in `Range`.
    """
    metadata = {
        "range": Range(unit, low, high, ndim, if_below=if_below, axes=axes),
        "doc": doc,
        "smooth": smooth,
        "label": label,
        "by_user": by_user,
        "replaces": replaces,
        "clock": clock,
    }
    return dataclasses.field(default=default, metadata=metadata)


def by_level(default: Any, unit: str, high: float, doc: str, label: str) -> Any:
    """Declare a list with an entry for each level of sleep. One number stands for a list of one."""
    metadata = {"range": Range(unit, 0, high, ndim=(1,), as_list=True), "doc": doc, "label": label, "by_level": True}
    return dataclasses.field(default=default, metadata=metadata)


def marked(field: Any, **marks: Any) -> Any:
    """``field`` with some marks.

    ``vet(name, table)`` looks at the labels of a user's `Table`, which are gone once it is read. The others are for
    differences.

    A number that is ``in_periods`` is a time that counts only in whole periods. One that ``may_be_flat`` acts only
    through events that a run may never see, so a slope of exactly 0 against it is announced.
    """
    return dataclasses.field(default=field.default, metadata={**field.metadata, **marks})


def choice(default: Any, options: tuple[Any, ...], doc: str) -> Any:
    """Declare a static field that takes one of ``options``. Changing it recompiles."""
    return dataclasses.field(default=default, metadata={"options": options, "doc": doc})


def count(default: int | None, low: int, high: int, doc: str) -> Any:
    """Declare a static whole number, which sets a shape. With a default of None it is optional."""
    return dataclasses.field(default=default, metadata={"static": True, "counts": (low, high), "doc": doc})


def came_later(kind: type["Part"], field: dataclasses.Field) -> bool:
    """Whether a built-in class gained ``field`` after the first release.

    Such a field is keyword-only, so no subclass's positional fields move. While it holds its default it is no part of
    a sweep folder's identity, so older folders still match.
    """
    own = (getattr(base, "__dataclass_fields__", {}).get(field.name) for base in kind.__mro__ if built_in(base))
    return bool(field.kw_only) and field in own


def slot(family: type["Part"], default: Callable[[], "Part"], doc: str) -> Any:
    """Declare a field that holds another part, of any subclass of ``family``."""
    return dataclasses.field(default_factory=default, metadata={"family": family, "doc": doc})


def is_static(field: dataclasses.Field) -> bool:
    """Whether ``field`` is a choice. Undeclared text, flags and None count as choices, as do JAX's static fields."""
    if field.metadata:
        return "options" in field.metadata or bool(field.metadata.get("static"))
    return isinstance(field.default, str | bool | None) or field.type in (str, "str")


def is_undeclared(field: dataclasses.Field) -> bool:
    """Whether ``field`` is traced, and may hold any tree of arrays."""
    return not is_static(field) and not {"range", "family"} & field.metadata.keys()


def read_field(field: dataclasses.Field, name: str, value: Any) -> Any:
    """Check ``value`` for ``field`` and put it in its stored form. Errors call the field ``name``."""
    if "family" in field.metadata:
        value = named_kind(field, value, name)() if isinstance(value, str) else value
        if not isinstance(value, field.metadata["family"]):
            names = ", ".join(f"{kind}()" for kind in kinds(field.metadata["family"]))
            raise ValueError(f"{name} = {value!r} is not allowed: give one of {names}.")
        return value
    if "options" in field.metadata:
        options = {str(option).lower(): option for option in field.metadata["options"]}
        if str(value).strip().lower() not in options:
            raise ValueError(f"{name} = {value!r} is not an option. {suggest(str(value), options)}")
        return options[str(value).strip().lower()]
    if "counts" in field.metadata:
        if field.default is None and _is_none(value):
            return None
        return whole(
            name,
            int(value) if isinstance(value, str) and value.strip().isdecimal() else value,
            *field.metadata["counts"],
        )
    if is_static(field):
        if any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(value)):
            raise ValueError(
                f"{name} holds arrays, but it is static, by its type, its metadata or a default of None, text or a "
                "flag: declare it without those."
            )
        return value
    if "range" not in field.metadata:
        value = trees.read(name, value, real=isinstance(field.default, float) or "float" in str(field.type))
        is_count = field.type in (int, "int") and isinstance(value, float) and value.is_integer()
        return trees.read(name, int(value)) if is_count else value
    if field.default is None and _is_none(value):
        return None
    if vet := field.metadata.get("vet"):
        vet(name, as_table(value))
    return field.metadata["range"].read(name, value)


def with_clock(field: dataclasses.Field, prefix: str, value: Any) -> dict[str, Any]:
    """By field: ``value``, and the clock that its own times give, if it is a series that has them."""
    clock = field.metadata.get("clock")
    table = as_table(value) if clock else None
    step_s = None if table is None else table.step_s(prefix + field.name, step_name=f"{prefix}{clock}")
    if table is None or step_s is None:
        return {field.name: value}
    if clock == STEP:
        return {field.name: table, STEP: step_s}
    return {field.name: table.from_midnight(prefix + field.name, step_s), DAY: step_s * len(table.cells)}


def _is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")


def named_kind(field: dataclasses.Field, name: Any, path: str) -> type["Part"]:
    """The class that ``name`` stands for in a slot."""
    options = kinds(field.metadata["family"])
    plain = str(name).lower().replace("_", "").replace("-", "").strip().removesuffix("()")
    for option, kind in options.items():
        names = option.replace("_", ""), vars(kind).get("first_name", option), vars(kind).get("other_name", option)
        if plain in map(str.lower, names):
            return kind
    raise ValueError(
        f"{path} = {name!r} is not a known kind. {suggest(str(name), options)} "
        "(Define or import a class of your own before you name it.)"
    )


def range_of(field: dataclasses.Field) -> Range:
    """What a numeric field takes, declared or not."""
    return field.metadata.get("range", Range(ndim=(0, 1, 2)))


def built_in(kind: type) -> bool:
    """Whether a class is the package's own, and not a user's."""
    return kind.__module__.startswith("jaxsched.")


def kind_name(kind: type["Part"]) -> str:
    """The name under which files know a class. A user's class never takes a built-in one's name."""
    holder = _KINDS.get(kind.__name__, kind)
    taken = holder is not kind and built_in(holder)
    return f"{kind.__module__}.{kind.__name__}" if taken else kind.__name__


def kinds(family: type["Part"]) -> dict[str, type["Part"]]:
    """The classes that can fill a slot of ``family``, users' own included, by name."""
    return {
        name: kind
        for name, kind in _KINDS.items()
        if issubclass(kind, family) and not getattr(kind, "__abstractmethods__", None)
    }


@dataclass_transform(frozen_default=True, eq_default=False)
class Part:
    """Base of everything in a scenario. Subclassing makes a frozen dataclass and registers the pytree."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    first_name: ClassVar[str] = ""
    """What earlier releases called a built-in class in their files."""
    other_name: ClassVar[str] = ""
    """What else a user may call it."""
    presets: ClassVar[tuple[str, ...]] = ()
    """The class methods that make one, and that a file or a flag may name."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        static = [field.name for field in dataclasses.fields(cls) if is_static(field)]
        traced = [field.name for field in dataclasses.fields(cls) if not is_static(field)]

        undeclared = [field.name for field in dataclasses.fields(cls) if is_undeclared(field)]

        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            read = _held if undeclared else getattr
            return [read(part, name) for name in traced], tuple([getattr(part, name) for name in static])

        def flatten_with_keys(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            children, choices = flatten(part)
            return list(zip(keys, children, strict=True)), choices

        def unflatten(choices: tuple[Any, ...], children: Any) -> Part:
            part = object.__new__(cls)  # no checks: JAX fills pytrees with gradients and placeholders
            part.__dict__.update(zip([*static, *traced], [*choices, *children], strict=True))
            for name in undeclared:
                _hold(part, name, part.__dict__[name])
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        _KINDS[kind_name(cls)] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            clock = field.metadata.get("clock")
            # Only a clock that was left out is the very object of its default.
            if clock and getattr(self, clock) is self.__dataclass_fields__[clock].default:
                self.__dict__.update(with_clock(field, f"{type(self).__name__}.", getattr(self, field.name)))
        for field in dataclasses.fields(self):
            name = f"{type(self).__name__}.{field.name}"
            value = self.__dict__[field.name] = read_field(field, name, getattr(self, field.name))
            if is_undeclared(field):
                _hold(self, field.name, value)
        self.check()

    def check(self) -> None:
        """Raise ValueError if the fields do not fit together."""

    def conflicts(self) -> dict[str, Any]:
        """Where numbers that may be traced, or one for each point, do not fit together, by the rule they break."""
        return {}

    def __hash__(self) -> int:
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *((np.asarray(leaf, float) + 0.0).tobytes() for leaf in leaves)))

    def __eq__(self, other: object) -> bool:
        (mine, shape), (theirs, other_shape) = jax.tree.flatten(self), jax.tree.flatten(other)
        return bool(shape == other_shape) and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]


def _hold(part: Part, name: str, tree: Any) -> None:
    """A part's own code sees ``tree`` as it was given, and JAX sees it with its `trees.Static` leaves wrapped."""
    if (plain := trees.unwrapped(tree)) is not tree:
        part.__dict__.update({name: plain, f"wrapped {name}": tree})


def _held(part: Part, name: str) -> Any:
    return part.__dict__.get(f"wrapped {name}", getattr(part, name))


def walk(part: Part, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field, Any]]:
    """Every dotted path under ``part``, with its field and its value. A slot precedes its contents."""
    for field in dataclasses.fields(part):
        value = _held(part, field.name)
        yield prefix + field.name, field, value
        if isinstance(value, Part):
            yield from walk(value, f"{prefix}{field.name}.")


def plug_ins(part: Part) -> dict[str, Part]:
    """The parts under ``part`` whose classes are the user's own, by path."""
    return {path: inner for path, _, inner in walk(part) if isinstance(inner, Part) and not built_in(type(inner))}
