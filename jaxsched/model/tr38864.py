"""The base station power model of 3GPP TR 38.864, for its set 2 (FDD below 6 GHz), in relative units."""

from typing import Any, NamedTuple

from jaxsched.base.ranges import Range

STATIC_SHARE = 0.4
"""Of the draw above micro sleep, the share that a cell which sends draws whatever its load."""


class Category(NamedTuple):
    """The lists are for micro, light and deep sleep."""

    full: float
    power: tuple[float, float, float]
    wake_s: tuple[float, float, float]
    wake_energy: tuple[float, float, float]
    """In units × s."""


_CATEGORIES = {
    1: Category(full=200, power=(50, 25, 1), wake_s=(0, 0.006, 0.05), wake_energy=(0, 0.09, 1)),
    2: Category(full=26, power=(5, 2.1, 1), wake_s=(0, 0.64, 10), wake_energy=(0, 1.088, 17)),
}


def scaled(category: Any, full_w: Any) -> tuple[Category, float]:
    """A category, and the watts of its unit in a cell that draws ``full_w`` at full load."""
    if not isinstance(category, int) or category not in _CATEGORIES:
        raise ValueError(f"category = {category!r} is not one of TR 38.864: give 1 or 2.")
    return _CATEGORIES[category], Range("W", 1e-9, 1e6).read("full_w", full_w) / _CATEGORIES[category].full
