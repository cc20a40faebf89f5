"""The fast time scale: what the cell delivers and draws at each steady power budget and load."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxsched.model.harvest import Grid
from jaxsched.model.measured import Measured
from jaxsched.model.traffic import DailyTraffic
from jaxsched.results.health import unsettled_allowed, warn_if_unsettled
from jaxsched.runner.sweep import sweep
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.alpha_fair import AlphaFair
from jaxsched.schedulers.max_min import MaxMin

LEVELS = 24
_LOADS = np.r_[0, 1.5 * 0.5 ** np.arange(6, -1, -1)]
"""As shares of the most that the cell could carry."""
_MOST_BITS_PER_HZ = 3.0
_FEWER_SEEDS = 4
"""With traffic, each point gets this many times fewer seeds, as there are more of them."""


class Curve(NamedTuple):
    """Long-run means, ``[load, level]``, at budgets of ``max_traffic_w × (level / (LEVELS − 1))⁴``."""

    rate_bps: Any
    """``[load, level, user]``."""
    voice_outage: Any
    drawn_w: Any
    loads: Any = None
    """Factors on the traffic. With full buffers there is one load, and this is None."""
    offered_bps: Any = None
    """``[user]``, at a factor of 1."""


def with_adaptive_step(scenario: Scenario) -> Scenario:
    """No one step size suits the rates at every budget, so the paper's update gives way to the adaptive one."""
    tunable = type(scenario.scheduler) in (MaxMin, AlphaFair)
    return scenario.set({"scheduler.adaptive": True}) if tunable else scenario


def measure_curve(scenario: Scenario, seeds: int = 32, periods: int = 100_000, progress: bool | None = None) -> Curve:
    """Run the full simulator at every level and load, with half of ``periods`` as warm-up.

    Drops stand for users who move from hour to hour, so the curve is their mean.
    """
    always_on = {"harvest": Grid(), "battery.reconnect": None, "power.off_from_s": None, "power.off_until_s": None}
    cell, warmup = with_adaptive_step(scenario).set(always_on), periods // 2
    if isinstance(placement := cell.channel.placement, Measured) and placement.power_w is None:
        cell = cell.set({"channel.placement.power_w": max(cell.power.max_traffic_w, 1e-12)})
    axes: dict[str, Any] = {"power.max_traffic_w": cell.power.max_traffic_w * np.linspace(0, 1, LEVELS) ** 4}
    loads = offered_bps = None
    if isinstance(cell.traffic, DailyTraffic):
        offered_bps = np.broadcast_to(cell.traffic.mean_offered_bps(), cell.channel.data_users)
        most_bps = min(cell.share_bps * len(offered_bps), _MOST_BITS_PER_HZ * cell.radio.bandwidth_hz)
        loads = _LOADS * np.clip(most_bps / max(offered_bps.sum(), 1e-9), 1e-6, 1e5)
        axes, seeds = {"traffic.profile": loads[:, None], **axes}, -(-seeds // _FEWER_SEEDS)

    with unsettled_allowed():  # the tiny rates of the lowest budgets settle slowly and count for little
        warnings.filterwarnings("ignore", "The queue of data user|Data user")  # some loads are meant to be too much
        found = sweep(cell, axes, seeds, periods, warmup=warmup, progress=progress)

    def mean(metric: str) -> np.ndarray:
        by_point = found.estimate(metric).mean
        return np.asarray(by_point[None] if loads is None else by_point, float)

    rate_bps = mean("rate_bps")
    if loads is None:
        if cell.channel.has_drops:  # the weakest user is another one in each drop
            rate_bps = np.sort(found.rate_bps).mean(-2, dtype=float)[None]
        warn_if_unsettled({name: values[-1] for name, values in found.metrics.items()}, {})
    else:  # the share that was carried is far less noisy than the rate
        carried = np.minimum(rate_bps / np.maximum(mean("offered_bps"), 1e-9), 1)
        rate_bps = np.where(mean("offered_bps") > 0, carried, 1) * loads[:, None, None] * offered_bps
    drawn_w = mean("drawn_j") / ((periods - warmup) * cell.period_s)
    return Curve(rate_bps, voice_outage=mean("voice_outage"), drawn_w=drawn_w, loads=loads, offered_bps=offered_bps)
