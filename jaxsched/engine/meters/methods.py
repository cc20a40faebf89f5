"""How the scheduler and the policy themselves fared."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.period import averages

OWN = "own_"
"""Starts the names of the sums that plug-ins declare."""


class Settling(Meter):
    metrics = (
        Metric("drift_bps", "multiplier drift", "bit/s", smooth=False, by_user=True),
        Metric("unconverged", "unconverged periods", "", smooth=False),
    )

    def count(self, view: PeriodView) -> Named:
        return {"unconverged": jnp.where(view.period.grant.converged, 0.0, 1.0)}

    def measure(self, run: RunTotals) -> Named:
        drift_bps = 0 if run.backlog_bps is None else jax.lax.stop_gradient(run.backlog_bps / run.periods)
        on_tape = 0 * run.sums["rate_bps"]  # so that its derivative is refused and not 0
        return {"drift_bps": drift_bps + on_tape, "unconverged": run.sums["unconverged"]}


class PlugIns(Meter):
    """The metrics and signals that a scheduler or a policy declares for itself."""

    signal_labels: ClassVar = {
        "lambda": "rate multiplier, λ",
        "mu": "backhaul multiplier, μ",
        "target_bps": "target rate",
        "average_bps": "average rate",
    }

    def count(self, view: PeriodView) -> Named:
        own, by_user = averages(view.scenario, view.after), view.period.snr.shape
        for name, value in own.items():
            if jnp.shape(value) not in (by_user, by_user[1:]):
                raise ValueError(f"The metric {name!r} has shape {jnp.shape(value)}: give [seed] or [user, seed].")
        return {OWN + name: value for name, value in own.items()}

    def measure(self, run: RunTotals) -> Named:
        return {name.removeprefix(OWN): run.mean(name) for name in run.sums if name.startswith(OWN)}

    def signals(self, view: PeriodView) -> Named:
        scenario, state = view.scenario, view.before
        return averages(scenario, state) | scenario.scheduler.signals(state.scheduler, scenario.share_bps)
