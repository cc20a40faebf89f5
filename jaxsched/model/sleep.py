"""`Sleep`: the levels at which an idle cell can rest, and the rule that chooses between them."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import is_traced, warn
from jaxsched.base.numerics import numpy_for
from jaxsched.base.parts import Number, Part, by_level, marked, number
from jaxsched.base.users import total
from jaxsched.model import tr38864
from jaxsched.model.activity import Activity

_MOST_LEVELS = 8
_LISTS = ("after_s", "wake_s", "wake_j")
_ALMOST = 1 - 1e-6
_rare = functools.partial(marked, may_be_flat=True)
_timer = functools.partial(_rare, in_periods=True)


class Level(NamedTuple):
    """Each is one number, or one for each lane."""

    asleep_w: Any
    """With the mean cost of the beacons."""
    waking_w: Any
    after_s: Any
    wake_s: Any
    wake_j: Any
    usable: Any
    """Whether the cell can wake from it between two beacons."""


class Sleep(Part):
    """Levels of sleep, from light to deep. Each list has an entry for each. The default has none, and never sleeps.

    A cell with no call and nothing queued is idle. After ``after_s[i]`` of that, it draws ``power_w[i]`` in place of
    its idle power. The next arrival wakes it, which takes ``wake_s[i]`` at that power and ``wake_j[i]`` once.
    Subclass it and replace `step` for a rule of your own.

    >>> [float(level.after_s) for level in Sleep(power_w=2, wake_j=24).levels(idle_w=14)]
    [2.0]
    """

    presets: ClassVar = ("tr38864",)
    power_w: Number = _rare(by_level((), "W", 1e6, "Draw of the cell at each level", "draw while asleep"))
    after_s: Number = _timer(
        by_level(None, "s", 1e12, "Idle time before each level; none is the break-even time", "sleep timer")
    )
    wake_s: Number = _timer(by_level(None, "s", 1e6, "Time to wake from each level; none is 0", "time to wake"))
    wake_j: Number = _rare(
        by_level(None, "J", 1e9, "Extra energy to wake from each level; none is 0", "energy to wake")
    )
    _: dataclasses.KW_ONLY
    wake_bits: Number = _rare(
        number(
            None, "bit", 0, 1e18, "Sleep on until the queues together hold this much", label="bits that wake the cell"
        )
    )
    wake_after_s: Number = _timer(
        number(None, "s", 0, 1e12, "Sleep on until a bit has waited this long", label="wait that wakes the cell")
    )
    beacon_every_s: Number = _rare(
        number(None, "s", 1e-6, 1e6, "Time between the beacons of a sleeping cell", label="time between beacons")
    )
    beacon_s: Number = _rare(
        number(1e-3, "s", 0, 1e3, "Length of a beacon, at the idle draw", label="length of a beacon")
    )

    @classmethod
    def tr38864(cls, category: int, full_w: Any, **fields: Any) -> "Sleep":
        """Micro, light and deep sleep of 3GPP TR 38.864, for a cell that draws ``full_w`` at full load.

        `Power.tr38864` gives the draw while awake that goes with them. ``fields`` are any others of `Sleep`.
        """
        units, unit_w = tr38864.scaled(category, full_w)
        power_w, wake_j = ([x * unit_w for x in each] for each in (units.power, units.wake_energy))
        return cls(**{"power_w": power_w, "wake_s": units.wake_s, "wake_j": wake_j} | fields)

    @property
    def level_count(self) -> int:
        """Of a scenario as it is written. In a batch, only whether it is 0 holds."""
        return min(np.size(self.power_w), np.shape(self.power_w)[0])

    @property
    def has_own_rule(self) -> bool:
        return type(self).step is not Sleep.step

    def check(self) -> None:
        rules = (self.wake_bits, self.wake_after_s, self.beacon_every_s)
        if not self.level_count and (self.has_own_rule or any(x is not None for x in rules)):
            raise ValueError(f"sleep = {type(self).__name__} has a rule but no level to choose: give sleep.power_w.")
        if self.level_count > _MOST_LEVELS:
            raise ValueError(f"sleep.power_w lists {self.level_count} levels: give at most {_MOST_LEVELS}.")
        for name in _LISTS:
            if (values := getattr(self, name)) is not None and len(values) != self.level_count:
                raise ValueError(
                    f"sleep.{name} has {len(values)} entries and sleep.power_w has {self.level_count}: give one for "
                    "each level in both."
                )
        if is_traced(self):
            return
        if (np.diff(self.power_w) > 0).any():
            raise ValueError(f"sleep.power_w = {self.power_w.tolist()} rises: list the levels from light to deep.")
        if self.after_s is not None and (np.diff(self.after_s) < 0).any():
            raise ValueError(f"sleep.after_s = {self.after_s.tolist()} falls: give a deeper level no shorter timer.")
        if self.level_count and not any(level.usable for level in self.levels(idle_w=self.power_w[0])):
            warn(
                f"sleep.beacon_every_s = {self.beacon_every_s:g} leaves no time to wake from any level and send the "
                "beacon, so the cell never sleeps: lengthen it, or add a lighter level."
            )

    def levels(self, idle_w: Any) -> list[Level]:
        """For a cell that draws ``idle_w`` while it is awake."""
        xp, found = numpy_for((self, idle_w)), [Level(idle_w, idle_w, 0.0, 0.0, 0.0, usable=True)]
        for i, power_w in enumerate(self.power_w):
            after_s, wake_s, wake_j = (
                0.0 if getattr(self, name) is None else getattr(self, name)[i] for name in _LISTS
            )
            asleep_w, usable = power_w, True
            if self.beacon_every_s is not None:
                asleep_w += (wake_j + (idle_w - power_w) * self.beacon_s) / self.beacon_every_s
                usable = wake_s + self.beacon_s < self.beacon_every_s
            if self.after_s is None:
                after_s = functools.reduce(xp.maximum, (_break_even_s(x, asleep_w, wake_j, xp) for x in found))
            found.append(Level(asleep_w, power_w, xp.where(usable, after_s, np.inf), wake_s, wake_j, usable))
        return found[1:]

    def init(self, seeds: int) -> Any:
        """The rule's own state before the first period. Every array in it has seeds last."""
        return None

    def step(self, state: Any, cell: Activity) -> tuple[Array, Any]:
        """The level that is wanted for this period, with 0 for awake, and the rule's next state.

        A cell can go deeper at once. To reach a lighter level it must wake first.
        """
        level = cell.level
        for i, timer_s in enumerate(cell.timers_s, 1):
            level = jnp.where(cell.idle_for(timer_s), jnp.maximum(level, i), level)
        return jnp.where((cell.calls > 0) | self._enough_waits(cell), 0, level), state

    def _enough_waits(self, cell: Activity) -> Any:
        if cell.queue_bits is None:
            return True
        bits = total(cell.queue_bits)
        reasons = [] if self.wake_bits is None else [bits >= _ALMOST * self.wake_bits]
        reasons += [] if self.wake_after_s is None else [cell.waited_for(self.wake_after_s)]
        return (bits > 0) & functools.reduce(jnp.logical_or, reasons or [True])


def _break_even_s(lighter: Level, asleep_w: Any, wake_j: Any, xp: Any) -> Any:
    """The idle time from which a level costs less than a ``lighter`` one: the ski-rental value."""
    saving_w = lighter.asleep_w - asleep_w
    time_s = xp.maximum(wake_j - lighter.wake_j, 0) / xp.where(saving_w > 0, saving_w, 1)
    return xp.where(lighter.usable, xp.where(saving_w > 0, time_s, np.inf), 0)
