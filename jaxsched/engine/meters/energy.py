"""The battery, and where each joule went."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import Ratio


class Charge(Meter):
    metrics = (Metric("mean_battery_j", "mean battery charge", "J"),)
    signal_labels: ClassVar = {"battery_j": "battery charge"}

    def count(self, view: PeriodView) -> Named:
        return {"battery_j": view.before.charge.value}

    def measure(self, run: RunTotals) -> Named:
        return {"mean_battery_j": run.mean("battery_j")}

    def signals(self, view: PeriodView) -> Named:
        return self.count(view)


class Energy(Meter):
    metrics = tuple(
        Metric(f"{way}_j", f"energy {way}", "J") for way in ("harvested", "drawn", "spilled", "lost", "stored")
    )
    signal_labels: ClassVar = {"harvested_j": "energy harvested in a period", "drawn_j": "energy drawn in a period"}

    def count(self, view: PeriodView) -> Named:
        return view.outcome.ledger._asdict()

    def measure(self, run: RunTotals) -> Named:
        return {metric.name: run.sums[metric.name] for metric in self.metrics}

    def signals(self, view: PeriodView) -> Named:
        return {name: self.count(view)[name] for name in self.signal_labels}


def _bits_sent(metrics: Mapping[str, Any]) -> Any:
    """A run that sent nothing counts as having sent one bit."""
    per_bit_j = metrics["energy_per_bit_j"]
    return metrics["drawn_j"] / (per_bit_j + (per_bit_j == 0))


class Efficiency(Meter):
    metrics = (Metric("energy_per_bit_j", "energy per bit", "J", kind=Ratio(_bits_sent)),)

    def measure(self, run: RunTotals) -> Named:
        bits = run.sums["rate_bps"].sum(0) * run.scenario.period_s
        return {"energy_per_bit_j": run.sums["drawn_j"] / jnp.maximum(bits, 1)}
