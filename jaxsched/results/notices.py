"""How warnings about a run are given: once each, and in a sweep with the points at which they hold."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.scenario.files import label
from jaxsched.scenario.scenario import Scenario

Arrays = Mapping[str, Any]

_MOST_NAMED = 3
_LONGEST_LABEL = 60


class UnsettledWarning(UserWarning):
    """The averages are not the long run's: the multipliers, the queues or the battery had not settled."""


class ShortRunWarning(UnsettledWarning):
    """The start of the run still shows in its averages, or the run saw only part of a pattern in time."""


class Notice(NamedTuple):
    """A warning about one scenario."""

    topic: str
    """Notices of one topic at many points of a sweep make one warning."""
    text: str
    category: type[Warning] = UserWarning


class Points(NamedTuple):
    """The scenarios of a run. A sweep has one for each combination of its ``axes``, and any other run has one."""

    scenarios: Sequence[Scenario]
    axes: Mapping[str, Sequence[Any]] = {}

    def warn(self, numbers: Iterable[int], text: str, category: type[Warning] = UserWarning) -> None:
        """``text`` holds at the points with these ``numbers``. Its figures are those of the first."""
        numbers = list(dict.fromkeys(map(int, numbers)))
        if self.axes:
            named = "; at ".join(map(self._name, numbers[:_MOST_NAMED]))
            others = len(numbers) - _MOST_NAMED
            more = f"; and at {others:,} more of the {len(self.scenarios):,} points" if others > 0 else ""
            text = f"{text} This is at {named}{more}."
        warn(text, category)

    def announce(self, notices: Iterable[Iterable[Notice]]) -> None:
        """Give one warning for each topic among the ``notices`` of each point."""
        by_topic: dict[str, tuple[Notice, list[int]]] = {}
        for number, its_notices in enumerate(notices):
            for notice in its_notices:
                by_topic.setdefault(notice.topic, (notice, []))[1].append(number)
        for first, numbers in by_topic.values():
            self.warn(numbers, first.text, first.category)

    def _name(self, number: int) -> str:
        places = np.unravel_index(number, [len(along) for along in self.axes.values()])
        settings = []
        for (path, along), place in zip(self.axes.items(), places, strict=True):
            value = label(along[int(place)], digits=6)
            settings.append(f"{path} = {value if len(value) <= _LONGEST_LABEL else f'its entry {place}'}")
        return " and ".join(settings)


def worst_first(severity: np.ndarray, limit: float = 0.0) -> np.ndarray:
    """The numbers of the points whose ``severity`` is above ``limit``."""
    order = np.argsort(-np.asarray(severity, float), kind="stable")
    return order[severity[order] > limit]


def users_in(flagged: np.ndarray) -> str:
    """The first few of the users who are ``flagged``, in words."""
    return ", ".join(map(str, np.flatnonzero(flagged)[:10]))
