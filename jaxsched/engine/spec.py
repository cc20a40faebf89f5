"""What is static in a run: how long it is, what it records, how it decides, and what it checks.

The classes here are the exact model with built-in parts. `gradients/` and `plugins/` subclass them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsched.engine.state import Outcome, State
from jaxsched.model.activity import Activity
from jaxsched.model.draws import BLOCK
from jaxsched.model.gates import Gates
from jaxsched.model.sleep import Sleep
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.base import Band, Links, Radio
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.base import Cell, Scheduler


@dataclasses.dataclass(frozen=True)
class SmoothingMode:
    """How the model's discrete decisions are taken. This class takes them exactly, and `Smoothed` by ramps."""

    smooth: bool = False
    slopes_only: bool = False
    """Whether only the derivatives of this model are used, and never its values."""

    def gates(self, scenario: Scenario) -> Gates:
        return Gates()

    def radio(self, scenario: Scenario) -> Radio:
        return scenario.radio

    def share(self, scenario: Scenario, band: Band, weights: Array, feedback: Array, **options: Any) -> Allocation:
        return band.share(weights, **options)

    def links(self, links: Links) -> Links:
        """What a policy sees of ``links``."""
        return links

    def weights(self, weights: Array, feedback: Callable[[], Array]) -> Array:
        """What it sees of the scheduler's ``weights``, which fall by ``feedback()`` for each bit/s/Hz served."""
        return weights

    def checkpointed(self, function: Callable[..., Any], *kept: str) -> Callable[..., Any]:
        """``function``, of whose work reverse mode keeps only the values named ``kept``."""
        return function


@dataclasses.dataclass(frozen=True)
class PluginChecks:
    """How the scenario's parts are called and checked. Built-in ones are trusted, and cost no checks."""

    fingerprint: str = ""
    """A hash of the plug-ins' code, which can change while their classes stay the same."""
    faults: tuple[str, ...] = ()
    """The names of all that the two checks below can find."""

    def weights(self, scheduler: Scheduler, state: Any, cell: Cell) -> Array:
        return cell.if_waiting(scheduler.weights_for(state, cell))

    def schedule(self, scheduler: Scheduler, state: Any, cell: Cell) -> tuple[Allocation, Any]:
        return scheduler.step(state, cell)

    def choose_sleep(self, sleep: Sleep, state: Any, cell: Activity) -> tuple[Array, Any]:
        return sleep.step(state, cell)

    def check_draws(self, drawn: dict[str, Array], live: Array) -> dict[str, Array]:
        """``[lane]`` for each fault that the ``live`` periods of a block of draws could show."""
        return {}

    def check_period(self, after: State, outcome: Outcome) -> dict[str, Array]:
        return {}

    def is_fatal(self, fault: str) -> bool:
        """Whether a run's metrics are void after this ``fault``."""
        return False


class Recording(NamedTuple):
    """Keep the signals ``names`` in every period whose number is a multiple of ``stride``."""

    names: tuple[str, ...] = ()
    stride: int = 1

    def rows(self, start: int, stop: int) -> int:
        """How many periods from ``start`` to ``stop`` are kept."""
        return len(range(start + -start % self.stride, stop, self.stride)) if self.names else 0


class ProgramSpec(NamedTuple):
    """What a compiled program depends on, beside the shapes of its batch."""

    recording: Recording = Recording()
    smoothing: SmoothingMode = SmoothingMode()
    plugin_checks: PluginChecks = PluginChecks()
    model_hash: str = ""
    """Where results are stored: a hash of the whole model, so that an edit of the package compiles it again."""


class RunPlan(NamedTuple):
    """Run ``periods`` periods, of which the first ``warmup`` are not counted."""

    periods: int
    warmup: int = 0
    spec: ProgramSpec = ProgramSpec()

    @property
    def blocks(self) -> int:
        return -(-self.periods // BLOCK)

    @property
    def rows(self) -> int:
        """The length of each trace."""
        return self.spec.recording.rows(0, self.periods)
