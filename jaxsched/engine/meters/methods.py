"""The convergence of the scheduler, and the metrics that a scheduler or a policy declares."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.state import State
from jaxsched.scenario.scenario import Scenario

OWN = "own_"
"""Starts the names of the sums that plug-ins declare."""


def averages(scenario: Scenario, state: State) -> Named:
    """The scheduler's and the policy's own metrics."""
    own = scenario.scheduler.averages(state.scheduler), scenario.policy.averages(state.policy)
    if shared := own[0].keys() & own[1].keys():
        raise ValueError(f"The scheduler and the policy both declare the metric {min(shared)!r}: rename one.")
    return own[0] | own[1]


class Settling(Meter):
    metrics = (
        Metric("drift_bps", "multiplier drift", "bit/s", smooth=False, by_user=True),
        Metric("unconverged", "unconverged periods", "", smooth=False),
    )

    def count(self, view: PeriodView) -> Named:
        return {"unconverged": jnp.where(view.outcome.grant.converged, 0.0, 1.0)}

    def measure(self, run: RunTotals) -> Named:
        drift_bps = 0 if run.backlog_bps is None else jax.lax.stop_gradient(run.backlog_bps / run.periods)
        traced = 0 * run.sums["rate_bps"]  # it ties the drift to the parameters, so its derivative is refused and not 0
        return {"drift_bps": drift_bps + traced, "unconverged": run.sums["unconverged"]}


class PlugIns(Meter):
    """The metrics and signals that a scheduler or a policy declares for itself."""

    signal_labels: ClassVar = {
        "lambda": "rate multiplier, λ",
        "mu": "backhaul multiplier, μ",
        "target_bps": "target rate",
        "average_bps": "average rate",
    }

    def count(self, view: PeriodView) -> Named:
        own, by_user = averages(view.scenario, view.after), view.outcome.band.snr.shape
        for name, value in own.items():
            if jnp.shape(value) not in (by_user, by_user[1:]):
                raise ValueError(f"The metric {name!r} has shape {jnp.shape(value)}: give [seed] or [user, seed].")
        return {OWN + name: value for name, value in own.items()}

    def measure(self, run: RunTotals) -> Named:
        return {name.removeprefix(OWN): run.mean(name) for name in run.sums if name.startswith(OWN)}

    def signals(self, view: PeriodView) -> Named:
        scenario, state = view.scenario, view.before
        return averages(scenario, state) | scenario.scheduler.signals(state.scheduler, view.share_bps)
