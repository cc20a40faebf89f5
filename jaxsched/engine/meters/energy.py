"""The battery, and where each joule went."""

from typing import ClassVar

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals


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
