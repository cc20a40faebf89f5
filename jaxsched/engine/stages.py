"""What every stage of a period is given. `period.py` has the stages themselves."""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from jaxsched.engine.spec import ProgramSpec
from jaxsched.engine.state import PeriodInputs, State
from jaxsched.model.gates import Gates
from jaxsched.model.queues import Queues
from jaxsched.model.station import Status
from jaxsched.model.traffic import Arrivals
from jaxsched.radio.base import Radio
from jaxsched.scenario.scenario import Scenario


@dataclasses.dataclass(frozen=True)
class Period:
    """All that is known before a period begins."""

    scenario: Scenario
    state: State
    inputs: PeriodInputs
    spec: ProgramSpec

    @functools.cached_property
    def gates(self) -> Gates:
        """How yes-or-no questions are answered: by a jump in the exact model, and by a ramp in a smooth one."""
        return self.spec.smoothing.gates(self.scenario)

    @functools.cached_property
    def radio(self) -> Radio:
        """The scenario's radio. In a smooth model its rates have no jumps."""
        return self.spec.smoothing.radio(self.scenario)

    def oldest_wait(self, queues: Queues) -> Array:
        """``[user, seed]``: for how many periods each user's oldest bit has waited, the backhaul's latency included."""
        return queues.front_oldest + self.scenario.backhaul.latency_periods(self.scenario.period_s)


class Arrived(NamedTuple):
    """A period after its arrivals. With full buffers, only the status is given."""

    status: Status
    """Whether the site is switched on and connected to its battery. Whether the cell is up has yet to be decided."""
    queues: Queues | None = None
    landed: Arrivals | None = None
    """What reached the queues in this period."""
    admitted_bits: Array | None = None
    """The part of that which fitted into them."""
