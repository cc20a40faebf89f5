"""What `tune` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsched.design.objectives import Caption, Constraint
from jaxsched.results.result import CARRIED_RATES, Result, footnote
from jaxsched.results.table import Table, Tabular
from jaxsched.scenario.files import to_plain
from jaxsched.scenario.scenario import Scenario, lookup, numeric_range
from jaxsched.units import show

_MOST_SHOWN = 6


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning(Tabular):
    """A tuned scenario, judged on the exact model with seeds that the descent never saw."""

    scenario: Scenario
    parameters: dict[str, Any]
    """The tuned value of each path."""
    before: Result
    after: Result
    feasible: bool
    """Whether ``after`` meets every constraint."""
    history: dict[str, np.ndarray]
    """By step: ``"objective"``, each path and each constrained metric."""
    _constraints: tuple[Constraint, ...]
    converged: bool = True
    """Whether the search ended because it had nothing more to gain."""
    gradient: str = "autodiff"
    """The estimator with which it ended."""
    objective_caption: Caption = Caption()

    def summary(self) -> dict[str, Any]:
        """The tuned values and the metrics after tuning, with those before it, ready for JSON."""
        parameters = {path: to_plain(value) for path, value in self.parameters.items()}
        return {
            **self.after.summary(),
            "parameters": parameters,
            "feasible": self.feasible,
            "converged": self.converged,
            "gradient": self.gradient,
            "before": self.before.summary(),
        }

    def tables(self) -> list[Table]:
        def value(result: Result, path: str) -> str:
            unit = numeric_range(result.scenario, path).unit
            numbers = np.concatenate([np.ravel(x) for x in jax.tree.leaves(lookup(result.scenario, path)[1])])
            if len(numbers) > _MOST_SHOWN:
                return f"{len(numbers):,} numbers, {show(numbers.min(), unit)} to {show(numbers.max(), unit)}"
            return ", ".join(show(x, unit) for x in numbers)

        rows = [[path, value(self.before, path), value(self.after, path), ""] for path in self.parameters]
        over = np.array([self.before.over_backhaul(), self.after.over_backhaul()])
        limited = {
            c.metric.name: c.metric.label for c in self._constraints if c.metric.name not in self.after.headline()
        }
        limited |= {"drawn_j": "energy drawn"} if self.scenario.has_sleep else {}
        for name, label in (self.after.headline() | limited).items():
            found = [run.estimate(name, over_users=True) for run in (self.before, self.after)]
            found.append(self.after.difference(name, self.before, over_users=True))
            marks = [" *" * bool(x and name in CARRIED_RATES) for x in (*over, False)]
            unit = self.after.describe_metric(name).unit
            rows.append([label, *(x.show(unit) + mark for x, mark in zip(found, marks, strict=True))])
        for limit in (c for c in self._constraints if c.metric.by_user and self.scenario.channel.data_users > 1):
            worst = (limit.pooled(run).estimate.show(limit.metric.unit) for run in (self.before, self.after))
            rows.append([f"{limit.metric.label}, worst user", *worst, ""])
        tables = [
            Table(
                f"Exact model, unseen seeds: {self.after.settings.describe()}",
                [["", "before", "after", "change"], *rows],
            )
        ]
        ending = "Converged" if self.converged else "NOT converged"
        tables.append(Table(f"{ending} after {len(self.history['objective'])} steps, by {self.gradient}.", []))
        if self._constraints:
            texts = ", ".join(c.text for c in self._constraints)
            tables.append(Table(f"Constraints {'met' if self.feasible else 'NOT met'}: {texts}", []))
        return tables + footnote(over)
