"""`Scenario`: everything that defines a simulation, as one frozen pytree addressed by dotted paths."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsched.base import trees
from jaxsched.base.checks import gathering, is_traced, reading_stored, suggest, warn
from jaxsched.base.parts import Number, Part, is_static, number, slot, walk
from jaxsched.base.ranges import Range
from jaxsched.model.backhaul import Backhaul
from jaxsched.model.battery import Battery
from jaxsched.model.channel import USER_COUNTS, Channel
from jaxsched.model.harvest import Bernoulli, Harvest
from jaxsched.model.power import Power
from jaxsched.model.sleep import Sleep
from jaxsched.model.station import Station
from jaxsched.model.traffic import FullBuffer, Traffic
from jaxsched.model.voice import Voice
from jaxsched.policies.base import Policy
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.radio.base import Radio
from jaxsched.radio.wcdma.radio import Wcdma
from jaxsched.scenario.changes import UnknownPath, build
from jaxsched.schedulers.base import Scheduler
from jaxsched.schedulers.max_min import MaxMin


class Scenario(Part):
    """One base station, its users, its energy and its scheduler. The defaults are the paper's.

    >>> cloudy = Scenario().set({"harvest.probability": 0.4, "battery.capacity_j": "1 mJ"})
    >>> cloudy.get("battery.capacity_j")
    0.001
    """

    period_s: Number = number(2e-3, "s", 1e-6, 1e4, "Scheduling period, Ts", smooth=False, label="scheduling period")
    relaxation_width: Number = number(
        0.09, "", 1e-4, 1, "Width of the relaxed model that gives gradients", smooth=False
    )
    radio: Radio = slot(Radio, Wcdma, "The air interface")
    channel: Channel = slot(Channel, Channel, "The users")
    voice: Voice = slot(Voice, Voice, "Voice service")
    backhaul: Backhaul = slot(Backhaul, Backhaul, "The link behind the cell")
    power: Power = slot(Power, Power, "What the cell draws")
    battery: Battery = slot(Battery, Battery, "The energy store")
    harvest: Harvest = slot(Harvest, Bernoulli, "The energy source")
    scheduler: Scheduler = slot(Scheduler, MaxMin, "The data scheduler")
    _: dataclasses.KW_ONLY
    policy: Policy = slot(Policy, FixedFraction, "The energy policy")
    traffic: Traffic = slot(Traffic, FullBuffer, "The data that the users want")
    sleep: Sleep = slot(Sleep, Sleep, "How an idle cell rests")

    def check(self) -> None:
        users = self.channel.data_users
        for path, field, value in walk(self):
            if field.metadata.get("by_user") and np.ndim(value) and (count := np.shape(value)[-1]) != users:
                raise ValueError(f"{path} speaks of {count} users: give one entry for each of the {users} data users.")
        if self.has_calls and self.channel.users == users:
            raise ValueError("voice.load_erlangs has no line for its calls: list some in channel.voice_path_loss_db.")
        self.radio.check_use(self.channel.fading, solver=getattr(self.scheduler, "solver", None))
        if getattr(self.channel.placement, "rsrp_dbm", None) is not None and self.radio.subcarriers is None:
            raise ValueError(
                f"channel.placement.rsrp_dbm is the power of one subcarrier, and radio = {type(self.radio).__name__} "
                "has none: use Ofdma, or give path_loss_db, which is the pilot's power less its received power."
            )
        if self.has_sleep and not is_traced((self.sleep, self.power)) and any(self.conflicts().values()):
            raise ValueError(
                f"sleep.power_w = {self.sleep.power_w[0]:g} is more than the {self.power.cell_idle_w:g} W that the "
                "cell draws while it is awake and idle: lower it. It leaves out power.other_w, which goes on."
            )

    def conflicts(self) -> dict[str, Any]:
        if not self.has_sleep:
            return {}
        too_high = self.sleep.power_w.max(-1) > self.power.cell_idle_w * (1 + 1e-6)
        return {"sleep.power_w must not exceed the draw of an idle cell": too_high}

    @property
    def has_sleep(self) -> bool:
        return self.sleep.level_count > 0

    @property
    def gains_a_period(self) -> int:
        """How many fading gains one seed draws in a period. Time and memory grow with it."""
        return self.channel.users * math.prod(self.radio.subband_shape)

    @property
    def has_calls(self) -> bool:
        """Whether calls come and go."""
        return self.voice.load_erlangs is not None

    @property
    def has_queues(self) -> bool:
        return not isinstance(self.traffic, FullBuffer)

    @property
    def has_latency(self) -> bool:
        return self.has_queues and self.backhaul.latency_s is not None

    @property
    def station(self) -> Station:
        sleep = self.sleep if self.has_sleep else None
        return Station(self.power, self.battery, self.battery.capacity_j, mains=self.harvest.is_mains, sleep=sleep)

    @property
    def share_bps(self) -> Number:
        """Each data user's share of the backhaul, c."""
        return self.backhaul.share_bps(self.channel.data_users)

    def get(self, path: str) -> Any:
        """The value at a dotted path, such as ``"battery.alpha"``."""
        return trees.unwrapped(lookup(self, path)[1])

    def set(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with new values at the given paths.

        A number may be a quantity (``"410 uJ"``) or a tracer. A part may be an object (``Grid()``), the
        name of its class or of a preset, or a mapping of its fields, with the class under ``"kind"``. A list or a table
        may come from pandas, or from a file: ``{"file": "walk.csv", "column": "SNR"}``.
        """
        if not isinstance(changes, Mapping):
            raise ValueError(f"changes = {changes!r} is not a mapping: write set({{'battery.alpha': 0.1}}).")
        try:
            with gathering() as said:
                changed = build(type(self), self, changes)
        except UnknownPath as error:
            raise ValueError(error.message(usual=Scenario())) from None
        known = self._warnings() if said else []
        for message, category in dict.fromkeys(said):
            if (message, category) not in known:
                warn(message, category)
        return changed

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        """Those that were given when this scenario was made. A copy does not repeat them."""
        with gathering() as said, reading_stored():
            for part in (self, *(value for _, _, value in walk(self) if isinstance(value, Part))):
                part.check()
        return said


def lookup(scenario: Scenario, path: str) -> tuple[dataclasses.Field, Any]:
    """The field and the value at ``path``."""
    found = {name: (field, value) for name, field, value in walk(scenario)}
    found |= {f"channel.{name}": (field, getattr(scenario.channel, name)) for name, field in USER_COUNTS.items()}
    if path not in found:
        raise ValueError(f"{path!r} is not a path of this scenario. {suggest(str(path), found)}")
    return found[path]


def numeric_range(scenario: Scenario, path: str) -> Range:
    """The unit and bounds of the number at ``path``."""
    field, value = lookup(scenario, path)
    if isinstance(value, Part) or is_static(field):
        raise ValueError(f"{path} is a choice, not a number: compare its options with sweep.")
    return field.metadata.get("range", Range())
