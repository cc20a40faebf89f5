"""The contract of a meter."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jax import Array

from jaxsched.engine.meters.kinds import Histogram, Kind, Mean, Percentile
from jaxsched.engine.meters.waits import Waits
from jaxsched.engine.state import MeanChannels, Outcome, PeriodInputs, State
from jaxsched.scenario.scenario import Scenario

Named = dict[str, Array]
"""Arrays by name: ``[seed]`` or ``[user, seed]``."""


@dataclasses.dataclass(frozen=True)
class Metric:
    """What tables, plots and gradients need to know of a metric."""

    name: str
    label: str
    unit: str
    smooth: bool = True
    by_user: bool = False
    kind: Kind = Mean()
    by_level: bool = False
    """Whether it has a value for each level of sleep."""
    at_most: Callable[[Scenario], float] | None = None
    """For a share or a wait of which a run may see nothing: what one event could add, and 0 if none can happen.

    It sets the upper limit of an estimate of 0. For a share the default is 1.
    """

    @staticmethod
    def percentile(histogram: Histogram, percent: float) -> "Metric":
        number, ending = f"{percent:g}", {"1": "st", "2": "nd", "3": "rd"}.get(f"{percent:g}"[-1], "th")
        return Metric(
            f"{histogram.name}_p{number}{histogram.suffix}",
            f"{number}{'th' if 10 < percent < 20 else ending} percentile of {histogram.label}",
            histogram.unit,
            smooth=False,
            by_user=True,
            kind=Percentile(histogram, percent),
        )

    @property
    def si_unit(self) -> str:
        """The unit of the stored number: a share that is shown in % is stored as a fraction."""
        return self.unit.strip("%")

    def refuse_levels(self) -> None:
        """For a use that needs one number, which levels cannot be pooled into."""
        if self.by_level:
            raise ValueError(f"{self.name} has a value for each level of sleep, but one is needed here: use 'asleep'.")


class PeriodView(NamedTuple):
    """One period, as a meter sees it."""

    scenario: Scenario
    before: State
    inputs: PeriodInputs
    outcome: Outcome
    after: State

    @property
    def share_bps(self) -> Array:
        """Each data user's share of the backhaul in this period."""
        return self.inputs.backhaul.link.share_bps(self.scenario.channel.data_users)


class RunTotals(NamedTuple):
    """A finished run, as a meter sees it."""

    scenario: Scenario
    sums: Named
    """Of what all meters counted after the warm-up."""
    periods: Array
    peak_bits: Array
    backlog_bps: Array | None
    """`Scheduler.backlog_bps` since the warm-up."""
    waits: Waits | None
    drops: MeanChannels | None
    """Where each seed has its own."""

    def mean(self, name: str) -> Array:
        return self.sums[name] / self.periods

    @property
    def share_bps(self) -> Array:
        """Each data user's share of the backhaul, on average since the warm-up."""
        return self.mean("share_bps") if self.scenario.backhaul.has_trace else self.scenario.share_bps


class Meter:
    metrics: ClassVar[tuple[Metric, ...]] = ()
    """All that `measure` can give."""
    signal_labels: ClassVar[dict[str, str]] = {}
    """All that `signals` can give, in words."""

    def applies(self, scenario: Scenario) -> bool:
        return True

    def count(self, view: PeriodView) -> Named:
        """What the period adds to the sums. Their names are part of the result file's format."""
        return {}

    def measure(self, run: RunTotals) -> Named:
        return {}

    def signals(self, view: PeriodView) -> Named:
        """What can be recorded. States are as at the start of the period."""
        return {}
