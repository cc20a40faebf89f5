"""`Sizing`: the answer of `size`, and how it prints."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsched.results.table import Table, Tabular
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.calendar import YEAR_S
from jaxsched.site.cost import Lifetime
from jaxsched.site.year import Year
from jaxsched.units import HOUR_S, show

_OF_TRAFFIC = {
    "delay_s": ("mean delay, without outages", "s"),
    "delay_p95_s": ("95th percentile of that delay", "s"),
    "asleep": ("asleep or waking", "%"),
    "saved_w": ("draw that sleep saves", "W"),
    "sleep_delay_s": ("mean delay that sleep adds", "s"),
    "call_wait_s": ("wait of a call for waking", "s"),
}


class Remarks(NamedTuple):
    """What a sizing rests on, in words."""

    weather: str
    prices: str
    clock: str = ""
    """Empty unless the load follows the time of day."""
    given: tuple[str, ...] = ()
    """The parts whose sizes were held."""
    missed: str = ""
    tilted_light: bool = False
    drops: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Sizing(Tabular):
    """The system found or given, and its year. With a `Lifetime`, that is a year with the battery worn."""

    panel_w: float
    battery_wh: float
    """The rated capacity, to buy."""
    horizon_h: float
    """0 for a policy that has none."""
    cost: float
    """The lifetime cost if a `Lifetime` was given, and else the first cost."""
    downtime: float
    """Over all the weather, as a share of the time for which the site is switched on."""
    min_rate_bps: float
    sum_rate_bps: float
    voice_outage: float
    scenario: Scenario
    """The cell with this battery, policy and sun, ready for the 2 ms simulator."""
    year: Year
    frontier: dict[str, np.ndarray]
    """The least ``"cost"`` for each ``"downtime"`` on a grid of systems around this one."""
    _remarks: Remarks
    _: dataclasses.KW_ONLY
    tilt_deg: float = 0.0
    first_cost: float = 0.0
    mean_load_w: float = 0.0
    cycles_per_year: float = 0.0
    longest_outage_h: float = 0.0
    downtime_by_month: dict[str, float] = dataclasses.field(default_factory=dict)
    downtime_by_year: dict[str, float] = dataclasses.field(default_factory=dict)
    lifetime: Lifetime | None = None
    meets_targets: bool = True
    """It can be false only if both the panel and the battery were given."""
    delay_s: float | None = None
    delay_p95_s: float | None = None
    """With finite traffic: of all users' bits, at full power. They count the off hours, but not the outages."""
    asleep: float | None = None
    saved_w: float | None = None
    sleep_delay_s: float | None = None
    call_wait_s: float | None = None
    """With sleep, on the same terms: its share of the time, what it saves, and what it adds to the delays."""

    @property
    def worst_year(self) -> str:
        """The key of the highest downtime in ``downtime_by_year``."""
        return max(self.downtime_by_year, key=self.downtime_by_year.__getitem__)

    @property
    def battery_life_years(self) -> float | None:
        """With a `Lifetime`: the shorter of the battery's calendar life and its cycle life."""
        return None if self.lifetime is None else float(self.lifetime.battery_life_after(self.cycles_per_year))

    def summary(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        figures: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        more = [
            "downtime_by_month",
            "downtime_by_year",
            "worst_year",
            "meets_targets",
            *["battery_life_years"] * bool(self.lifetime),
        ]
        return figures | {name: getattr(self, name) for name in more}

    def tables(self) -> list[Table]:
        given = self._remarks.given
        title = (
            "The given system" if len(given) > 1 else "Cheapest system" + "".join(f" with the given {x}" for x in given)
        )
        tables = [
            Table(f"{title} for {self._remarks.weather}", [["item", "size"], *self._system(), *self._costs()]),
            Table(
                "What the users get" + ", on average over the drops" * self._remarks.drops,
                [["metric", "mean"], *self._service()],
            ),
        ]
        for name, shares in (("month", self.downtime_by_month), ("year", self.downtime_by_year)):
            if len(shares) > 1:
                tables.append(
                    Table(f"Downtime by {name}, in %", [[*shares], [f"{100 * x:.2f}" for x in shares.values()]])
                )
        verdict = (
            f"This system misses its targets: {self._remarks.missed}."
            if self._remarks.missed
            else "This system meets its targets."
        )
        return tables + [Table(verdict, [])] * (len(given) > 1)

    def _system(self) -> list[list[str]]:
        policy = (
            f"spend the usable charge over {self.horizon_h:.2f} h (alpha = {np.mean(self.scenario.battery.alpha):.3g})"
        )
        level = "in the plane of the weather's light" if self._remarks.tilted_light else "not tilted"
        return [
            ["panel", f"{self.panel_w:.5g} W, " + (f"tilted {self.tilt_deg:.0f} degrees" if self.tilt_deg else level)],
            ["battery", f"{self.battery_wh:.5g} Wh, through {self.cycles_per_year:.0f} cycles a year"],
            ["policy", policy if self.horizon_h else type(self.scenario.policy).__name__],
            ["load", ", ".join(filter(None, [f"{self.mean_load_w:.4g} W on average", self._remarks.clock]))],
        ]

    def _costs(self) -> list[list[str]]:
        first = f"{self.first_cost:.5g} {self._remarks.prices}"
        if (terms := self.lifetime) is None:
            return [["cost", first]]
        return [
            ["first cost", first],
            ["lifetime cost", f"{self.cost:.5g} over {terms.years:g} years at {show(terms.discount_rate, '%')}"],
            [
                "battery life",
                f"{self.battery_life_years:.1f} years; sized after losing {show(terms.battery_fade, '%')}",
            ],
        ]

    def _service(self) -> list[list[str]]:
        worst = ["worst year", f"{show(self.downtime_by_year[self.worst_year], '%')} down ({self.worst_year})"]
        return [
            ["downtime", f"{show(self.downtime, '%')} ({self.year.down.mean() * YEAR_S / HOUR_S:.0f} h a year)"],
            *[worst] * (len(self.downtime_by_year) > 1),
            ["longest outage", f"{self.longest_outage_h:.1f} h"],
            ["minimum rate", show(self.min_rate_bps, "bit/s")],
            ["sum rate", show(self.sum_rate_bps, "bit/s")],
            ["voice outage", show(self.voice_outage, "%")],
            *(
                [label, show(value, unit)]
                for name, (label, unit) in _OF_TRAFFIC.items()
                if (value := getattr(self, name)) is not None
            ),
        ]
