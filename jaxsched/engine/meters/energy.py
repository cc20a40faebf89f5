"""The battery, and where each joule went."""

from typing import ClassVar

from jaxsched.engine.meters.base import Counted, Meter, Metric, Named, Seen


class Charge(Meter):
    metrics = (Metric("mean_battery_j", "mean battery charge", "J"),)
    signal_labels: ClassVar = {"battery_j": "battery charge"}

    def count(self, seen: Seen) -> Named:
        return {"battery_j": seen.before.charge.value}

    def measure(self, run: Counted) -> Named:
        return {"mean_battery_j": run.mean("battery_j")}

    def signals(self, seen: Seen) -> Named:
        return self.count(seen)


class Energy(Meter):
    metrics = tuple(
        Metric(f"{way}_j", f"energy {way}", "J") for way in ("harvested", "drawn", "spilled", "lost", "stored")
    )
    signal_labels: ClassVar = {"harvested_j": "energy harvested in a period", "drawn_j": "energy drawn in a period"}

    def count(self, seen: Seen) -> Named:
        return seen.period.ledger._asdict()

    def measure(self, run: Counted) -> Named:
        return {metric.name: run.sums[metric.name] for metric in self.metrics}

    def signals(self, seen: Seen) -> Named:
        return {name: self.count(seen)[name] for name in self.signal_labels}
