"""What a run measures. Each `Meter` declares some metrics and signals, and says how they are made.

To add a metric or a signal, add it to one meter. The tally, the traces, the tables and the files follow.
"""

from jaxsched.engine.meters.base import Meter
from jaxsched.engine.meters.delays import Deadline, Delays, FileThroughput, Latency
from jaxsched.engine.meters.energy import Charge, Efficiency, Energy
from jaxsched.engine.meters.methods import PlugIns, Settling
from jaxsched.engine.meters.rates import BackhaulTrace, Drops, Fairness, Geometry, Rates, Subbands
from jaxsched.engine.meters.service import Blocking, CallLoad, OffHours, Service
from jaxsched.engine.meters.sleep import Asleep, BitsWait, CallsWait, Levels
from jaxsched.scenario.scenario import Scenario

LATER_METERS: tuple[Meter, ...] = (
    Efficiency(),
    CallLoad(),
    FileThroughput(),
    Deadline(),
    Geometry(),
    Subbands(),
    Asleep(),
    Levels(),
    BitsWait(),
    CallsWait(),
    BackhaulTrace(),
    Latency(),
)
"""Those that came after plug-ins could name metrics. A plug-in that took one of their names keeps it."""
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
    *LATER_METERS,
    PlugIns(),
)
"""In the order of a table's columns, so a new one goes last."""


def meters_for(scenario: Scenario) -> list[Meter]:
    return [meter for meter in METERS if meter.applies(scenario)]
