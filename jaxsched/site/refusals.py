"""What cannot be sized, each with its cause and its mend."""

import numpy as np

from jaxsched.model.traffic import DailyTraffic
from jaxsched.policies.constant_power import ConstantPower
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.curve import Curve
from jaxsched.site.search import Goal
from jaxsched.site.sleeping import sleeps
from jaxsched.site.step import POLICIES, Site, System
from jaxsched.site.year import operate
from jaxsched.units import DAY_S, show

_DARK, _LONGEST_NIGHT_DAYS = 5e-3, 7
"""Watts for each rated watt; and the days of that which only a polar night has."""


def check_scenario(scenario: Scenario) -> None:
    """Raise ValueError for a part that the year's shortcut would not follow."""
    if type(scenario.policy) not in POLICIES:
        known = " or ".join(f"{kind.__name__}()" for kind in POLICIES)
        raise ValueError(
            f"policy = {type(scenario.policy).__name__} cannot be sized, as the year's shortcut does not know how "
            f"it spends: use {known}."
        )
    if scenario.has_queues and not isinstance(scenario.traffic, DailyTraffic):
        raise ValueError(
            f"traffic = {type(scenario.traffic).__name__} cannot be sized, as it has no daily profile: use Files, "
            "SteadyRate or FullBuffer."
        )
    if scenario.backhaul.has_trace:
        raise ValueError(
            "backhaul.capacity_bps follows a trace, which cannot be sized: give one capacity, and set backhaul.step_s "
            "to none."
        )
    if scenario.voice.follows_the_day:
        raise ValueError("voice.profile cannot be sized: set it to [1], with the day's mean in voice.load_erlangs.")
    if scenario.sleep.has_own_rule:
        raise ValueError(
            f"sleep = {type(scenario.sleep).__name__} cannot be sized, as the year's shortcut does not know how its "
            "rule follows the charge and the time: use the timers of Sleep."
        )
    if sleeps(scenario) and type(scenario.policy) is ConstantPower:
        raise ValueError(
            "policy = ConstantPower cannot be sized with sleep, which changes its budget: use FixedFraction()."
        )
    if scenario.voice.remedy == "raise_alpha":
        raise ValueError("voice.remedy = 'raise_alpha' has no steady budget to size on: use 'drop' or 'lower_sinr'.")
    if scenario.power.idle_w <= 0:
        raise ValueError("power.circuit_w = 0 and no pilot make a cell that is never down: give its real idle power.")


def check_rate(scenario: Scenario, rate_bps: float) -> None:
    """Raise ValueError if the backhaul or the users' own demand rules ``rate_bps`` out."""
    if rate_bps > scenario.share_bps:
        raise ValueError(
            f"No system gives {show(rate_bps, 'bit/s')}: the backhaul leaves each data user "
            f"{show(scenario.share_bps, 'bit/s')}. Raise backhaul.capacity_bps, or lower the rate."
        )
    if not isinstance(traffic := scenario.traffic, DailyTraffic):
        return
    if rate_bps > (asked := np.min(traffic.mean_offered_bps()) * traffic.profile.mean()):
        raise ValueError(
            f"No system gives {show(rate_bps, 'bit/s')}: a user's traffic asks for only {show(asked, 'bit/s')} over "
            "the day. Lower the rate, or raise the traffic."
        )


def check_coverage(scenario: Scenario, curve: Curve, rate_bps: float) -> None:
    """Raise ValueError if ``rate_bps`` is more than mains power would give."""
    best_bps, share_on = curve.rate_bps.min(-1).max(), scenario.power.share_on
    if rate_bps > best_bps:
        raise ValueError(
            f"No system gives {show(rate_bps, 'bit/s')}: coverage limits the weakest user to "
            f"{show(best_bps, 'bit/s')} even on mains power. Lower the path losses or the rate, or raise "
            "power.max_traffic_w."
        )
    if rate_bps > share_on * best_bps:
        raise ValueError(
            f"No system gives {show(rate_bps, 'bit/s')}: the off hours leave the weakest user "
            f"{show(share_on * best_bps, 'bit/s')} over the day. Shorten them, or lower the rate."
        )


def why_none(site: Site, goal: Goal, largest: System) -> ValueError:
    """The error for targets that even the ``largest`` system misses."""
    year = operate(site, largest)
    dark = np.r_[site.steps.sun[:, largest.tilt], site.steps.sun[:, largest.tilt]] < _DARK  # the year is closed
    night_days = min(np.bincount(np.cumsum(~dark), weights=dark).max(), len(dark) / 2) * site.step_s / DAY_S
    if year.downtime() == 0:
        return ValueError(
            f"No system gives {show(goal.min_rate_bps, 'bit/s')}: even with ample sun, the weakest user gets "
            f"{show(year.rate_bps.mean(0).min(), 'bit/s')}. Lower the rate, or raise any traffic.limit_bits."
        )
    for name, held, unit, other in (
        ("panel_w", goal.panel_w, "W", "battery"),
        ("battery_wh", goal.battery_wh, "Wh", "panel"),
    ):
        if held is not None:
            return ValueError(
                f"No {other} meets the targets with {name} = {held:g} {unit}: even a huge one leaves "
                f"{show(year.downtime(), '%')} of downtime. Raise {name}, or give both sizes to see how they fare."
            )
    if night_days > _LONGEST_NIGHT_DAYS or dark.all():
        return ValueError(
            f"No system meets the targets: there is too little sun, as the panel gets none for {night_days:.0f} days "
            "on end, as in a polar night. Give a whole year of weather, or allow more downtime."
        )
    return ValueError(
        f"No system meets the targets: there is too little sun, even for {largest.panel_w:.0f} W of panel and "
        f"{largest.battery_wh:.0f} Wh of battery. Check the weather's unit, or allow more downtime."
    )
