"""`size`: the cheapest panel and battery for a site."""

from typing import Any

import numpy as np

from jaxsched.base.checks import each_warning_once, warn
from jaxsched.base.ranges import Range
from jaxsched.base.settings import model_settings
from jaxsched.model.harvest import PowerSeries
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.runner.plan import make_plan
from jaxsched.scenario.presets import village
from jaxsched.scenario.scenario import Scenario
from jaxsched.site import delays, refusals, search, sleeping
from jaxsched.site.answer import Remarks, Sizing
from jaxsched.site.calendar import Calendar
from jaxsched.site.cost import Lifetime, Prices
from jaxsched.site.curve import measure_curve, with_adaptive_step
from jaxsched.site.search import Goal
from jaxsched.site.step import Site, System
from jaxsched.site.year import Operation, cycles_per_year, make_site, operate
from jaxsched.units import DAY_S, HOUR_S, MONTHS, show, zone_name
from jaxsched.weather.weather import LEAST_TILT_DEG, Weather, read_weather

EXAMPLE_PANEL_PRICE = 1.0
EXAMPLE_BATTERY_PRICE = 0.4
BEST_TILT = "best"
_TILTS_DEG = LEAST_TILT_DEG + 5.0 * np.arange(search.CHOICES)
_MOST_PANEL = 500
"""Rated watts for each watt of load."""
_MOST_BATTERY_H = 120 * 24
"""Hours of load."""


@model_settings
@each_warning_once()
def size(
    scenario: Scenario | None = None,
    weather: Weather | None = None,
    *,
    max_downtime: Any = 0.01,
    min_rate_bps: Any = 0.0,
    panel_price: float = EXAMPLE_PANEL_PRICE,
    battery_price: float = EXAMPLE_BATTERY_PRICE,
    tilt_deg: float | str | None = None,
    seeds: int = 32,
    periods: int = 100_000,
    progress: bool | None = None,
    lifetime: Lifetime | None = None,
    every_year: bool = False,
    utc_offset_s: Any = None,
    panel_w: Any = None,
    battery_wh: Any = None,
) -> Sizing:
    """Find the cheapest panel, battery and discharge horizon that keep an uptime and a rate.

    Args:
        scenario: the cell; the default is `scenarios.village`. Its harvest, capacity and α are replaced,
            and a `MaxMin` or `AlphaFair` becomes adaptive.
        weather: from `read_weather`; the default is that function's example year.
        max_downtime: the share of time that the cell may be down, outside its off hours.
        min_rate_bps: the least that any data user may average over the year.
        panel_price: for each rated watt. The default is an example, not a quote.
        battery_price: for each watt-hour of capacity. The default is an example too.
        tilt_deg: as in `Weather.panel_yield`, or "best" to choose it too.
        seeds: for measuring the cell with the 2 ms simulator.
        periods: likewise. Half are warm-up. With sleep, a quarter fewer are run.
        progress: as in `simulate`.
        lifetime: minimise the cost over this `Lifetime` in place of the first cost, and meet the targets
            with the battery worn.
        every_year: meet the targets in each year of the weather, and not just on average.
        utc_offset_s: the clock of the off hours and the traffic's profile, such as "-4 h". By default it is
            the weather's own, or the zone of its longitude if that is UTC.
        panel_w: hold the panel at this rating, and size only the rest.
        battery_wh: hold the battery at this capacity. With both held, the answer tells how that system fares, and
            ``meets_targets`` whether it is enough.

    Raises:
        ValueError: if no system can meet the targets. It says whether backhaul, coverage or sun is short.
    """
    scenario = village() if scenario is None else scenario
    make_plan(scenario, seeds=1, periods=1)
    goal = _read_goal(max_downtime, min_rate_bps, panel_price, battery_price, lifetime)
    for name, held, unit in (("panel_w", panel_w, "W"), ("battery_wh", battery_wh, "Wh")):
        goal = goal if held is None else goal._replace(**{name: Range(unit, 1e-6, 1e8).read(name, held)})
    needed_bps = 0.0 if goal.holds_both else goal.min_rate_bps
    refusals.check_scenario(scenario)
    refusals.check_rate(scenario, needed_bps)
    weather = _read_weather(weather)
    tilts_deg, calendar = _read_tilts(weather, tilt_deg), Calendar.of(weather, utc_offset_s)
    if not calendar.switched_on(scenario.power).any():
        raise ValueError("The weather lies wholly within the off hours: give at least a day of it.")
    if every_year:
        goal = goal._replace(spans=list(calendar.years().values()))
    sun = np.stack([calendar.resample(weather.panel_yield(tilt), weather.step_s) for tilt in tilts_deg], axis=1)

    curve = (sleeping.measure_curve if sleeping.sleeps(scenario) else measure_curve)(scenario, seeds, periods, progress)
    refusals.check_coverage(scenario, curve, needed_bps)
    site = make_site(scenario, curve, calendar, sun, kept=1 - lifetime.battery_fade if lifetime else 1.0)
    if goal.holds_both:
        year = operate(site, system := search.best_use(site, goal, horizon=_has_horizon(scenario)))
    else:
        system, year = search.confirm(site, goal, _cheapest(site, goal))

    tilt_deg, rates = tilts_deg[system.tilt], year.rate_bps.mean(0)
    cycles = cycles_per_year(year.cycled_j.sum(), system.battery_wh, duration_s=calendar.edges_s[-1])
    months = calendar.months()
    return Sizing(
        panel_w=float(system.panel_w),
        battery_wh=float(system.battery_wh),
        horizon_h=float(system.horizon_h) if _has_horizon(scenario) else 0.0,
        cost=float(goal.prices.cost(system.panel_w, system.battery_wh, cycles)),
        downtime=year.downtime(),
        min_rate_bps=float(rates.min()),
        sum_rate_bps=float(rates.sum()),
        voice_outage=float(year.voice_outage.sum() / year.on.sum()),
        scenario=_sized(scenario, weather, calendar, system, tilt_deg, year, float(site.station(system).capacity_j)),
        year=year.as_year(),
        frontier=search.frontier(site, goal, system),
        _remarks=_remarks(scenario, weather, calendar, goal, year),
        tilt_deg=tilt_deg,
        first_cost=float(goal.prices.first_cost(system.panel_w, system.battery_wh)),
        mean_load_w=float(year.drawn_w.mean()),
        cycles_per_year=float(cycles),
        longest_outage_h=year.longest_outage_h(),
        downtime_by_month={MONTHS[month]: year.downtime(months == month) for month in np.unique(months)},
        downtime_by_year={name: year.downtime(span) for name, span in calendar.years().items()},
        lifetime=lifetime,
        meets_targets=goal.met_in(year),
        **delays.over_the_day(scenario, curve),
    )


def _read_goal(max_downtime: Any, min_rate_bps: Any, panel_price: Any, battery_price: Any, lifetime: Any) -> Goal:
    if not isinstance(lifetime, Lifetime | None):
        raise ValueError(f"lifetime = {lifetime!r} is not a Lifetime: give one, such as Lifetime(years=20).")
    price = Range(low=1e-9, high=1e12)
    return Goal(
        max_downtime=Range("", 0, 0.9).read("max_downtime", max_downtime),
        min_rate_bps=Range("bit/s", 0).read("min_rate_bps", min_rate_bps),
        prices=Prices(price.read("panel_price", panel_price), price.read("battery_price", battery_price), lifetime),
    )


def _read_weather(weather: Any) -> Weather:
    weather = read_weather() if weather is None else weather
    if not isinstance(weather, Weather):
        raise ValueError(f"weather = {weather!r} is not a Weather: read it with read_weather.")
    if weather.days < 364:
        warn(
            f"The weather covers {weather.days:.3g} days, less than a year: the worst season may be missing.",
        )
    return weather


def _read_tilts(weather: Weather, tilt_deg: Any) -> list[float]:
    """The tilts to choose from."""
    if isinstance(tilt_deg, str) and tilt_deg.strip().lower() == BEST_TILT:
        if not weather.is_placed:
            raise ValueError(f"tilt_deg = {tilt_deg!r} needs the sun's position: give latitude and longitude.")
        return [weather.checked_tilt_deg(tilt_deg if weather.tilted else x) for x in _TILTS_DEG]
    if isinstance(tilt_deg, str) and not any(map(str.isdigit, tilt_deg)):
        raise ValueError(f"tilt_deg = {tilt_deg!r} is not a tilt: give 0 to 90 degrees, or {BEST_TILT!r}.")
    tilts_deg = [weather.checked_tilt_deg(tilt_deg)]
    if not weather.is_placed and not weather.tilted:
        warn("The weather has no location, so the panel lies flat: give latitude and longitude.")
    return tilts_deg


def _has_horizon(scenario: Scenario) -> bool:
    return type(scenario.policy) is FixedFraction


def _cheapest(site: Site, goal: Goal) -> System:
    load_w = float(site.curve.drawn_w.max())
    largest = System(
        panel_w=_MOST_PANEL * load_w,
        battery_wh=_MOST_BATTERY_H * load_w,
        horizon_h=search.HORIZON_H[0],
        tilt=int(site.mean_sun.argmax()),
    )
    if (first := search.first_guess(site, goal, largest)) is None:
        raise refusals.why_none(site, goal, goal.scaled(largest, 0.0, 0.0))
    return search.improve(site, goal, first, horizon=_has_horizon(site.scenario), tilt=len(site.mean_sun) > 1).system


def _follows_the_day(scenario: Scenario) -> bool:
    return scenario.power.has_off_hours or len(getattr(scenario.traffic, "profile", ())) > 1


def _sized(
    scenario: Scenario,
    weather: Weather,
    calendar: Calendar,
    system: System,
    tilt_deg: float,
    year: Operation,
    capacity_j: float,
) -> Scenario:
    """A run starts at midnight. So where that matters, the sun begins at the site's first, and wraps round."""
    skipped = round(-calendar.first_time_of_day_s % DAY_S / weather.step_s) if _follows_the_day(scenario) else 0
    changes = {
        "battery.capacity_j": capacity_j,
        "battery.initial": np.interp(skipped * weather.step_s, calendar.edges_s, np.clip(year.charge, 0, 1)),
        "harvest": PowerSeries(system.panel_w * np.roll(weather.panel_yield(tilt_deg), -skipped), weather.step_s),
    }
    if _has_horizon(scenario):
        changes["battery.alpha"] = min(scenario.period_s / (system.horizon_h * HOUR_S), 1)
    return with_adaptive_step(scenario).set(changes)


def _remarks(scenario: Scenario, weather: Weather, calendar: Calendar, goal: Goal, year: Operation) -> Remarks:
    prices, given = goal.prices, [name for name, x in (("panel", goal.panel_w), ("battery", goal.battery_wh)) if x]
    downtime = max(year.downtime(span) for span in goal.spans)
    rate_bps = min(year.rate_bps[span].mean(0).min() for span in goal.spans)
    missed = [f"the downtime is above {show(goal.max_downtime, '%')}"] * (downtime > goal.max_downtime)
    missed += [f"the minimum rate is below {show(goal.min_rate_bps, 'bit/s')}"] * bool(rate_bps < goal.min_rate_bps)
    examples = (prices.per_w, prices.per_wh) == (EXAMPLE_PANEL_PRICE, EXAMPLE_BATTERY_PRICE)
    zone_known = weather.utc_offset_s is not None or weather.longitude is not None
    clock = zone_name(weather.clock_offset_s + calendar.shift_s) if zone_known else "the weather's clock"
    return Remarks(
        weather=weather.source,
        prices=f"at {'example prices of ' * examples}{prices.per_w:g} per W and {prices.per_wh:g} per Wh",
        clock=f"with its hours in {clock}" if _follows_the_day(scenario) else "",
        drops=scenario.channel.has_drops,
        given=tuple(given),
        missed=" and ".join(missed),
        tilted_light=weather.tilted,
    )
