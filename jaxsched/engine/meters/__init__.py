"""What a run measures. Each `Meter` declares some metrics and signals, and says how they are made.

To add a metric or a signal, add it to one meter. The tally, the traces, the tables and the files follow.
"""

from jaxsched.engine.meters.base import Meter
from jaxsched.engine.meters.delays import Delays
from jaxsched.engine.meters.energy import Charge, Energy
from jaxsched.engine.meters.methods import PlugIns, Settling
from jaxsched.engine.meters.rates import Drops, Fairness, Rates
from jaxsched.engine.meters.service import Blocking, OffHours, Service
from jaxsched.scenario.scenario import Scenario

METERS: tuple[Meter, ...] = (
    Fairness(),
    Service(),
    Charge(),
    Rates(),
    Energy(),
    Settling(),
    Delays(),
    Blocking(),
    Drops(),
    OffHours(),
    PlugIns(),
)
"""In the order of a table's columns, so a new one goes last."""


def meters_for(scenario: Scenario) -> list[Meter]:
    return [meter for meter in METERS if meter.applies(scenario)]
