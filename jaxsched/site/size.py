"""`size`: the cheapest panel and battery for a site."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxsched.base.checks import Range
from jaxsched.base.numerics import as_floats
from jaxsched.engine.plan import make_plan
from jaxsched.model.harvest import PowerSeries
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.results.table import Table, Tabular
from jaxsched.scenario.presets import village
from jaxsched.scenario.scenario import Scenario
from jaxsched.site import search
from jaxsched.site.curve import Curve, measure_curve, with_adaptive_step
from jaxsched.site.search import HORIZON_H, Goal
from jaxsched.site.year import Site, System, Year, operate, resample, score
from jaxsched.units import HOUR_S, show
from jaxsched.weather.weather import Weather, read_weather

EXAMPLE_PANEL_PRICE = 1.0
EXAMPLE_BATTERY_PRICE = 0.4
_MOST_PANEL = 500
"""Rated watts for each watt of load."""
_MOST_BATTERY_H = 120 * 24
"""Hours of load."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sizing(Tabular):
    """The cheapest system found, and its year."""

    panel_w: float
    battery_wh: float
    horizon_h: float
    cost: float
    downtime: float
    min_rate_bps: float
    sum_rate_bps: float
    voice_outage: float
    scenario: Scenario
    """The cell with this battery, policy and sun, ready for the 2 ms simulator."""
    year: Year
    frontier: dict[str, np.ndarray]
    """The least ``"cost"`` for each ``"downtime"`` on a grid of systems around this one."""
    _notes: tuple[str, ...]

    def summary(self) -> dict[str, float]:
        """The figures, ready for JSON."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}

    def _tables(self) -> list[Table]:
        policy = f"spend the usable charge over {self.horizon_h:.2f} h (alpha = {self.scenario.battery.alpha:.3g})"
        system = [["panel", f"{self.panel_w:.4g} W"], ["battery", f"{self.battery_wh:.5g} Wh"], ["policy", policy]]
        service = [
            ["downtime", f"{show(self.downtime, '%')} ({self.downtime * 8760:.0f} h a year)"],
            ["minimum rate", show(self.min_rate_bps, "bit/s")],
            ["sum rate", show(self.sum_rate_bps, "bit/s")],
            ["voice outage", show(self.voice_outage, "%")],
        ]
        cost = ["cost", f"{self.cost:.5g} {self._notes[1]}"]
        return [
            Table(f"Cheapest system for {self._notes[0]}", [["item", "size"], *system, cost]),
            Table("What the users get", [["metric", "mean"], *service]),
        ]


def size(
    scenario: Scenario | None = None,
    weather: Weather | None = None,
    *,
    max_downtime: Any = 0.01,
    min_rate_bps: Any = 0.0,
    panel_price: float = EXAMPLE_PANEL_PRICE,
    battery_price: float = EXAMPLE_BATTERY_PRICE,
    tilt_deg: float | None = None,
    seeds: int = 32,
    periods: int = 100_000,
    progress: bool | None = None,
) -> Sizing:
    """Find the cheapest panel, battery and discharge horizon that keep an uptime and a rate.

    Args:
        scenario: the cell; the default is `scenarios.village`. Its harvest, capacity and α are replaced,
            and a `MaxMin` or `AlphaFair` becomes adaptive.
        weather: from `read_weather`; the default is that function's example year.
        max_downtime: the share of time that the cell may be down.
        min_rate_bps: the least that any data user may average over the year.
        panel_price: for each rated watt. The default is an example, not a quote.
        battery_price: for each watt-hour of capacity. The default is an example too.
        tilt_deg: as in `Weather.panel_yield`.
        seeds: for measuring the cell with the 2 ms simulator.
        periods: likewise; half are warm-up.
        progress: as in `simulate`.

    Raises:
        ValueError: if no system can meet the targets. It says whether backhaul, coverage or sun is short.
    """
    scenario, price = village() if scenario is None else scenario, Range(low=1e-9, high=1e12)
    goal = Goal(
        Range("", 0, 0.9).read("max_downtime", max_downtime),
        Range("bit/s", 0).read("min_rate_bps", min_rate_bps),
        price.read("panel_price", panel_price),
        price.read("battery_price", battery_price),
    )
    make_plan(scenario, 1, 1)
    if type(scenario.policy) is not FixedFraction or scenario.battery.reconnect is not None:
        raise ValueError(
            f"policy = {type(scenario.policy).__name__} with battery.reconnect = {scenario.battery.reconnect} "
            "cannot be sized, as the year's shortcut knows only FixedFraction() with no reconnect level: use those."
        )
    if scenario.has_queues or scenario.channel.has_drops:
        raise ValueError(
            "Traffic and random drops cannot be sized, as the year's shortcut needs one steady load: use "
            "traffic = FullBuffer() and listed path losses, with no channel.shadowing_db."
        )
    if scenario.power.idle_w <= 0:
        raise ValueError("power.circuit_w = 0 and no pilot make a cell that is never down: give its real idle power.")
    if goal.min_rate_bps > scenario.share_bps:
        raise ValueError(
            f"No system gives {show(goal.min_rate_bps, 'bit/s')}: the backhaul leaves each data user "
            f"{show(scenario.share_bps, 'bit/s')}. Raise backhaul.capacity_bps, or lower the rate."
        )
    weather = read_weather() if weather is None else weather
    if not isinstance(weather, Weather):
        raise ValueError(f"weather = {weather!r} is not a Weather: read it with read_weather.")
    if weather.days < 364:
        warnings.warn(
            f"The weather covers {weather.days:.3g} days, less than a year: the worst season may be missing.",
            stacklevel=2,
        )
    if weather.latitude is None:
        warnings.warn("The weather has no location, so the panel lies flat: give latitude and longitude.", stacklevel=2)
    sun = weather.panel_yield(tilt_deg)
    curve = measure_curve(scenario, seeds, periods, progress)
    site = as_floats(Site(scenario, curve, *resample(sun, weather.step_s)))
    point = search.descend(site, goal, _first_point(site, curve, goal))
    system, year = _confirm(site, goal, point)

    examples = (goal.panel_price, goal.battery_price) == (EXAMPLE_PANEL_PRICE, EXAMPLE_BATTERY_PRICE)
    prices = f"at {'example prices of ' * examples}{goal.panel_price:g} per W and {goal.battery_price:g} per Wh"
    sized = {
        "battery.capacity_j": system.battery_wh * HOUR_S,
        "battery.alpha": min(scenario.period_s / (system.horizon_h * HOUR_S), 1),
        "battery.initial": float(np.clip(year.charge[0], 0, 1)),
        "harvest": PowerSeries(system.panel_w * sun, weather.step_s),
    }
    rates = year.rate_bps.mean(0)
    figures = goal.cost(np.log(system)), year.down.mean(), rates.min(), rates.sum(), year.voice_outage.mean()
    numbers: list[Any] = [*system, *map(float, figures)]
    return Sizing(
        *numbers, with_adaptive_step(scenario).set(sized), year, _frontier(site, goal, point), (weather.source, prices)
    )  # type: ignore[call-arg]


def _first_point(site: Site, curve: Curve, goal: Goal) -> np.ndarray:
    """The cheapest of a few proportions of panel to battery, each scaled to meet the targets."""
    best_rate, load_w = curve.rate_bps.min(1).max(), curve.drawn_w.max()
    if goal.min_rate_bps > best_rate:
        raise ValueError(
            f"No system gives {show(goal.min_rate_bps, 'bit/s')}: coverage limits the weakest user to "
            f"{show(best_rate, 'bit/s')} even on mains power. Lower the path losses or the rate, or raise "
            "power.max_traffic_w."
        )
    largest = np.log([_MOST_PANEL * load_w, _MOST_BATTERY_H * load_w, HORIZON_H[0]])
    tilt = np.linspace(-4, 4, 16)
    points = largest + np.c_[np.minimum(tilt, 0), np.minimum(-tilt, 0), np.zeros(16)]
    points[8] = largest
    points = search.to_boundary(site, goal, points, -10.0, 0.0, rounds=4)
    if not np.isfinite(points).any():
        raise ValueError(
            f"No system meets the targets: there is too little sun, even for {np.exp(largest[0]):.0f} W of panel and "
            f"{np.exp(largest[1]):.0f} Wh of battery. Check the weather's unit, or allow more downtime."
        )
    return points[goal.cost(points).argmin()]


def _confirm(site: Site, goal: Goal, point: np.ndarray) -> tuple[System, Year]:
    """Run the closed year, and grow the system until that too meets the targets."""
    for growth in (0, *np.geomspace(1e-4, 1, 25)):
        system = System(*np.exp(point + growth * search.SCALE).tolist())
        year = jax.tree.map(lambda x: np.asarray(x, float), operate(site, as_floats(system)))
        if year.down.mean() <= goal.max_downtime and year.rate_bps.mean(0).min() >= goal.min_rate_bps:
            return system, year
    raise ValueError("No system meets the targets with this sun over a closed year: ease the rate or the downtime.")


def _frontier(site: Site, goal: Goal, point: np.ndarray) -> dict[str, np.ndarray]:
    shifts = np.stack(np.meshgrid(*[np.linspace(-1, 0.8, 37)] * 2, 0.0), axis=-1).reshape(-1, 3)
    points = (point + shifts)[np.argsort(goal.cost(point + shifts))]
    downtime, rate = map(np.asarray, score(site, as_floats(System(*np.exp(points).T))))
    downtime = np.where(rate >= goal.min_rate_bps, downtime, np.inf)
    better = downtime < np.minimum.accumulate(np.r_[np.inf, downtime[:-1]])
    return {"downtime": downtime[better], "cost": goal.cost(points)[better]}
