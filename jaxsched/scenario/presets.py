"""Ready-made scenarios."""

from collections.abc import Callable

from jaxsched.model import path_loss
from jaxsched.model.power import Power
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import HOUR_S


def paper() -> Scenario:
    """The scenario of Rubio, Muñoz and Pascual-Iserte (2015): 6 data and 3 voice users on a 410 µJ battery."""
    return Scenario()


def village() -> Scenario:
    """An example of a real site: an EARTH pico cell on a 20 m mast, with users up to 2.5 km away.

    Path losses are 3GPP RMa without line of sight at 850 MHz, less 10 dB of antenna gain. The battery
    holds 1 kWh and is spent over a horizon of 2 hours; the harvest stands for a steady 20 W.
    """
    return paper().set(
        {
            "power": Power.earth("pico"),
            "channel.data_path_loss_db": path_loss.rma([600, 900, 1200, 1600, 2000, 2500], mast_m=20) - 10,
            "channel.voice_path_loss_db": path_loss.rma([300, 500, 700], mast_m=20) - 10,
            "battery.capacity_j": "1 kWh",
            "battery.alpha": paper().period_s / (2 * HOUR_S),
            "battery.floor": 0.2,
            "battery.charge_efficiency": 0.95,
            "battery.discharge_efficiency": 0.95,
            "battery.self_discharge_per_s": "3 %/month",
            "harvest.probability": 1.0,
            "harvest.packet_j": 20 * paper().period_s,
            "scheduler.step_size": 0.01,
        }
    )


PRESETS: dict[str, Callable[[], Scenario]] = {"paper": paper, "village": village}
