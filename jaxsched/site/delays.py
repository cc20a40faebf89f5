"""The delays of a site's day, at full power: its profile and its off hours, but not its outages."""

from typing import cast

import numpy as np

from jaxsched.engine.meters.kinds import BINS
from jaxsched.engine.meters.waits import DELAYS
from jaxsched.model.traffic import DailyTraffic
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.curve import Curve

_SLOTS = 1440
"""Of the day. In each the load is steady."""


def over_the_day(scenario: Scenario, curve: Curve) -> dict[str, float]:
    """The fields of `Sizing` that tell of delay and of sleep. With full buffers there are none."""
    if (service := curve.service) is None:
        return {}
    traffic, power = cast(DailyTraffic, scenario.traffic), scenario.power
    day_s = power.day_s if power.has_off_hours else traffic.day_s
    time_s = (np.arange(_SLOTS) + 0.5) * day_s / _SLOTS
    load = traffic.profile[(time_s / traffic.day_s * len(traffic.profile)).astype(int) % len(traffic.profile)]
    on = (time_s - power.off_from_s) % day_s >= power.off_s if power.has_off_hours else np.ones(_SLOTS, bool)
    offered_bps = max(curve.offered_bps.sum(), 1e-9)
    most = curve.rate_bps[-1, -1].sum() / offered_bps  # the last load is more than the cell can carry
    if curve.radio_load is not None:
        most = min(curve.radio_load[-1], scenario.backhaul.share_bps(data_users=1) / offered_bps)
    backlog_s = _waits(load, on * most) * day_s / _SLOTS

    def mean(by_load: np.ndarray, weights: np.ndarray, first: int = 0) -> np.ndarray:
        each = np.apply_along_axis(lambda x: np.interp(load, curve.loads[first:], x), 0, by_load[first:])
        return weights @ each / max(weights.sum(), 1e-30)

    bits = load / max(load.sum(), 1e-30)
    at_once = bits * (backlog_s == 0)
    late = np.bincount(DELAYS.bin_of(backlog_s, np).astype(int), bits - at_once, BINS)
    found = {  # there are no bits to measure at a load of 0
        "delay_s": at_once.sum() * mean(service.delay_s, at_once, first=1) + bits @ backlog_s,
        "delay_p95_s": DELAYS.percentile(at_once.sum() * mean(service.delays, at_once, first=1) + late, 95),
    }
    if service.asleep is not None:
        found["sleep_delay_s"] = at_once.sum() * mean(service.sleep_delay_s, at_once, first=1)
        found |= {name: on.mean() * mean(getattr(service, name), on) for name in ("asleep", "saved_w")}
    if service.call_wait_s is not None:
        found["call_wait_s"] = mean(service.call_wait_s, on)
    return {name: float(value) for name, value in found.items()}


def _waits(arriving: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """In slots, the wait in a fluid queue on its second day. It is 0 where a slot begins with none and keeps up."""
    arriving, capacity = np.tile(arriving, 4), np.tile(capacity, 4)
    excess = np.r_[0, np.cumsum(arriving - capacity)]
    queue = excess - np.minimum.accumulate(excess)
    day, served = slice(_SLOTS, 2 * _SLOTS), np.r_[0, np.cumsum(capacity + 1e-12)]
    ahead = (queue[:-1] + queue[1:])[day] / 2
    middles = np.arange(len(arriving))[day] + 0.5
    leaves = np.interp(np.interp(middles, np.arange(len(served)), served) + ahead, served, np.arange(len(served)))
    return np.where(ahead > 1e-9, leaves - middles, 0)
