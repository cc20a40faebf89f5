"""The words on a figure: what a path, a signal or a value is called, with no name from the code."""

from collections.abc import Sequence
from typing import Any

from jaxsched import units
from jaxsched.base.parts import Part
from jaxsched.engine.metrics import SIGNAL_LABELS
from jaxsched.scenario.files import short_labels
from jaxsched.scenario.scenario import Scenario, lookup, numeric_range


def in_words(name: str) -> str:
    """A name or a path without its dots, its underscores or its unit."""
    return (name.rpartition("_")[0] if units.named_by(name) else name).replace("_", " ").replace(".", " ")


def of_signal(name: str) -> str:
    return SIGNAL_LABELS.get(name) or in_words(name)


def of_path(scenario: Scenario, path: str) -> str:
    return lookup(scenario, path)[0].metadata.get("label") or in_words(path)


def of_values(scenario: Scenario, path: str, values: Sequence[Any]) -> list[str]:
    """For a legend, such as "α = 0.1" or "backhaul capacity = 2 Mbit/s". A part speaks for itself."""
    texts = short_labels(values)
    if any(isinstance(value, Part) for value in values):
        return texts
    if all(isinstance(value, float) for value in values):
        shown = [units.show(value, numeric_range(scenario, path).unit) for value in values]
        texts = shown if len(set(shown)) == len(set(texts)) else texts
    symbol = of_path(scenario, path).rpartition(", ")[2]
    return [f"{symbol} = {text}" for text in texts]
