"""The fast time scale: what the cell delivers and draws at each steady power budget."""

from typing import Any, NamedTuple

import numpy as np

from jaxsched.model.harvest import Grid
from jaxsched.results.health import unsettled_allowed, warn_if_unsettled
from jaxsched.runner.sweep import sweep
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.alpha_fair import AlphaFair
from jaxsched.schedulers.max_min import MaxMin

LEVELS = 16


class Curve(NamedTuple):
    """Long-run means at budgets of ``max_traffic_w × (i / (LEVELS − 1))²``, dense where they change fast."""

    rate_bps: Any
    """``[level, user]``."""
    voice_outage: Any
    drawn_w: Any


def with_adaptive_step(scenario: Scenario) -> Scenario:
    """No one step size suits the rates at every budget, so the paper's update gives way to the adaptive one."""
    tunable = type(scenario.scheduler) in (MaxMin, AlphaFair)
    return scenario.set({"scheduler.adaptive": True}) if tunable else scenario


def measure_curve(scenario: Scenario, seeds: int = 32, periods: int = 100_000, progress: bool | None = None) -> Curve:
    """Run the 2 ms simulator at every level, with half of ``periods`` as warm-up."""
    if scenario.voice.remedy == "raise_alpha":
        raise ValueError("voice.remedy = 'raise_alpha' has no steady budget to size on: use 'drop' or 'lower_sinr'.")
    scenario = with_adaptive_step(scenario)
    budgets = scenario.power.max_traffic_w * np.linspace(0, 1, LEVELS) ** 2
    with unsettled_allowed():  # the tiny rates of the lowest budgets settle slowly and count for little
        found = sweep(
            scenario.set({"harvest": Grid()}),
            {"power.max_traffic_w": budgets},
            seeds,
            periods,
            warmup=periods // 2,
            progress=progress,
        )
    warn_if_unsettled({name: values[-1] for name, values in found.metrics.items()}, {})
    counted_s = (periods - periods // 2) * scenario.period_s
    return Curve(*(x.mean(1, dtype=float) for x in (found.rate_bps, found.voice_outage, found.drawn_j / counted_s)))
